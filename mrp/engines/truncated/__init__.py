"""The engine that solves a declared model on a truncation, which grows until each answer settles.

`engine` hands each kind of query to an analysis, which the loop in `mrp.truncation` then repeats:

- `stationary` for long-run means. `solving` runs it, `error_bounds` turns its estimates into bounds, and
  `steady_state` holds the result, from which waits and intervals are then read.
- `rewards` for means at a time and totals, `passage_times` for first passages, and `state_distributions` for
  the distribution at a time and in the limit.

`class_report` gives the classes and the period that `Model.check` shows.
"""
