"""Simulation of a sample path of a finite Markov chain.

From state i the path moves to j with probability w_ij / w_i, where w_i is the sum of row i of the matrix of
probabilities or rates. In continuous time it first stays for an exponential time of rate w_i, as in the
direct method of Gillespie (1977). Moves are drawn in batches, by inversion.
"""

import numpy as np

from mrp.arrays import Array, Sparse
from mrp.errors import StateLimitError
from mrp.numerics.compiled import run

_BATCH, _MOST_MOVES = 4096, 100_000_000


def walk(
    matrix: Sparse, state: int, end: float, is_discrete: bool, random: np.random.Generator
) -> tuple[Array, Array]:
    """Simulate a path from `state` until the time `end`, and return the entry times and the states.

    `matrix` holds transition probabilities if `is_discrete`, and otherwise rates with no diagonal. In
    continuous time the last pair is `end` and the state at that time.
    """
    leaving = matrix.sum(axis=1)
    times, states = [np.zeros(1)], [np.array([state])]
    count = 0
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
    entry_times, visited = np.concatenate(times), np.concatenate(states)
    is_in_time = entry_times <= end
    entry_times, visited = entry_times[is_in_time], visited[is_in_time]
    if entry_times[-1] == end:
        return entry_times, visited
    return np.append(entry_times, end), np.append(visited, visited[-1])


def _follow(
    pointers: Array, targets: Array, weights: Array, leaving: Array, draws: Array, path: Array
) -> None:
    """Fill `path[1:]` with the jump chain of a CSR matrix from `path[0]`, using one uniform draw a step."""
    for step in range(len(draws)):
        state = path[step]
        left, path[step + 1] = draws[step] * leaving[state], state
        for edge in range(pointers[state], pointers[state + 1]):
            path[step + 1] = targets[edge]
            left -= weights[edge]
            if left < 0:
                break
