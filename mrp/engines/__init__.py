"""The engines that answer typed queries, and the one place where an engine is chosen.

`selection.choose_engine` picks one, and `interface.Engine` says what each offers:

- `finite` analyses a process whose states are all listed: a given chain, or one truncation of a model.
- `truncated` solves a declared model on a truncation that grows until the answer settles.
- `derived` solves it with no truncation, by the matrix-analytic method or in product form.
- `phases` wraps those where clocks are approximated by phases, and extrapolates their answers.
- `simulation` runs the declaration.

`asking` evaluates the text of questions on any engine. A `Solution` shows users any engine's `SteadyState`.
`studies` has what takes several solutions: comparisons, sensitivities, and where a model comes to rest.
"""
