"""Nested dissection by breadth-first levels (George and Liu, 1978), and the fronts that it gives.

A middle level of a search from the rim of a part separates it in two. Both halves are eliminated
before their separator, which keeps the fill of a two-dimensional chain to n log n.
"""

import numpy as np

from mrp.arrays import Array
from mrp.numerics.compiled import compiled, inner, lean

_LEAF = 12  # a part this small is eliminated as one dense block


@inner
def _copy(source: Array, first: int, step: int, target: Array, low: int, high: int) -> None:
    """Fill target[low:high] from source[first::step]. Assigning to a slice would take seconds to compile."""
    for k in range(high - low):
        target[low + k] = source[first + step * k]


@inner
def _search(pointers: Array, neighbours: Array, marks: Array, queue: Array, levels: Array, start: int) -> int:
    """Visit the vertices that share `start`'s mark, adding 1 to it. Returns the number of levels."""
    mark = marks[start]
    marks[start], queue[0], levels[0] = mark + 1, start, 0
    head, tail, depth = 0, 1, 0
    while head < tail:
        depth += 1
        levels[depth] = tail
        for position in range(head, tail):
            vertex = queue[position]
            for edge in range(pointers[vertex], pointers[vertex + 1]):
                other = neighbours[edge]
                if marks[other] == mark:
                    marks[other], queue[tail] = mark + 1, other
                    tail += 1
        head = levels[depth]
    return depth


@compiled
def split(
    pointers: Array, neighbours: Array, order: Array, marks: Array, low: int, high: int
) -> tuple[int, int]:
    """Rearrange order[low:high] as two parts with no edge between them, then their separator.

    Returns where the second part and the separator begin.
    """
    size, up = high - low, np.int64(1)  # a literal would be compiled for separately
    queue, levels = np.empty(size, np.int32), np.empty(size + 1, np.int32)
    base = 4 * low + 1  # parts in progress do not overlap, so this mark is theirs alone
    for position in range(low, high):
        marks[order[position]] = base
    depth = _search(pointers, neighbours, marks, queue, levels, order[low])
    found = levels[depth]
    if found < size:  # not connected: gather whole components until they make half
        while 2 * found < size - _LEAF:
            start = low
            while marks[order[start]] != base:
                start += 1
            order[low], order[start] = order[start], order[low]
            more = levels[_search(pointers, neighbours, marks, queue[found:], levels, order[low])]
            if found + more == size:
                for position in range(found, size):
                    marks[queue[position]] = base
                break
            found += more
            if more < _LEAF and found > 64 * _LEAF:  # the scan above must not become quadratic
                break
        end = found
        for position in range(low, high):
            if marks[order[position]] == base:
                queue[end] = order[position]
                end += 1
        _copy(queue, np.int64(0), up, order, low, high)
        middle, top = low + found, high
    else:
        depth = _search(pointers, neighbours, marks, queue, levels, queue[size - 1])
        level, best = depth - 1, np.inf
        for trial in range(1, depth - 1):
            before, after = levels[trial], size - levels[trial + 1]
            cost = (size - before - after) / (float(before) * after)
            if cost < best:
                level, best = trial, cost
        first, last = np.int64(levels[level]), np.int64(levels[level + 1])
        middle, top = int(low + first), int(high - (last - first))
        _copy(queue, first - 1, -up, order, low, middle)
        _copy(queue, last, up, order, middle, top)
        _copy(queue, first, up, order, top, high)
    for position in range(size):
        marks[queue[position]] = 0
    return middle, top


@compiled
def dissect(
    pointers: Array, neighbours: Array, order: Array, marks: Array, low: int, high: int, starts: Array
) -> None:
    """Split order[low:high] down to leaves, and set `starts` where each block begins."""
    stack = [(low, high)]
    while stack:
        low, high = stack.pop()
        if high - low > _LEAF:
            middle, top = split(pointers, neighbours, order, marks, low, high)
            stack.append((low, middle))
            stack.append((middle, top))
            low = top
        if low < high:
            starts[low] = True


def fronts(
    pointers: Array, neighbours: Array, order: Array, place: Array, blocks: Array
) -> tuple[Array, Array, Array]:
    """Do the symbolic factorisation: find each block's border, and its parent in the assembly tree.

    Returns `ends`, `border` and `parents`. The later positions that eliminating block k touches are
    border[ends[k]:ends[k + 1]], and parents[k] is the block that inherits them.
    """
    count, size, room = len(blocks) - 1, len(order), 16 * len(order)
    owner = np.repeat(np.arange(count + 1, dtype=np.int32), np.diff(blocks, append=size))
    while True:
        ends, border = np.zeros(count + 1, np.int64), np.empty(room := 2 * room, np.int32)
        seen, parents, youngest, sibling = (np.full(n, -1, np.int32) for n in (size, count, count + 1, count))
        if _borders(
            pointers, neighbours, order, place, blocks, owner, seen, youngest, sibling, ends, border, parents
        ):
            return ends, border[: ends[count]].copy(), parents


@lean
def _borders(
    pointers: Array, neighbours: Array, order: Array, place: Array, blocks: Array, owner: Array,
    seen: Array, youngest: Array, sibling: Array, ends: Array, border: Array, parents: Array,
) -> bool:  # fmt: skip
    """Fill in `ends`, `border` and `parents` for `fronts`. Returns False if `border` is too short."""
    count, size = len(blocks) - 1, len(order)
    for block in range(count):
        end, later = ends[block], blocks[block + 1]
        if end + size > len(border):
            return False
        for position in range(blocks[block], later):
            for edge in range(pointers[order[position]], pointers[order[position] + 1]):
                other = place[neighbours[edge]]
                if other >= later and seen[other] != block:
                    seen[other], border[end] = block, other
                    end += 1
        child = youngest[block]
        while child >= 0:
            for other in border[ends[child] : ends[child + 1]]:
                if other >= later and seen[other] != block:
                    seen[other], border[end] = block, other
                    end += 1
            child = sibling[child]
        first = size - 1
        for other in border[ends[block] : end]:
            first = min(first, other)
        ends[block + 1], parents[block] = end, owner[first]
        sibling[block], youngest[owner[first]] = youngest[owner[first]], block
    return True
