"""Models in which customers or individuals are replaced by others independently: branching processes.

`offspring` has the law of what replaces one, and `effects` reads it from an event. `transform_regime` answers
questions from a joint generating function, with the help of `measures`. `one_server` finds that function for
polling systems and priority queues, and `linear` for populations whose rates are linear in the counts.
"""
