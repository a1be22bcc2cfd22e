"""The PRISM language (Kwiatkowska, Norman and Parker, 2011), which the model checkers PRISM and Storm read.

`grammar` translates its expressions into mrp's, and `statements` parses a model file. `models` turns those
statements into the tables of a model, `properties` turns a property into a question, and `export` writes an
mrp model in PRISM's language.
"""

MODEL_SUFFIXES = (".prism", ".pm", ".sm", ".nm")
PROPERTY_SUFFIXES = (".props", ".csl", ".pctl", ".prop")
