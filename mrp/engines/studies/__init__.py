"""Results that take several solutions of one model.

`cross_check` sets the truncated solution beside the derived one and beside formulas, as a `comparison`.
`sensitivities` differentiates a question, by the method of `adjoint` where it can. `ending` says where a
model comes to rest.
"""
