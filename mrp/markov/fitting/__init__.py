"""Chains and laws fitted to observations, by maximum likelihood."""
