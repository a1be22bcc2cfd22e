"""Lyapunov functions that are polynomials, and what they prove of an untruncated model.

`pieces` cuts the state space into polyhedra on which the model's moves are affine. `claims` says which
inequalities a function must satisfy on them, and `checker` verifies those in exact fractions. A proof
rests on these alone. `search` only proposes functions, and `bounds` turns one into a truncation error.
"""
