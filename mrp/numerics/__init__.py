"""Linear algebra on plain arrays. Nothing here knows of models.

A chain is its off-diagonal rates R. With D the diagonal of their row sums, the stationary vector
solves x (D - R) = 0. A chain that is stopped by some exits has the M-matrix A = D + exits - R.

`linear` is the way in. It answers by elimination that never subtracts (`elimination`), or by an
iteration whose error it then bounds (`iteration`), and otherwise raises.
"""
