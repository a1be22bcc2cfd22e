"""Chains and renewal processes with labelled states: given by the user, or embedded in a model."""
