"""A random path of a chain."""

import numpy as np

from mrp.arrays import Array, Sparse
from mrp.errors import StateLimitError
from mrp.numerics.compiled import run

_BATCH, _MOST_MOVES = 4096, 100_000_000


def walk(
    matrix: Sparse, state: int, end: float, is_discrete: bool, random: np.random.Generator
) -> tuple[Array, Array]:
    """The times at which states are entered, and those states. With rates, the last pair is the end."""
    leaving, times, states, count = matrix.sum(axis=1), [np.zeros(1)], [np.array([state])], 0
    while times[-1][-1] < end:
        if (count := count + _BATCH) > _MOST_MOVES or (is_discrete and end > _MOST_MOVES):
            raise StateLimitError(f"the path has more than {_MOST_MOVES:,} moves. Ask for a shorter one.")
        path = np.full(_BATCH + 1, states[-1][-1])
        run(
            _follow,
            4 * _BATCH,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            leaving,
            random.random(_BATCH),
            path,
        )
        with np.errstate(divide="ignore"):
            stays = np.ones(_BATCH) if is_discrete else random.exponential(size=_BATCH) / leaving[path[:-1]]
        times.append(times[-1][-1] + np.cumsum(stays))
        states.append(path[1:])
    when, where = np.concatenate(times), np.concatenate(states)
    when, where = when[when <= end], where[when <= end]
    return (when, where) if when[-1] == end else (np.append(when, end), np.append(where, where[-1]))


def _follow(
    pointers: Array, targets: Array, weights: Array, leaving: Array, draws: Array, path: Array
) -> None:
    for step in range(len(draws)):
        state = path[step]
        left, path[step + 1] = draws[step] * leaving[state], state
        for edge in range(pointers[state], pointers[state + 1]):
            path[step + 1] = targets[edge]
            left -= weights[edge]
            if left < 0:
                break
