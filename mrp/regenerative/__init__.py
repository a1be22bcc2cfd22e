"""A reachability graph as a Markov regenerative process: its steady state, passages, rewards and customers.

`process` builds the Markov chain embedded at the regeneration points, from one `subordinated` chain for each
general clock. `equilibrium` solves it for the steady state. `passage` stops it at marked edges, which gives
first-passage times, semi-Markov `kernels` and transient `rewards`. `tagged` follows one customer through it.
"""
