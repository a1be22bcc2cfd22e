"""Polynomial Lyapunov functions, and what the Foster-Lyapunov criteria prove of an untruncated model.

`pieces` cuts the state space into polyhedra on which the model's moves are affine. `criteria` says which
drift inequalities a function must satisfy on them, and `checker` verifies those in exact fractions. A proof
rests on these alone. `search` only proposes functions, and `error_bounds` turns one into a bound on the
error of a truncation.
"""
