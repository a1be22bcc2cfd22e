"""Closed, mixed and multi-class queueing networks in product form.

The conditions are those of Baskett, Chandy, Muntz and Palacios (1975).

`network` verifies the conditions on a declaration, with `stations` for the form of the rates. `convolution`
finds normalising constants and marginals, and `regime` makes answers of those.
"""
