"""Simulation of the declaration itself: no state space, no truncation, and an evaluator of its own."""
