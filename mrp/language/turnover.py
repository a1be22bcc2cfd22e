"""How many customers leave a line by an event that also brings some, read from its assignments.

The net change cannot tell. So each assignment to a counted variable is followed from the variable's old value
outward. What is added to that arrives, `min` turns arrivals away, and all else that happens to it is
departure: a term that is subtracted, the thinning by `binomial`, and so on. Then departures = arrivals - net
change.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from mrp.language.nodes import DRAWN, ZERO, Node, apply, const, folded, substitute, var
from mrp.language.program import Queue, Turnover
from mrp.language.ranges import Ranges

_ARRIVED, _EARLY = var(-5), var(-6)  # stand for the `_Flow` of the earlier assignments
_THINNING = ("mul", "div", "floordiv", "floor")  # operations that keep some of their first argument

_Term = tuple[int, Node]  # a sign, and what is added with it


class _Flow(NamedTuple):
    """How many have `arrived` at a variable, and how many of those came `early` enough to leave again."""

    arrived: Node
    early: Node


def turnover(line: Queue, assignments: Sequence[Mapping[int, Node]], ranges: Ranges) -> Turnover | None:
    """The departures from a line by one outcome; None if its net effect is all arrivals or all departures.

    Each of the `assignments` reads the state that those before it leave.
    """
    reader = _Reader(line, _inlined(assignments, line.count.reads), ranges)
    flows = {slot: reader.flow(slot) for slot in line.count.reads if slot in reader.values[-1]}
    if not reader.has_departures or all(flow.arrived is ZERO for flow in flows.values()):
        return None
    after = reader.values[-1]
    lowering = {term.value for sign, term in _terms(line.count) if sign < 0 and term.op == "var"}
    without_arrivals, with_early = dict(after), {}
    for slot, (arrived, early) in flows.items():
        if slot in lowering:  # as with a count of free places, whose own departures are the line's arrivals
            without_arrivals[slot] = apply("add", var(slot), arrived)
        else:
            without_arrivals[slot] = apply("sub", after[slot], arrived)
            with_early[slot] = apply("add", var(slot), early)
    departures = apply("sub", line.count, substitute(line.count, without_arrivals))
    newcomers = apply("sub", substitute(line.serving, with_early), line.serving)
    return Turnover(*(folded(apply("max", count, ZERO)) for count in (departures, newcomers)))


def _inlined(assignments: Sequence[Mapping[int, Node]], counted: frozenset[int]) -> list[dict[int, Node]]:
    """The assignments, with each variable that is not counted replaced by what it was just given.

    So customers are followed through `k = binomial(n, 0.8); n = k + 3`.
    """
    held: dict[int, Node] = {}
    inlined = []
    for assignment in assignments:
        inlined.append(new := {slot: substitute(node, held) for slot, node in assignment.items()})
        held |= {slot: node for slot, node in new.items() if slot not in counted}
        held = {slot: node for slot, node in held.items() if node.reads.isdisjoint(new)}
    return inlined


def _terms(node: Node, sign: int = 1) -> Iterator[_Term]:
    """The terms of a sum. A negative constant counts as a positive one that is subtracted."""
    if node.op in ("add", "sub"):
        yield from _terms(node.args[0], sign)
        yield from _terms(node.args[1], sign if node.op == "add" else -sign)
    elif node.op == "const" and node.value < 0:
        yield -sign, const(-node.value)
    elif node is not ZERO:
        yield sign, node


def _carries(node: Node, slot: int) -> bool:
    """Whether an expression counts some of the very customers that a variable does."""
    if slot not in node.reads or node.op == "var":
        return slot in node.reads
    if node.op in ("add", "sub"):
        return any(sign > 0 and _carries(term, slot) for sign, term in _terms(node))
    if node.op in ("min", "max", "if", "select"):
        return any(_carries(arg, slot) for arg in node.args[node.op in ("if", "select") :])
    is_thinning = node.op in _THINNING or (node.op == "draw" and node.value[0] == "binomial")
    return is_thinning and _carries(node.args[0], slot)


class _Reader:
    """Follows the counted variables through some assignments. `values[k]` has them all after the first k."""

    def __init__(self, line: Queue, assignments: Sequence[Mapping[int, Node]], ranges: Ranges) -> None:
        self._counted, self._assignments, self._ranges = line.count.reads, assignments, ranges
        self.values: list[dict[int, Node]] = [{}]
        #: By slot, the terms that are subtracted from it. If another slot gains one, that is no arrival.
        self._taken: dict[int, set[Node]] = {slot: set() for slot in self._counted}
        for assignment in assignments:
            before = self.values[-1]
            self.values.append(before | {slot: substitute(node, before) for slot, node in assignment.items()})
            for slot in self._counted.intersection(assignment):
                sums = (node for node in (*assignment[slot].order, assignment[slot]) if _carries(node, slot))
                terms = (term for node in sums for sign, term in _terms(node) if sign < 0)
                self._taken[slot].update(substitute(term, before) for term in terms)
        self.has_departures = False

    def flow(self, slot: int) -> _Flow:
        """The arrivals at one variable, in terms of the state before the event."""
        flow = _Flow(ZERO, ZERO)
        for assignment, before in zip(self._assignments, self.values, strict=False):
            if slot in assignment:
                known = before | {_ARRIVED.value: flow.arrived, _EARLY.value: flow.early}
                flow = _Flow(
                    *(substitute(node, known) for node in self._through(assignment[slot], slot, before))
                )
        return flow

    def _through(self, node: Node, slot: int, before: Mapping[int, Node]) -> _Flow:
        """The flow once a variable has been given this value."""
        if node is var(slot):
            return _Flow(_ARRIVED, _EARLY)
        if node.op in ("if", "select"):
            options = [self._through(option, slot, before) for option in node.args[1:]]
            parts = zip(*options, strict=True)
            return _Flow(
                *(each[0] if len(set(each)) == 1 else apply(node.op, node.args[0], *each) for each in parts)
            )
        if not _carries(node, slot):
            self.has_departures = True
            is_drawn = node.op != "sub" and DRAWN in substitute(node, before).reads
            is_new = is_drawn and not self._is_transfer(node, slot, before)  # so all the old ones have left
            return _Flow(apply("add", _ARRIVED, node), _ARRIVED) if is_new else _Flow(_ARRIVED, _EARLY)
        if node.op in ("add", "sub"):
            return self._through_sum(list(_terms(node)), slot, before)
        carrier = next(arg for arg in node.args if _carries(arg, slot))
        arrived, early = self._through(carrier, slot, before)
        if node.op == "min":
            kept = apply("max", apply("sub", arrived, apply("sub", carrier, node)), ZERO)
            return _Flow(kept, apply("min", early, kept))
        self.has_departures |= node.op != "max"
        return _Flow(arrived, arrived)

    def _through_sum(self, terms: list[_Term], slot: int, before: Mapping[int, Node]) -> _Flow:
        stayers = [term for sign, term in terms if sign > 0 and _carries(term, slot)]
        stayers = [var(slot)] if var(slot) in stayers else stayers  # beside all of them, any more are born
        inner = self._through(stayers[0], slot, before) if len(stayers) == 1 else _Flow(_ARRIVED, _ARRIVED)
        self.has_departures |= len(stayers) > 1
        for stayer in stayers:
            terms.remove((1, stayer))
        arrived, early = inner
        for sign, term in terms:
            low, high, _ = self._ranges.interval(term)
            low, high = (low, high) if sign > 0 else (-high, -low)
            if high > 0 and not self._is_transfer(term, slot, before):
                signed = term if sign > 0 else apply("sub", ZERO, term)
                arrived = apply("add", arrived, signed if low >= 0 else apply("max", signed, ZERO))
            self.has_departures |= low < 0
        for sign, term in terms:
            if (
                sign < 0 and slot in term.reads
            ):  # it sees those who came before this sum, and any that it names
                is_named = any(each > 0 and other.reads and other in term.order for each, other in terms)
                early = arrived if is_named else inner.arrived
        return _Flow(arrived, early)

    def _is_transfer(self, term: Node, slot: int, before: Mapping[int, Node]) -> bool:
        """Whether a term moves customers from another counted variable."""
        others, value = self._counted - {slot}, substitute(term, before)
        return any(_carries(term, other) or value in self._taken[other] for other in others)
