"""Populations whose rates are linear in the counts, given a finite environment.

`population` verifies that, and reads the events. The equations of the `moments` then close, and the
generating function follows its `characteristics`. `regime` makes answers of those in the long run,
`transient` from the start, and `extinction` finds the chance of dying out.
"""
