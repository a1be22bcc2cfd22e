"""Checks on the arguments of laws."""

import math
from numbers import Real
from typing import Any

import numpy as np

from mrp.arrays import Array
from mrp.errors import InputError

SUMS_TO_ONE = 1e-9  # far above rounding, far below any typing mistake


def number(law: str, name: str, value: Any, above: float = 0.0, or_equal: bool = False) -> float:
    """`value` as a finite float greater than `above`."""
    if isinstance(value, Real) and math.isfinite(value):
        result = float(value)
        if result > above or (or_equal and result == above):
            return result
    bound = f"at least {above:g}" if or_equal else f"greater than {above:g}"
    raise InputError(f"{law}: {name} must be a finite number {bound}, not {value}.")


def whole(law: str, name: str, value: Any, least: int) -> int:
    """`value` as an integer of at least `least`."""
    if number(law, name, value, least, or_equal=True) != int(value):
        raise InputError(f"{law}: {name} must be a whole number, not {value}.")
    return int(value)


def numbers(law: str, name: str, values: Any, dimensions: int = 1, signed: bool = False) -> Array:
    """`values` as a non-empty array of finite floats."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise InputError(f"{law}: {name} must be a list of {'lists of ' * (dimensions - 1)}finite numbers.")
    if not signed and array.min() < 0:
        raise InputError(f"{law}: {name} must not be negative, but holds {array.min():g}.")
    return array


def chances(law: str, name: str, values: Any) -> Array:
    """`values` as probabilities that sum to 1."""
    array = numbers(law, name, values)
    if abs(array.sum() - 1) > SUMS_TO_ONE:
        raise InputError(f"{law}: {name} must sum to 1, not {array.sum():.12g}.")
    return array
