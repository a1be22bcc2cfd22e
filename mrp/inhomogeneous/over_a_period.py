"""The integral over one period of what becomes of the durations that begin in it.

The integrand is smooth between the edges of the pieces, and the times that lie w before those. On each
such panel it is integrated by the Clenshaw-Curtis rule, and the panel is halved until the last Chebyshev
coefficients are negligible. The rule has nodes at both ends, and so sees the short transient after a switch.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from mrp.answer import EXACT, Computed, estimate
from mrp.arrays import Array
from mrp.errors import ConvergenceError
from mrp.inhomogeneous.breakpoints import merged
from mrp.inhomogeneous.customers import Followed
from mrp.inhomogeneous.flow import Sweep
from mrp.inhomogeneous.passage import Entry
from mrp.inhomogeneous.timeline import Point

_NODES, _MOST_HALVINGS = 21, 30
_INSIDE = 2e-11  # of the period and w: how far inside its ends a panel is sampled
_ACCURACY = 1e-9  # of the last coefficients, which overstate the rule's error by far


@cache
def _rule() -> tuple[Array, Array, Array]:
    """The nodes on (0, 1), their weights, and the matrix from values to the last two coefficients."""
    nodes = chebyshev.chebpts2(_NODES)
    coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    means = np.array([0.0 if k % 2 else 1 / (1 - k**2) for k in range(_NODES)])
    return (nodes + 1) / 2, means @ coefficients, coefficients[-2:]


def over_a_period(
    regime: Sweep, followed: Followed, outcome: Callable[[Sequence[Entry]], Computed[Array]], w: float = 0.0
) -> Computed[float]:
    """The total of an `outcome` over the entries of one period, which depends on the times up to w later.

    `regime` gives the model's distribution over that period.
    """
    timeline, total, accuracy = regime.flow.timeline, 0.0, EXACT
    if followed.has_switches:
        ends = [Point(0, piece, time) for piece, time in enumerate(timeline.edges[1:].tolist())]
        values, accuracy = outcome(list(map(followed.at_switch, regime.at(ends), ends)))
        total = float(values.sum())
    if timeline.is_discrete:
        return Computed(total, accuracy)
    margin, (nodes, weights, last) = _INSIDE * (timeline.lap + w), _rule()
    edges = merged([timeline.edges, (timeline.edges - w) % timeline.lap], timeline.lap)
    panels = np.array([panel for panel in pairwise(edges) if panel[1] - panel[0] > 4 * margin])
    error, size = 0.0, None
    for _ in range(_MOST_HALVINGS):
        lengths = np.diff(panels)[:, 0]
        times = panels[:, :1] + margin + np.outer(lengths - 2 * margin, nodes)
        points = [timeline.point(time) for time in times.ravel().tolist()]
        values, own = outcome(list(map(followed.during, regime.at(points), points)))
        values, accuracy = values.reshape(times.shape), accuracy | own
        integrals, doubts = values @ weights * lengths, np.abs(values @ last.T).max(axis=1) * lengths
        size = size or abs(total) + float(np.abs(integrals).sum())
        allowed = _ACCURACY * size * np.sqrt(lengths / timeline.lap / len(edges))
        is_done = (doubts <= allowed + 10 * own.relative * np.abs(integrals)) | (lengths < 16 * margin)
        total, error = total + float(integrals[is_done].sum()), error + float(doubts[is_done].sum())
        if is_done.all():
            return Computed(total, accuracy + estimate(relative=error / (abs(total) or 1) + 10 * _INSIDE))
        low, high = panels[~is_done].T
        panels = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
    raise ConvergenceError(
        "the average over a period does not settle. Ask for one phase, or use the simulator."
    )
