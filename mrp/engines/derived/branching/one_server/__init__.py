"""One server and several queues with Poisson arrivals: branching-type polling systems, and priority classes.

`extraction` reads a declaration as a graph of `stages`, such as services and walks, with `types` of customer.
`cycle` verifies that the graph is a polling order, which `polling` then solves with the help of
`second_order`. `priorities` verifies and solves the other kind. `regime` turns either into answers, and
`waiting` into waits.
"""
