"""From a graph of moves to stationary vectors, passage times, embedded chains and kernels."""
