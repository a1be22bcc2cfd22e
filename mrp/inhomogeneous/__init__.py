"""Time-inhomogeneous Markov chains: models whose events read `time`.

A `timeline` cuts time into pieces on which every expression is constant or smooth. `sampling` makes the time
a hidden variable, so that one ordinary exploration gives the generator on each piece. A `flow` then solves
Kolmogorov's forward and backward equations from piece to piece.
"""
