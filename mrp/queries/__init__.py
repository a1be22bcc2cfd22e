"""Questions: expressions whose value is a number about a whole model.

`reading` turns one into arithmetic on `Leaf`s, each a quantity that some analysis gives. `answering` gets
those from the solver, and `simulating` from the simulator. `sensitivities` differentiates them.
"""
