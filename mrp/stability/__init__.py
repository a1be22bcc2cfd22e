"""Stability of an untruncated model, and the report that `check` gives."""
