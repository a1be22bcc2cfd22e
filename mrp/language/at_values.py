"""Evaluating an expression of a model at values of its variables that the user gives."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mrp.arrays import Array, Floats
from mrp.errors import InputError, located
from mrp.language.evaluation import Frame
from mrp.language.functions import scalar
from mrp.language.nodes import TIME
from mrp.language.program import Program


def evaluate(program: Program, expression: str, values: Mapping[str, ArrayLike]) -> Floats:
    """Evaluate an expression at these values of the variables, which are broadcast against each other."""
    by_slot: dict[int, Array] = {}
    with located(f"{program.source}, expression {expression!r}"):
        node = scalar(program.lowering.value(expression, {}))
        for name, value in values.items():
            cell = scalar(program.lowering.value(name, {}))
            if cell.op != "var" and cell not in program.visible.values():
                raise InputError(f"{name} is not a variable. Change parameters with with_parameters().")
            by_slot |= program.encoded(cell, np.asarray(value))
        if TIME in by_slot and program.period:
            by_slot[TIME] = by_slot[TIME] % program.period
        if missing := node.reads - by_slot.keys():
            others = "time" if TIME in missing else "elapsed"
            needed = next((name for name, cell in program.visible.items() if cell.reads & missing), others)
            raise InputError(f"it needs a value for {needed}.")
    shape = np.broadcast_shapes(*(value.shape for value in by_slot.values()))
    columns = {slot: np.broadcast_to(value, shape).ravel() for slot, value in by_slot.items()}
    frame = Frame(np.zeros((0, math.prod(shape))), extra=columns)
    return frame.numbers(node).reshape(shape).copy()[()]
