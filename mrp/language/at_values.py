"""An expression of a model at values that the user gives."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrp.errors import InputError, located
from mrp.language.evaluation import Frame
from mrp.language.functions import scalar
from mrp.language.program import Program


def evaluate(program: Program, expression: str, values: Mapping[str, ArrayLike]) -> Any:
    given = {}
    with located(f"{program.source}, expression {expression!r}"):
        node = scalar(program.lowering.value(expression, {}))
        for name, value in values.items():
            if (cell := scalar(program.lowering.value(name, {}))).op != "var":
                raise InputError(f"{name} is not a variable. Change parameters with with_parameters().")
            given[cell.value] = np.asarray(value)
        if missing := node.reads - given.keys():
            raise InputError(
                "it needs a value for "
                f"{program.slots[max(missing)].name if max(missing) >= 0 else 'elapsed'}."
            )
    shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    columns = {slot: np.broadcast_to(value, shape).ravel() for slot, value in given.items()}
    return Frame(np.zeros((0, math.prod(shape))), extra=columns).numbers(node).reshape(shape).copy()[()]
