"""Markov chains and Markov renewal processes with labelled states: given by the user, or embedded in a model.

`labelled`, `chains` and `renewal` have the public classes, which turn their arguments into queries.
`processes` has what the engine sees of them. `validation` checks a matrix, `loading` reads one, and `fitting`
estimates one.
"""
