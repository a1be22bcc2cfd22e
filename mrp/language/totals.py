"""Rewriting any expressions in a few totals of counts, so that few dimensions need be listed or checked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mrp.language.affine import Affine, Evaluator, NotAffine, Symbol, Value, constant_of, terms_of
from mrp.language.nodes import ONE, Node, apply, const, rebuild, reduce, var


class InTotals(NamedTuple):
    """Expressions in which the slot k is the total of the symbols in `groups[k]`."""

    nodes: list[Node]
    groups: list[frozenset[Symbol]]


def in_totals(
    nodes: Sequence[Node], evaluator: Evaluator, simplest: Callable[[Affine], Value] = lambda form: form
) -> InTotals:
    """Rewrite any expressions in as few totals of symbols as their affine parts allow.

    Symbols fall in one group if every such part gives them the same coefficient. `simplest` may replace a
    part by an equal one. Raises NotAffine if the expressions read a draw that has no symbol.
    """
    parts: dict[Node, Value] = {}
    taken: dict[Node, Node] = {}
    stack, seen = list(nodes), set[Node]()
    while stack:
        if (node := stack.pop()) in seen or node.op in ("law", "const"):
            continue
        seen.add(node)
        try:
            if not node.is_law:
                value = evaluator.value(node)
                parts[node] = simplest(value) if isinstance(value, Affine) else value
                continue
        except NotAffine:
            if node.op in ("draw", "var"):
                raise
        try:
            if node.op in ("if", "select"):
                taken[node] = evaluator.branch(node)
        except NotAffine:
            pass
        stack += [taken[node]] if node in taken else node.args

    signatures: dict[Symbol, list[tuple[int, float]]] = {}
    for number, form in enumerate(dict.fromkeys(map(terms_of, parts.values()))):
        for symbol, coefficient in form:
            signatures.setdefault(symbol, []).append((number, coefficient))
    members: dict[tuple[tuple[int, float], ...], list[Symbol]] = {}
    for symbol, signature in signatures.items():
        members.setdefault(tuple(signature), []).append(symbol)
    groups = [frozenset(group) for _, group in sorted(members.items())]
    position = {symbol: k for k, group in enumerate(groups) for symbol in group}

    def written(value: Value) -> Node:
        by_group = sorted({(position[symbol], coefficient) for symbol, coefficient in terms_of(value)})
        terms = [apply("mul", var(k), const(c) if c != 1 else ONE) for k, c in by_group]
        return reduce("add", [*terms, const(constant_of(value))])

    new: dict[Node, Node] = {}
    for node in dict.fromkeys(each for root in nodes for each in (*root.order, root)):
        if node in parts:
            new[node] = written(parts[node])
        elif node in seen:
            new[node] = new[taken[node]] if node in taken else rebuild(node, [new[a] for a in node.args])
        else:
            new[node] = node
    return InTotals([new[node] for node in nodes], groups)
