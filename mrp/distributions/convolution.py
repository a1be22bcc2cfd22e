"""The law of the sum of two independent durations: their convolution.

Where the sum belongs to a family, it is that law. Otherwise its transform is the product of the two. If both
can be integrated against, the distribution function, the tail and the density come by quadrature, as in

    P(A + B > t) = P(A > t) + integral of P(B > t - u) dF_A(u) over u <= t,

which never subtracts. Any other sum is inverted from its transform.
"""

import math

import numpy as np
from scipy import linalg

from mrp.answer import Answer, Computed, accuracy_of, estimate, widened
from mrp.arrays import Array
from mrp.distributions.base import ROUNDING, Curve, Distribution
from mrp.distributions.families import Gamma
from mrp.distributions.integrable import Atoms, Continuous, Integrable
from mrp.distributions.phases import PhaseType
from mrp.numerics.lattices import SAME_TIME

_MOST_ATOMS, _MOST_PHASES = 100_000, 12  # of a sum that is written out
#: A rule leaves off this much of a law's upper tail, and lumps the lowest part.
_QUADRATURE = {"cdf": estimate(1e-18, relative=1e-10), "sf": estimate(1e-60, relative=1e-10)}
_QUADRATURE["pdf"] = _QUADRATURE["sf"]


def convolution(first: Distribution, second: Distribution) -> Distribution:
    """The law of the sum of two independent durations."""
    name = f"{first} + {second}"
    if (
        isinstance(first, Gamma)
        and isinstance(second, Gamma)
        and math.isclose(first.scale, second.scale, rel_tol=1e-15)
    ):
        return Gamma(name, first.shape_parameter + second.shape_parameter, first.mean + second.mean)
    if isinstance(first, Atoms) and isinstance(second, Atoms):
        if len(first.values) * len(second.values) <= _MOST_ATOMS:
            return Atoms(name, *summed_atoms(first.values, first.masses, second))
    elif (head := _phases(first)) and (tail := _phases(second)):
        generator = linalg.block_diag(head.generator, tail.generator)
        generator[: len(head.exits), len(head.exits) :] = np.outer(head.exits, tail.initial)
        initial, exits = np.append(head.initial, 0 * tail.initial), np.append(0 * head.exits, tail.exits)
        return PhaseType(name, initial, generator, exits)
    return _Convolution(name, first, second)


def summed_atoms(values: Array, masses: Array, law: Atoms) -> tuple[Array, Array]:
    """The atoms of the sum of a discrete duration and an independent one with this law."""
    sums, index = np.unique(np.add.outer(values, law.values).ravel(), return_inverse=True)
    return sums, np.bincount(index, np.outer(masses, law.masses).ravel())


def _phases(law: Distribution) -> PhaseType | None:
    """The same law as a few exponential phases, if it is that."""
    if isinstance(law, Gamma) and law.shape_parameter in range(1, _MOST_PHASES + 1):
        stages = np.eye(count := int(law.shape_parameter)) / law.scale
        return PhaseType(repr(law), np.eye(count)[0], np.eye(count, k=1) / law.scale - stages, stages[-1])
    return law if isinstance(law, PhaseType) and len(law.exits) <= _MOST_PHASES else None


class _Convolution(Distribution):
    """The sum of two laws of any kind, which may have been computed from a model."""

    def __init__(self, name: str, first: Distribution, second: Distribution) -> None:
        self._name, self._first, self._second, self.parts = name, first, second, (first, second)
        self.delays, self.is_atomic = first.delays | second.delays, first.is_atomic and second.is_atomic
        self.tail_index = min(first.tail_index, second.tail_index)
        self.weight_error = max(first.weight_error, second.weight_error)
        if first.abscissa is not None and second.abscissa is not None:
            self.abscissa = min(first.abscissa, second.abscissa)
        self.mass = first.mass * second.mass

    def __repr__(self) -> str:
        return self._name

    def _moment(self, k: int) -> float:
        pairs = [(self._first.moment(j), self._second.moment(k - j)) for j in range(k + 1)]
        if any(math.inf in pair for pair in pairs):
            return math.inf
        total = sum(math.comb(k, j) * a * b for j, (a, b) in enumerate(pairs))
        computed = [moment for pair in pairs for moment in pair if isinstance(moment, Answer) and moment]
        if not computed:
            return total
        return estimate(relative=2 * max(each.error / each for each in computed)).answer(total)

    def _variance(self) -> float:
        first, second = self._first.variance, self._second.variance
        total = first + second
        for part in (first, second):
            if isinstance(part, Answer):
                total = widened(total if isinstance(total, Answer) else Answer(total), accuracy_of(part))
        return total

    def moment_answer(self, k: int) -> Answer:
        return moment if isinstance(moment := self.moment(k), Answer) else ROUNDING.answer(moment)

    def _lst(self, s: Array) -> Array:
        return self._first.lst(s) * self._second.lst(s)

    def _complement(self, s: Array) -> Array:
        return self._first.one_minus_lst(s) + self._first.lst(s) * self._second.one_minus_lst(s)

    def _sample(self, size: int, random: np.random.Generator) -> Array:
        return self._first.sample(size, random) + self._second.sample(size, random)

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        return summed_weights(*(part.poisson_weights(rate, count) for part in self.parts))

    def _cdf(self, t: Array, tol: float) -> Array:
        direct = self._without_inversion("cdf", t, tol)
        return self.inverted_cdf(t, tol) if direct is None else direct.value

    def computed_at(self, curve: Curve, t: Array, tol: float) -> Computed[Array]:
        if (direct := self._without_inversion(curve, t, tol)) is not None:
            return direct
        values, accuracy = super().computed_at(curve, t, tol)
        s = np.array([1 / (t.max() or 1)])
        for part in self.parts if curve != "sf" else ():  # the tail comes from the cdf, which has these
            accuracy += part.computed_lst(s).accuracy.for_size(1).scaled(s[0] if curve == "pdf" else 1)
        return Computed(values, accuracy)

    def _without_inversion(self, curve: Curve, t: Array, tol: float) -> Computed[Array] | None:
        first, second = self.parts
        for atoms, other in ((first, second), (second, first)):
            if isinstance(atoms, Atoms) and (len(atoms.values) == 1 or isinstance(other, Integrable)):
                rest = np.subtract.outer(t, atoms.values)
                rest[np.abs(rest) <= SAME_TIME * t[:, None]] = 0
                values, accuracy = np.full(rest.shape, float(curve == "sf")), ROUNDING
                if (has_begun := rest >= 0).any():
                    values[has_begun], accuracy = other.computed_at(curve, rest[has_begun], tol)
                return Computed(values @ atoms.masses, accuracy)
        if isinstance(first, Continuous) and isinstance(second, Continuous) and t.all():
            return Computed(np.array([_integral(first, second, curve, x) for x in t]), _QUADRATURE[curve])
        return None


def summed_weights(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The mixed Poisson weights of a sum and their tails, from those of its two terms."""
    (weights, tails), count = first, len(first[0])
    return np.convolve(weights, second[0])[:count], tails + np.convolve(weights, second[1])[:count]


def _integral(first: Continuous, second: Continuous, curve: Curve, t: float) -> float:
    """A value at time t, split by which term is below t / 2, so that a pole of either density is at 0."""
    half = np.array([t / 2])

    def while_short(law: Continuous, other: Continuous) -> float:
        edges = np.append(t - other.far_panel_edges, np.linspace(0, t / 2, 9))
        rule = law.far_rule(edges[edges > 0], high=t / 2)
        return float(rule.masses @ other.computed_at(curve, t - rule.points, 0.0).value)

    total = while_short(first, second) + while_short(second, first)
    if curve == "pdf":
        return total
    both = float(first.computed_at(curve, half, 0.0).value[0] * second.computed_at(curve, half, 0.0).value[0])
    return total + both if curve == "sf" else total - both  # the cdf has counted two short terms twice
