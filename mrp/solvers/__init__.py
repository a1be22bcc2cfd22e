"""Linear algebra on plain arrays. Nothing here knows of models.

A chain is its off-diagonal rates A, in CSC form. With D the diagonal of their row sums, the
stationary vector solves x (D - A) = 0. Removing one `root` state makes D - A invertible.
"""
