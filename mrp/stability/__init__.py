"""Stability (positive recurrence) of an untruncated model, and the report that `check` gives.

`decision` is the entry point. It tries the mean drift conditions of `mean_drift` and `mean_effects`, and the
Foster-Lyapunov criteria of `foster`, which rest on the `lyapunov` package. `reachable_regions` tells these
which states matter. `boundary` finds the edge of the stability region in one parameter.
"""
