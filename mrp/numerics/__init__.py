"""Numerical linear algebra and transform inversion on plain arrays. Nothing here knows of models.

A chain is given by its off-diagonal rates R. With D the diagonal of their row sums, the stationary vector
solves x (D - R) = 0. An absorbing chain, with exit rates from its transient states, has the M-matrix
A = D + diag(exits) - R.

`linear` is the entry point for both. It uses subtraction-free GTH elimination (`elimination`), or an
iteration with an a posteriori error bound (`iteration`), and otherwise raises.

- Direct methods: `gth`, `gth_banded`, `multifrontal` with `nested_dissection`, `components`, `absorption`.
- Iterative methods: `balance` (Gauss-Seidel), `matrix_free`, `aggregation`, `anderson`, `gmres`.
- Matrix-analytic methods: `logarithmic_reduction` (the matrices G and R).
- Transient analysis: `uniformisation`, `chebyshev`.
- Transforms: `laplace_inversion`, `pgf_inversion`, `moments`.
"""
