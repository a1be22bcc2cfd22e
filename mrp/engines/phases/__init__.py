"""Several general clocks at once, translated into a program that has at most one.

`overlaps` finds which must go, and `expansion` puts them in variables that no view shows. Where that is not
exact, a `PhaseApproximations` of ever finer programs is extrapolated.
"""
