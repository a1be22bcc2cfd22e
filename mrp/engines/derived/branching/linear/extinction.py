"""The chance that a multitype branching process dies out (Harris, 1963, chapter II).

It is the least fixed point of the offspring's generating functions. That is found for one communicating class
of types at a time, descendants first. A class whose Perron root is at most 1, and whose other descendants are
sure to die out, is sure to die out too, so the critical case needs no iteration. Any other takes Newton's
method.
"""

from collections.abc import Mapping

import networkx as nx
import numpy as np

from mrp.arrays import Array
from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.regime import CRITICAL

_MOST_STEPS = 200  # of Newton's method, which halves the error until it is close
_ROUNDING = 1e-15


def survival(
    lives: Mapping[tuple[int, Offspring], float], kinds: frozenset[int]
) -> tuple[dict[int, float], float]:
    """The chance that one individual of each type has descendants for ever, and the error of those chances.

    `lives` has the rate at which an individual of a type is replaced by some offspring.
    """
    laws = {kind: _at_its_end(kind, lives) for kind in kinds}
    graph = nx.DiGraph([(kind, child) for kind, law in laws.items() for child in law.kinds])
    graph.add_nodes_from(kinds)
    classes, chances, error = nx.condensation(graph), dict.fromkeys(kinds, 0.0), 0.0
    for number in reversed(list(nx.topological_sort(classes))):
        members = sorted(classes.nodes[number]["members"])
        places = {kind: k for k, kind in enumerate(members)}
        moments = [laws[kind].only(frozenset(members)).moments(places) for kind in members]
        root = np.abs(np.linalg.eigvals(np.array([means for means, _ in moments]))).max()
        has_survivors = any(chances[child] for kind in members for child in laws[kind].kinds)
        if abs(root - 1) <= CRITICAL and not any(pairs.max() > 0 for _, pairs in moments):
            own, doubt = np.ones(len(members)), 0.0  # each leaves exactly one of the class
        elif root <= 1 + CRITICAL and not has_survivors:
            spread = max(pairs.sum() for _, pairs in moments)
            own, doubt = np.zeros(len(members)), 2 * (root - 1) / spread if root > 1 else 0.0
        else:
            own, doubt = _newton([laws[kind] for kind in members], members, chances, error)
        chances |= zip(members, own.tolist(), strict=True)
        error = max(error, doubt)
    return chances, error


def _at_its_end(kind: int, lives: Mapping[tuple[int, Offspring], float]) -> Offspring:
    """What replaces an individual at its next event. One that has none stays as it is."""
    own = {offspring: rate for (parent, offspring), rate in lives.items() if parent == kind}
    total = sum(own.values())
    litters = tuple(
        each._replace(chance=each.chance * rate / total) for f, rate in own.items() for each in f.litters
    )
    return Offspring(litters) if litters else Offspring.of({kind: 1})


def _newton(
    laws: list[Offspring], members: list[int], known: Mapping[int, float], error: float
) -> tuple[Array, float]:
    """The greatest fixed point for a class, which Newton's method reaches from above, and its error."""
    size = len(members)
    y = {kind: np.outer([chance, 0], np.ones(size)) for kind, chance in known.items()}
    own = np.ones(size)
    for _ in range(_MOST_STEPS):
        y |= {kind: np.array([np.full(size, own[k]), np.arange(size) == k]) for k, kind in enumerate(members)}
        images = np.array([law.complement(y, np.zeros((2, size))) for law in laws])
        inverse = np.linalg.inv(np.eye(size) - images[:, 1])
        step = inverse @ (own - images[:, 0, 0])
        own = own - step
        if (np.abs(step) <= _ROUNDING * np.abs(inverse) @ own).all():
            break
    others = max(sum(law.means.values()) for law in laws) * error
    return own, float((np.abs(step) + np.abs(inverse) @ (4 * _ROUNDING * own + others)).max())
