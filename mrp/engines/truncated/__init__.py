"""A truncated state space."""
