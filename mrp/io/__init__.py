"""A module for each format: read as users really save it, and written whole or not at all."""
