"""Discrete-event simulation of a declaration, with no state space.

It shares the parser and the laws with the solvers, and none of their evaluation, so it is an independent
check. `machine` and `runner` produce paths, and `customers` follows the customers of a line along one.
`long_run` gathers batch means, `engine` answers queries from those or from replications, and `results` is
what users see.
"""
