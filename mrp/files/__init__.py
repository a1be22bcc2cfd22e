"""Reading users' files as they really save them, and writing ours whole or not at all."""
