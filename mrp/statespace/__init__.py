"""The reachability graph of a truncated model, with its communicating classes and period."""
