"""Writing a model whose events all have rates as a CTMC in the PRISM language, which PRISM and Storm read."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from mrp.errors import InputError, located
from mrp.language.evaluation import Frame
from mrp.language.nodes import COMPARISONS, TIME, ZERO, Node, apply, const, walk
from mrp.language.program import Kind, Program
from mrp.statespace.cuts import Cut, ceilings

_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=", "ne": "!="}
_RESERVED = re.compile(
    r"[A-Z]|[PRS]m(in|ax)|LRA|(end)?(init|invariant|module|observables|rewards|system|player)|bool|ceil|clock|const|ctmdp|ctmc|double|dtmc|"
    r"false|filter|floor|formula|func|global|int|label|log|ma|max|mdp|min|mod|model|nondeterministic|observable|of|pomdp|popta|pow|"
    r"prob|probabilistic|pta|rate|round|smg|stochastic|true|atLeastOneOf|atMostOneOf|exactlyOneOf|csg|lts|"
    r"multi|quantile|LRA(min|max)"
)
_MOST_TABULATED = 20_000  # values of one expression
_LONGEST = 5_000_000  # characters in one expression


def _identifiers(names: Iterable[str]) -> list[str]:
    """Turn names into distinct, unreserved PRISM identifiers, so that no user's text becomes syntax."""
    taken: dict[str, None] = {}
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
        plain = plain if plain[:1].isalpha() else f"x{plain}"
        while plain in taken or _RESERVED.fullmatch(plain):
            plain += "_"
        taken[plain] = None
    return list(taken)


class _Printer:
    """Writes expressions in PRISM's syntax, given the variables' identifiers and ranges.

    PRISM is typed, so each node is written as a bool, an int or a double, and converted where needed.
    """

    def __init__(self, names: Sequence[str], values: Sequence[range]) -> None:
        self._names, self._values = names, values
        self._printed: dict[Node, tuple[str, type]] = {}

    def typed(self, root: Node) -> tuple[str, type]:
        """Return the text of an expression and its type in PRISM: bool, int or float."""
        if root in self._printed:
            return self._printed[root]
        for node in walk([root]):
            if node not in self._printed:
                self._printed[node] = self._print(node)
                if len(self._printed[node][0]) > _LONGEST:
                    raise InputError("an expression is too long to write out.")
        return self._printed[root]

    def truth(self, node: Node) -> str:
        """Write an expression as a bool, which is true where its value is not 0."""
        text, kind = self.typed(node)
        if node.op == "const":
            return "true" if node.value else "false"
        return text if kind is bool else f"({text} != 0)"

    def number(self, node: Node) -> str:
        """Write an expression as a number, in which true is 1 and false is 0."""
        text, kind = self.typed(node)
        return f"({text} ? 1 : 0)" if kind is bool else text

    def whole(self, node: Node) -> str:
        """Write an expression as an int, rounding a double down."""
        return f"floor({self.number(node)})" if self.typed(node)[1] is float else self.number(node)

    def _tabulated(self, node: Node) -> tuple[str, type]:
        """Write an expression as a binary search among its values in every state.

        This serves for // and % of fractions: in floats 1 // 0.1 is 9, which no formula of PRISM's repeats.
        """
        slots = sorted(node.reads)
        if math.prod(len(self._values[slot]) for slot in slots) > _MOST_TABULATED:
            raise InputError("PRISM rounds // and % by a fraction in another way. Write them with floor().")
        grid = np.array(list(itertools.product(*(self._values[slot] for slot in slots)))).T
        values = np.nan_to_num(Frame(grid, extra=dict(zip(slots, grid, strict=True))).numbers(node))

        def among(first: int, last: int) -> str:
            """Write the binary search among `values[first:last]`."""
            if (values[first:last] == values[first]).all():
                return f"({float(values[first])!r})"
            middle = (first + last) // 2
            return f"({position} < {middle} ? {among(first, middle)} : {among(middle, last)})"

        position = "0"
        for slot in slots:
            span = self._values[slot]
            position = f"({position} * {len(span)} + {self._names[slot]} - ({span.start}))"
        return among(0, len(values)), float

    def _print(self, node: Node) -> tuple[str, type]:
        """Return the text and type of one node, whose arguments have been written already."""
        op = node.op
        if op == "var":
            return self._names[node.value], int
        if op == "const" and math.isfinite(node.value):
            is_whole = node.value % 1 == 0 and abs(node.value) < 2**31
            text = repr(int(node.value) if is_whole else node.value)
            return f"({text})" if node.value < 0 else text, int if is_whole else float
        if not node.args or node.is_law or op in ("moment", "lst"):
            raise InputError("PRISM has no laws, transforms or undefined numbers.")
        if op in ("factorial", "comb", "sin", "cos", "draw"):
            raise InputError(f"PRISM has no {node.value[0] if op == 'draw' else op}().")
        a, b = self.number(node.args[0]), self.number(node.args[-1])
        operands = node.args[1:] if op in ("if", "select") else node.args
        kind = float if any(self.typed(arg)[1] is float for arg in operands) else int
        if op in ("floordiv", "mod") and kind is float:
            return self._tabulated(node)
        if op == "div":
            return f"(1.0 * {a} / {b})", float
        if op in _SYMBOLS:
            return f"({a} {_SYMBOLS[op]} {b})", bool if op in COMPARISONS else kind
        if op == "if":
            test, yes, no = node.args
            if self.typed(yes)[1] is bool:
                if no is ZERO:
                    return f"({self.truth(test)} & {self.truth(yes)})", bool
                if yes is test and self.typed(no)[1] is bool:
                    return f"({self.truth(yes)} | {self.truth(no)})", bool
            return f"({self.truth(test)} ? {self.number(yes)} : {b})", kind
        if op == "select":
            for position in range(len(node.args) - 3, -1, -1):
                b = f"({a} = {position} ? {self.number(node.args[1 + position])} : {b})"
            return b, kind
        return {
            "min": (f"min({a}, {b})", kind),
            "max": (f"max({a}, {b})", kind),
            "abs": (f"max({a}, -{a})", kind),
            "floor": (f"floor({a})", int),
            "floordiv": (f"floor(1.0 * {a} / {b})", int),
            "mod": (f"({a} - {b} * floor(1.0 * {a} / {b}))", kind),
            "index": (f"({a} < 0 ? {a} + {b} : {a})", kind),
            "pow": (f"pow(1.0 * {a}, {b})", float),
            "sqrt": (f"pow(1.0 * {a}, 0.5)", float),
            "exp": (f"pow({math.e!r}, {a})", float),
            "log": (f"log({a}, {math.e!r})", float),
        }[op]


def prism_text(program: Program, title: str, cuts: Sequence[Cut]) -> str:
    """Return a model as the text of a PRISM CTMC, with a reward structure for each measure.

    Parameters are written as their values. Each of the `cuts` clips a variable exactly as a truncation does.
    """
    if program.mixture is not None and len(program.start_chances) > 1:
        raise InputError(f"{program.source}: only a model with one starting state can be exported.")
    if program.is_time_varying or any(TIME in node.reads for node in program.measures.values()):
        raise InputError(f"{program.source}: PRISM's language has no time, so this model cannot be exported.")
    if floorless := program.reflections:
        raise InputError(f"{program.source}: PRISM needs a floor for {floorless[0].name}. Give it a min.")
    if cut := next((cut for cut in cuts if cut.node.op != "var"), None):
        raise InputError(
            f"{program.source}: PRISM can take caps on single variables only, not on {cut.label}."
        )
    highs, names = ceilings(program, cuts), _identifiers(slot.name for slot in program.slots)
    values = [range(slot.low, (high or 0) + 1) for slot, high in zip(program.slots, highs, strict=True)]
    printer, comment = _Printer(names, values), "".join(c if c.isprintable() else " " for c in title)
    lines = [f"// {comment}", "ctmc", "", "module mrp_model"]
    for slot, high, name in zip(program.slots, highs, names, strict=True):
        if high is None:
            raise InputError(
                f"{program.source}: PRISM needs a bound on {slot.name}. Give it a max, or truncate it."
            )
        lines.append(f"  {name} : [{slot.low}..{high}] init {slot.start};")
    for action, name in zip(
        program.actions, _identifiers(action.name for action in program.actions), strict=True
    ):
        with located(f"{program.source}, events.{action.name}"):
            if action.kind is not Kind.RATE:
                raise InputError(
                    f"only models with rates can be exported, and this event has `{action.kind.value}`."
                )
            for branch in action.branches:
                rate, updates = apply("mul", action.intensity, branch.chance), []
                for position, node in branch.updates.items():
                    if (high := highs[position]) != program.slots[position].high and high is not None:
                        node = apply("min", node, const(high))
                    updates.append(f"({names[position]}' = {printer.whole(node)})")
                guard = (
                    apply("if", action.guard, apply("lt", ZERO, rate), ZERO)
                    if rate.op != "const" or not rate.value
                    else action.guard
                )
                lines.append(
                    f"  [] {printer.truth(guard)} -> {printer.number(rate)} : "
                    f"{' & '.join(updates) or 'true'}; // {name}"
                )
    lines.append("endmodule")
    for (name, node), plain in zip(program.reported.items(), _identifiers(program.reported), strict=True):
        with located(f"{program.source}, measures.{name}"):
            lines += ["", f'rewards "{plain}"', f"  true : {printer.number(node)};", "endrewards"]
    return "\n".join([*lines, ""])
