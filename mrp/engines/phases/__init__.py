"""Several general clocks at once, translated into a program in which at most one runs at a time.

`overlaps` finds the clocks that must go, and `expansion` replaces them by phase-type distributions, held in
variables that users never see. `translation` does both for a model. Where the phases are not exact,
`richardson` extrapolates from ever finer ones, and `engine` and `extrapolation` apply that to every query.
"""
