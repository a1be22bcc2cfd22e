"""The stationary regime with no truncation, derived from a structure that is recognised in the declaration.

`recognition` lists the structures. `matrix_analytic` solves one level with finitely many phases: a QBD, or a
chain of M/G/1 or GI/M/1 type. `product_form` solves open Jackson networks. Each is a `DerivedRegime`, which
`engine` turns into a steady state, and `generating_function` into what users see.
"""
