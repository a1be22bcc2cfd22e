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
    """Its coefficients, from the constant up. Raises Unprovable if none is found."""
    ranges = Ranges(bounds(program))

    def of(node: Node) -> Array:
        low, high, _ = ranges.interval(node)
        if (most := max(-low, high)) < 1e290:
            return np.array([most])
        if node.op == "var" and node.value >= 0:
            return np.array([abs(low), 1.0])
        if node.op in ("add", "sub"):
            return polynomial.polyadd(*map(of, node.args))
        if node.op == "mul":
            return polynomial.polymul(*map(of, node.args))
        if node.op in ("min", "max", "abs", "if", "select"):
            return highest([of(arg) for arg in node.args[node.op in ("if", "select") :]])
        if node.op in ("floor", "sqrt") or (node.op == "log" and low > -math.inf):
            return polynomial.polyadd(of(node.args[0]), [1 + max(-low, 0) * (node.op == "log")])
        other = ranges.interval(node.args[-1])
        if node.op in ("div", "floordiv") and other.low * other.high > 0:
            return polynomial.polyadd(
                of(node.args[0]) / min(map(abs, other[:2])), [float(node.op == "floordiv")]
            )
        if node.op == "pow" and other.low >= 0 and other.high <= _HIGHEST:
            return polynomial.polypow(polynomial.polyadd(of(node.args[0]), [1]), math.ceil(other.high))
        raise Unprovable("a measure may grow faster than a polynomial")

    return polynomial.polytrim(of(root))


def highest(envelopes: list[Array]) -> Array:
    length = max(map(len, envelopes))
    return np.max([np.pad(each, (0, length - len(each))) for each in envelopes], axis=0)
