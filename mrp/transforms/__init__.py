"""Inverting generating functions and Laplace transforms, on plain callables."""
