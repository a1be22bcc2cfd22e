"""The random integers that an assignment may draw: Poisson, binomial, geometric, uniform and categorical.

The geometric distribution counts from 1, and the uniform one from 0 up to below its argument. The categorical
one, `choice`, draws a position in a list, and the arguments of its node are the probabilities. An array of
arguments has a row for each argument and a column for each case.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mrp.arrays import Array
from mrp.distributions.arguments import SUMS_TO_ONE
from mrp.errors import InputError
from mrp.language.nodes import DRAWN, ONE, Node, apply, const, intern, reduce, walk

TABULATED, UNIFORM = "tabulated", "range"
ARGUMENTS = {
    "poisson": ("mean",),
    "binomial": ("count", "chance"),
    "geometric": ("mean",),
    "choice": ("values", "probabilities"),
}
RULES = {
    "poisson": "poisson needs a mean of at least 0.",
    "binomial": "binomial needs a whole count of at least 0, and a chance from 0 to 1.",
    "geometric": "geometric counts from 1, so it needs a mean of at least 1.",
    "choice": "choice needs probabilities of at least 0 that sum to 1.",
    UNIFORM: "choice needs a range that has whole ends, and is not empty.",
}


def draw(family: str, args: Sequence[Node], serial: int) -> Node:
    """Return the node of a random integer. Nodes with different `serial` numbers are independent draws."""
    is_fixed = all(arg.op == "const" for arg in args)
    if is_fixed and not is_valid(family, np.array([[arg.value] for arg in args]))[0]:
        raise InputError(RULES[family])
    return intern("draw", args, (family, serial))


class Table:
    """The probabilities of the values 0, 1, 2 and so on, for a draw that the package itself makes."""

    def __init__(self, chances: Array) -> None:
        self.values = np.flatnonzero(chances)
        self.chances = chances[self.values]


def tabulated(chances: Array) -> Node:
    """Return the node of a draw from a long list of fixed probabilities."""
    return intern("draw", [ONE], (TABULATED, Table(chances)))


def among(roots: Iterable[Node]) -> list[Node]:
    """List the draws in these expressions, each after those that its arguments read."""
    return [node for node in walk(root for root in roots if DRAWN in root.reads) if node.op == "draw"]


def mean(node: Node) -> Node:
    """Return the expression for the mean of a draw, given its arguments."""
    if node.value[0] == TABULATED:
        return const(node.value[1].values @ node.value[1].chances)
    if node.value[0] == "choice":
        return reduce("add", [apply("mul", chance, const(k)) for k, chance in enumerate(node.args)])
    if node.value[0] == UNIFORM:
        return apply("mul", apply("sub", node.args[0], ONE), const(0.5))
    return reduce("mul", node.args)


def is_valid(family: str, args: Array) -> Array:
    """Tell for each column of arguments whether it defines a distribution of this family."""
    least = 1 if family in ("geometric", UNIFORM) else 0
    valid = np.asarray(((args >= least) & (args < np.inf)).all(axis=0))
    if family == "binomial":
        return valid & (args[0] == np.floor(args[0])) & (args[1] <= 1)
    if family == UNIFORM:
        return valid & (args[0] == np.floor(args[0]))
    if family == "choice":
        return valid & (np.abs(args.sum(axis=0) - 1) <= SUMS_TO_ONE)
    return valid


def window(family: str, args: Array, tail: float) -> tuple[Array, Array]:
    """Return for each column of valid arguments a range of values that misses less probability than `tail`.

    The Poisson and binomial ranges come from Bernstein's inequality, with half of `tail` on each side.
    """
    depth, ones = -math.log(tail / 2), np.ones(args.shape[1])
    if family == "choice":
        return 0 * ones, (len(args) - 1) * ones
    if family == UNIFORM:
        return 0 * ones, args[0] - 1
    if family == "geometric":
        with np.errstate(divide="ignore"):
            return ones, 1 + np.floor(depth / -np.log1p(-1 / args[0]))
    centre = args.prod(axis=0)
    variance = centre * (1 - args[1] if family == "binomial" else 1)
    # Bernstein's inequality.
    reach = (depth / 3 + np.sqrt(depth**2 / 9 + 2 * depth * variance)) * (variance > 0)
    most = args[0] if family == "binomial" else np.inf
    return np.maximum(np.floor(centre - reach), 0), np.minimum(np.ceil(centre + reach), most)


def chances(family: str, args: Array, values: Array) -> Array:
    """Return the probability mass at each value, under the matching column of arguments."""
    if family == "choice":
        return args[values.astype(int), np.arange(len(values))]
    if family == UNIFORM:
        return 1 / args[0]
    from scipy import stats  # slow to import

    if family == "geometric":
        return stats.geom.pmf(values, 1 / args[0])
    return (stats.binom if family == "binomial" else stats.poisson).pmf(values, *args)
