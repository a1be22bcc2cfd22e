"""Finitely many states."""
