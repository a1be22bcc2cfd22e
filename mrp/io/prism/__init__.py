"""The PRISM language, which PRISM and Storm read.

`grammar` turns its expressions into ours. `models` makes a declaration of a model file's `statements`,
`properties` a question of a property, and `export` goes the other way.
"""

MODEL_SUFFIXES = (".prism", ".pm", ".sm", ".nm")
PROPERTY_SUFFIXES = (".props", ".csl", ".pctl", ".prop")
