"""Evaluating an expression of a model at values of its variables that the user gives."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mrp.arrays import Floats
from mrp.errors import InputError, located
from mrp.language.evaluation import Frame
from mrp.language.functions import scalar
from mrp.language.program import Program


def evaluate(program: Program, expression: str, values: Mapping[str, ArrayLike]) -> Floats:
    """Evaluate an expression at these values of the variables, which are broadcast against each other."""
    by_slot = {}
    with located(f"{program.source}, expression {expression!r}"):
        node = scalar(program.lowering.value(expression, {}))
        for name, value in values.items():
            if (cell := scalar(program.lowering.value(name, {}))).op != "var":
                raise InputError(f"{name} is not a variable. Change parameters with with_parameters().")
            by_slot[cell.value] = np.asarray(value)
        if missing := node.reads - by_slot.keys():
            needed = program.slots[max(missing)].name if max(missing) >= 0 else "elapsed"
            raise InputError(f"it needs a value for {needed}.")
    shape = np.broadcast_shapes(*(value.shape for value in by_slot.values()))
    columns = {slot: np.broadcast_to(value, shape).ravel() for slot, value in by_slot.items()}
    frame = Frame(np.zeros((0, math.prod(shape))), extra=columns)
    return frame.numbers(node).reshape(shape).copy()[()]
