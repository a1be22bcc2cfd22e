"""Several general clocks at once, translated into a program that has at most one.

`overlaps` finds which must go, and `hiding` puts them in variables that no view shows. Where that is not
exact, a `Ladder` of ever finer programs is extrapolated.
"""
