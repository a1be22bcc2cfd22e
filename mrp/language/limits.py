"""Limits far above real use, so that no model file can hang the reader or exhaust memory."""

FILE_BYTES = 2_000_000
NESTING = 100  # levels of brackets, calls and parameters in one expression
VECTOR_LENGTH = 100_000
VARIABLES = 2_000  # counting each element of a vector
EVENTS = 20_000  # counting each member of a family
STARTS = 10_000_000  # the starting states of a PRISM model
STEPS = 1_000_000  # operations in a whole model, once its loops are unrolled
INTEGER = 2**53  # variables pass through floats, which are exact up to here
NO_FLOOR = -2 * INTEGER  # stands for min = -inf while a model is compiled
