"""Adaptive truncation of an infinite state space, for any analysis.

A cut caps one expression in the variables, and is active if it drops a transition. `adaptive` has the one
loop that raises the caps, `iterates` what an analysis reports to that loop, and `step_size` its next step.
`tail_estimate` estimates what a cut hides from a solution. `attractors` finds the places, however far out,
to which the mean drift leads, and `model_structure` holds what is known of a model before it is solved.
"""
