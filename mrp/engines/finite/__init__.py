"""Analyses of a process whose states are all listed: a given chain, or a model inside fixed cuts.

`process` has what both kinds share, and `model_process` makes one from a model. `engine` answers queries
about either. `all_states` answers nested questions from every state at once, and `steady_state` holds the
stationary regime on one state space.
"""
