"""A polynomial in the size of the state that an expression never exceeds in modulus."""

import math

import numpy as np
from numpy.polynomial import polynomial

from mrp.arrays import Array
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.language.ranges import Ranges
from mrp.stability.lyapunov.expressions import Unprovable
from mrp.statespace.cuts import bounds

_HIGHEST = 6  # degree


def envelope(program: Program, root: Node) -> Array:
    """Return a polynomial in the size of the state that bounds the modulus of the expression `root`.

    The coefficients run from the constant up. Raises Unprovable if no such polynomial is found.
    """
    ranges = Ranges(bounds(program))

    def majorant(node: Node) -> Array:
        low, high, _ = ranges.interval(node)
        if (most := max(-low, high)) < 1e290:
            return np.array([most])
        if node.op == "var" and node.value >= 0:
            return np.array([abs(low), 1.0])
        if node.op in ("add", "sub"):
            return polynomial.polyadd(*map(majorant, node.args))
        if node.op == "mul":
            return polynomial.polymul(*map(majorant, node.args))
        if node.op in ("min", "max", "abs", "if", "select"):
            values = node.args[1:] if node.op in ("if", "select") else node.args
            return highest([majorant(arg) for arg in values])
        if node.op in ("floor", "sqrt") or (node.op == "log" and low > -math.inf):
            offset = 1 + max(-low, 0) if node.op == "log" else 1
            return polynomial.polyadd(majorant(node.args[0]), [offset])
        other = ranges.interval(node.args[-1])
        if node.op in ("div", "floordiv") and other.low * other.high > 0:
            quotient = majorant(node.args[0]) / min(map(abs, other[:2]))
            return polynomial.polyadd(quotient, [1.0 if node.op == "floordiv" else 0.0])
        if node.op == "pow" and other.low >= 0 and other.high <= _HIGHEST:
            return polynomial.polypow(polynomial.polyadd(majorant(node.args[0]), [1]), math.ceil(other.high))
        raise Unprovable("a measure may grow faster than a polynomial")

    return polynomial.polytrim(majorant(root))


def highest(envelopes: list[Array]) -> Array:
    """Return an envelope that bounds all of these, as their largest coefficient of each power."""
    length = max(map(len, envelopes))
    return np.max([np.pad(each, (0, length - len(each))) for each in envelopes], axis=0)
