"""Infinite means that no truncation can show, since their terms rise only after the probabilities underflow.

One kind is a measure that grows faster than any exponential. The other is z^n, where n can climb throughout
one run of a clock whose law is heavy-tailed: it has no exponential moment, as a lognormal law has none.

During a run, the mean of z^n grows at the rate of the dominant eigenvalue of the tilted generator A(z) of the
phases, in which a move of k levels has its rate times z^k. That eigenvalue is below a number c exactly if
(c I - A) x = 1 has a positive solution (Berman and Plemmons, 1994, on M-matrices).
"""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mrp.errors import InfiniteMeanError
from mrp.language.evaluation import distinct
from mrp.language.growth import Growth, exponent, growth
from mrp.language.nodes import Node
from mrp.language.program import Program
from mrp.regenerative.process import RegenerativeProcess
from mrp.regenerative.subordinated import SubordinatedChain
from mrp.truncation.model_structure import ModelStructure

_ROUNDING = 1e-9  # of an eigenvalue, beside the fastest rate


def divergence(program: Program, node: Node, discount: float | None = 0.0) -> str:
    """Why the mean of an expression is infinite, or "" if that is not seen here.

    It is taken over all time under this `discount`, or with None over a limited time.
    """
    kind = growth(program, node)
    if kind is Growth.SUPEREXPONENTIAL:
        return "it grows faster than any exponential"
    if kind is Growth.EXPONENTIAL and discount is not None:
        structure, clocks = _heavy_tailed_clocks(program)
        for clock in clocks:
            for slot in node.reads & structure.levels.keys():
                if _growth_exceeds(structure, clock, slot, exponent(program, node, slot), discount):
                    return (
                        f"it grows exponentially while {clock.timer.name} runs, "
                        "and the tail of that law falls more slowly than any exponential"
                    )
    return ""


def check_finite(program: Program, node: Node, what: str, discount: float | None = 0.0) -> None:
    """Raise InfiniteMeanError about `what` if there is a `divergence`."""
    if reason := divergence(program, node, discount):
        raise InfiniteMeanError(
            f"{program.source}: {what} appears to be infinite: {reason}. "
            "Give truncate= to analyse a finite version."
        )


@lru_cache(maxsize=4)
def _heavy_tailed_clocks(program: Program) -> tuple[ModelStructure, list[SubordinatedChain]]:
    structure = ModelStructure(program)
    space = structure.sample
    process = RegenerativeProcess(space.graph, space.start > 0)
    return structure, [
        clock
        for clock in process.clocks.values()
        if any(law.abscissa == 0 or law.tail_index < math.inf for law in clock.laws)
    ]


def _growth_exceeds(
    structure: ModelStructure, clock: SubordinatedChain, slot: int, tilt: float, discount: float
) -> bool:
    """Whether exp(tilt * level) grows faster than the discount while a clock runs, at high levels."""
    space = structure.sample
    behaviour, table = structure.levels[slot], space.table[:, clock.states].astype(np.int64)
    if not tilt or behaviour.repeats is None:
        return False
    levels = table[slot]
    middle = (behaviour.repeats + int(space.table[slot].max())) // 2  # far from both the boundary and the cut
    rows = np.flatnonzero(levels == levels[levels >= middle].min(initial=levels.max() + 1))
    if not len(rows):
        return False
    firsts, phase = distinct(np.where(np.arange(len(table))[:, None] == slot, 0, table))
    moves = clock.inner.tocsr()[rows].tocoo()
    rises = np.minimum(tilt * (levels[moves.col] - levels[rows[moves.row]]), 100)
    tilted = sparse.csc_array(
        (moves.data * np.exp(rises), (moves.row, phase[moves.col])), (len(rows), len(firsts))
    )
    diagonal = sparse.diags_array(clock.out[rows] + discount + _ROUNDING * clock.rate)
    return not (spsolve(sparse.csc_array(diagonal - tilted[:, phase[rows]]), np.ones(len(rows))) > 0).all()
