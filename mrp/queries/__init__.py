"""What can be asked of a process, apart from how it is answered.

`types` has the typed queries that every way of asking builds. `parser` reads the text of a question as
arithmetic on such queries, and `prism_properties` first rewrites a PRISM property as such a text.
"""
