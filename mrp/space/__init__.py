"""Exploring and truncating a state space."""
