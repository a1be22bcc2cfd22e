"""File formats. Files are read as users really save them, and are written whole or not at all."""
