"""Exploring and truncating a state space; its classes and period."""
