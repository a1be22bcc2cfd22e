"""Chains and renewal processes with explicit, labelled states: given by the user, or embedded in a model."""
