"""The matrices of Appendices A, B and C.

The approximation forgets where the empty queues are, and keeps only how many lie ahead of the
server. Each empty queue stays so through a walk with chance A, and through a service with chance B,
independently. So the appendices' sums over binomial and hypergeometric terms are thinnings, and
the queues already passed can be followed apart from those ahead. Nothing is ever subtracted.
"""

import numpy as np

from chains.common import Array


def _thinning(size: int, exposure: float) -> Array:
    """The binomial thinning matrix. Entry (e, k) is the chance that k of e empty queues stay empty.

    `exposure` is the arrival rate at one queue times the time that passes.
    """
    matrix = np.zeros((size + 1, size + 1))
    matrix[0, 0] = 1
    for e in range(size):
        matrix[e + 1] = -np.expm1(-exposure) * matrix[e] + np.exp(-exposure) * np.roll(matrix[e], 1)
    return matrix


def _next_is_empty(size: int, passed: int, r: int) -> Array:
    """The chance that the next queue is empty, for each number of empty queues ahead of the server.

    It has `passed` some queues since the one just served, which was left non-empty (r = 1) or empty (r = 0).
    """
    alpha = r == passed == 0
    if not (unknown := size - passed - alpha - r):  # 0/0 in the paper: only the queue just served is left
        return np.full(size + 1, float(alpha))
    return np.clip((np.arange(size + 1) - alpha) / unknown, 0, 1)  # counts beyond `unknown` cannot occur


def next_quantum(size: int, walk: float, service: float, r: int) -> tuple[Array, Array]:
    """Follow the server from the end of one quantum to the next (Appendices A and B).

    `walk` and `service` are the arrival rate times each duration. The queue just served was left non-empty
    (r = 1) or empty (r = 0). Returns two matrices, with a row for each number i of non-empty queues: the
    chances of the number of non-empty queues during the next quantum, and of walks of 1 to N steps. For i = 0
    both are counted from the first step in which a message arrives.
    """
    during_walk, during_both = _thinning(size, walk), _thinning(size, walk + service)
    ahead, behind = np.eye(size + 1)[::-1].copy(), np.eye(size + 1)[0]  # [i, empty ahead], [empty behind]
    ahead[0 if r else size] = 0  # no such state
    empties, steps = np.zeros((size + 1, size + 1)), np.zeros((size + 1, size))
    for passed in range(size):
        chance = _next_is_empty(size, passed, r)
        others = np.roll(ahead * chance, -1, axis=1)  # the next queue is empty, and these many beyond it
        stopping = ahead * (1 - chance) - np.expm1(-walk) * others
        steps[:, passed] = stopping.sum(axis=1)
        stopping = stopping @ during_both
        for count, weight in enumerate((behind @ during_both)[: passed + 1]):
            empties[:, count:] += weight * stopping[:, : size + 1 - count]
        ahead, behind = np.exp(-walk) * others @ during_walk, np.roll(behind @ during_walk, 1)
        ahead[0, size - 1] = 0  # still wholly empty: that step does not count
    if not r:
        empties[0], steps[0] = (row / -np.expm1(-size * walk) for row in (empties[0], steps[0]))
    return empties[:, ::-1], steps


def cycle_services(size: int, walk: float, service: float) -> Array:
    """The matrix C^1 of the number of services in a cycle that begins at a non-empty queue (Appendix C).

    Entry (i, j) is the chance that, with i non-empty queues, the server makes j services before it next
    leaves the queue that it leaves now. `walk` and `service` are the arrival rate times each duration.
    """
    during_walk, during_both = _thinning(size, walk), _thinning(size, walk + service)
    # [empty ahead, services to come]: the last queue is served.
    rest = np.tile(np.eye(size + 1)[1], (size + 1, 1))
    for passed in reversed(range(size - 1)):
        chance = _next_is_empty(size, passed, 1)[:, None]
        served = np.roll(during_both @ rest, 1, axis=1)
        empty = np.roll(-np.expm1(-walk) * served + np.exp(-walk) * during_walk @ rest, 1, axis=0)
        rest = (1 - chance) * served + chance * empty
    rest[size] = 0
    return rest[::-1]
