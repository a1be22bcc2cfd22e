"""Several general clocks at once, translated into a program in which at most one runs at a time.

`overlaps` finds the clocks that must go, and `expansion` puts them into variables that users never see: as
the phases of a phase-type law, or as the time that is left, which `ticks` counts and `rounding` draws.
`translation` does that for a model. Where no translation is exact, `schemes` has the families of ever finer
ones, `richardson` extrapolates along a family, and `approximations` picks among them. `engine` and
`extrapolation` apply that to every query.
"""
