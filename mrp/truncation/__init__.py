"""Cutting an infinite model, for any analysis.

`growth` is the one loop, `rounds` what an analysis tells it, and `planner` its next step. `beyond` measures
what a cut hides from a solution, and `drift_field` finds the places, however far out, to which the drift leads.
"""
