"""From syntax to nodes: parameters stand for themselves, and lists and loops are unrolled."""

import ast
import graphlib
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from mrp.distributions.scipy_laws import as_distribution
from mrp.errors import InputError, located, unknown
from mrp.language import draws, functions, limits, syntax
from mrp.language.functions import Value, scalar, vector
from mrp.language.nodes import ELAPSED, ONE, ZERO, Node, Z, apply, const, intern, substitute, var

Scope: TypeAlias = Mapping[str, Value]  # the loop variables in force

_NEUTRAL = {"sum": 0.0, "any": 0.0, "all": 1.0, "min": np.inf, "max": -np.inf}


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (hasattr(value, "tolist") and np.ndim(value) > 0)


def _names_in(value: Any, depth: int = 0) -> frozenset[str]:
    if depth > limits.NESTING:
        raise InputError(f"lists are nested more than {limits.NESTING} levels deep.")
    if _is_list(value):
        functions.bounded_length(len(value))
        return frozenset().union(*(_names_in(item, depth + 1) for item in value))
    return syntax.free_names(value) if isinstance(value, str) else frozenset()


class Lowering:
    """Lowers the expressions of one model. `variables` is filled in as they are declared."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.parameters = parameters
        self.variables: dict[str, Value] = {}
        self.steps = 0
        self._draws = 0  # so far. Each is independent of the others, even one that a parameter stands for.
        self._lowered: dict[tuple[Any, ...], Value] = {}
        self.uses: dict[str, frozenset[str]] = {}  # the names behind each parameter, however indirectly
        for name, value in parameters.items():
            with located(f"parameters.{name}"):
                self.uses[name] = _names_in(value)
        try:
            order = list(graphlib.TopologicalSorter(self.uses).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1][::-1])
            raise InputError(f"parameters are defined in a circle: {circle}. Give one a value.") from None
        self.in_order = [name for name in order if name in parameters]
        for name in self.in_order:
            indirect = (self.uses[used] if used in parameters else {used} for used in self.uses[name])
            self.uses[name] = frozenset().union(*indirect)

    def value(self, given: Any, scope: Scope) -> Value:
        """Anything that a declaration may hold: a number, a list, a law or the text of an expression."""
        if isinstance(given, str):
            try:
                return self._lower(syntax.expression(given), scope)
            except RecursionError:
                raise InputError(f"{syntax.quoted(given)} is too deeply nested.") from None
        if isinstance(given, Real | np.bool_):
            if isinstance(given, int) and given.bit_length() > 1023:
                raise InputError("a number is too large for a float, whose limit is about 1.8e308.")
            if given != given:
                raise InputError("nan is not a number. Give it a value.")
            return const(float(given))
        if _is_list(given):
            return tuple(self.value(item, scope) for item in given)
        if (law := as_distribution(given)) is not None:
            return intern("law", value=law)
        raise InputError(f"expected a number, a list, a law or an expression in quotes, not {given!r}.")

    def assign(self, text: str, scope: Scope, earlier: Mapping[int, Node]) -> dict[int, Node]:
        """The new value of each slot, in terms of the state before the event, after `earlier` and `text`."""
        values = dict(earlier)
        for target, tree in syntax.assignments(text):
            pairs = self._assigned(target, self._lower(tree, scope), scope)
            self._spend(sum(1 + (len(node.order) if values else 0) for _, node in pairs))
            values |= {cell.value: substitute(node, values) for cell, node in pairs}
        return values

    def _assigned(self, target: Any, new: Value, scope: Scope) -> list[tuple[Node, Node]]:
        """Each cell, with its new value."""
        if isinstance(target, ast.List):
            if len(vector(new)) != len(target.elts):
                raise InputError(f"{len(target.elts)} variables need a list of as many values.")
            parts = zip(target.elts, vector(new), strict=True)
            return [pair for part, value in parts for pair in self._assigned(part, value, scope)]
        name = ast.unparse(target.value if isinstance(target, ast.Subscript) else target)
        if name not in self.variables:
            if name in self.parameters or name in scope:
                raise InputError(f"{name} is not a variable, so it cannot be assigned to.")
            raise unknown("variable", name, self.variables)
        own = self.variables[name]
        if isinstance(target, ast.Subscript):
            at = functions.position(self._lower(target.slice, scope), len(vector(own)))
            cells = [scalar(cell) for cell in vector(own)]
            if at.op == "const":
                return [(cells[int(at.value)], scalar(new))]
            return [(c, _assign_at(at, j, c, scalar(new), cells)) for j, c in enumerate(cells)]
        if not isinstance(own, tuple):
            return [(own, scalar(new))]
        if not isinstance(new, tuple) or len(new) != len(own):
            raise InputError(f"{name} has {len(own)} elements. Index it, or give a list as long.")
        return [(scalar(cell), scalar(item)) for cell, item in zip(own, new, strict=True)]

    def bindings(self, loops: list[ast.comprehension], scope: Scope) -> Iterator[tuple[Scope, Node]]:
        """Each scope of these loops, with the condition under which their `if` clauses keep it."""
        if not loops:
            yield scope, ONE
            return
        assert isinstance(loops[0].target, ast.Name)
        for item in vector(self._lower(loops[0].iter, scope)):
            inner = {**scope, loops[0].target.id: item}
            self._spend(1)
            kept = functions.combine("all", [scalar(self._lower(test, inner)) for test in loops[0].ifs])
            if kept is not ZERO:
                for deeper, also in self.bindings(loops[1:], inner):
                    yield deeper, apply("if", kept, also, ZERO)

    def _spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > limits.STEPS:
            raise InputError(
                f"the model unrolls to more than {limits.STEPS:,} operations. Shorten its loops."
            )

    def _lower(self, tree: ast.expr, scope: Scope) -> Value:
        self._spend(1)
        match tree:
            case ast.Constant(value=number):
                return self.value(number, scope)
            case ast.Name(id=name):
                return self._name(name, scope)
            case ast.List(elts=items):
                return tuple(self._lower(item, scope) for item in items)
            case ast.UnaryOp(op=op, operand=operand):
                node = scalar(self._lower(operand, scope))
                if isinstance(op, ast.Not):
                    return apply("eq", node, ZERO)
                return apply("sub", ZERO, node) if isinstance(op, ast.USub) else node
            case ast.BinOp():
                return self._row(tree, scope)
            case ast.BoolOp(op=op, values=operands):
                return self._logic(isinstance(op, ast.And), (scalar(self._lower(x, scope)) for x in operands))
            case ast.Compare():
                return self._logic(True, self._relations(tree, scope))
            case ast.IfExp(test=test, body=yes, orelse=no):
                key = scalar(self._lower(test, scope))
                if key.op == "const" and not np.isnan(key.value):
                    return self._lower(yes if key.value else no, scope)
                return functions.choose("if", key, (self._lower(yes, scope), self._lower(no, scope)))
            case ast.Subscript(value=listed, slice=index):
                options = vector(self._lower(listed, scope))
                key = functions.position(self._lower(index, scope), len(options))
                if key.op == "const":
                    return options[int(key.value)]
                self._spend(_size(options))
                return functions.choose("select", key, options)
            case ast.ListComp() | ast.GeneratorExp():
                return self._comprehension(tree, scope, None)
            case ast.Call(
                func=ast.Name(id=name), args=[ast.ListComp() | ast.GeneratorExp() as loop], keywords=[]
            ) if name not in draws.ARGUMENTS:
                return functions.call(name, [self._comprehension(loop, scope, _NEUTRAL.get(name))], {})
        assert isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
        args = [self._lower(arg, scope) for arg in tree.args]
        keywords = {str(word.arg): self._lower(word.value, scope) for word in tree.keywords}
        if tree.func.id != "len":
            self._spend(_size((*args, *keywords.values())))
        if tree.func.id in draws.ARGUMENTS:
            self._draws += 1
            return functions.draw(tree.func.id, args, keywords, self._draws)
        result = functions.call(tree.func.id, args, keywords)
        self._spend(_size(result))
        return result

    def _name(self, name: str, scope: Scope) -> Value:
        if name in scope:
            return scope[name]
        if name in self.variables:
            return self.variables[name]
        if name in self.parameters:
            bound = {used: scope[used] for used in sorted(self.uses[name]) if used in scope}
            if (key := (name, *bound.items())) in self._lowered:
                return self._lowered[key]
            drawn = self._draws
            with located(f"parameters.{name}"):
                found = self.value(self.parameters[name], bound)
            return found if self._draws > drawn else self._lowered.setdefault(key, found)
        if name in ("elapsed", "z"):
            return var(ELAPSED if name == "elapsed" else Z)
        if name in ("true", "false"):  # as TOML spells them
            return ONE if name == "true" else ZERO
        raise unknown("name", name, [*scope, *self.variables, *self.parameters])

    def _row(self, tree: ast.expr, scope: Scope) -> Value:
        steps = []
        while isinstance(tree, ast.BinOp):
            steps.append((syntax.OPERATORS[type(tree.op)], tree.right))
            tree = tree.left
        left = self._lower(tree, scope)
        for op, operand in reversed(steps):
            right = self._lower(operand, scope)
            if op == "mul" and isinstance(left, tuple) != isinstance(right, tuple):
                items, times = (left, right) if isinstance(left, tuple) else (right, left)
                functions.bounded_length(len(vector(items)) * functions.integer(times))
                left = vector(items) * functions.integer(times)
            elif op == "add" and isinstance(left, tuple) and isinstance(right, tuple):
                functions.bounded_length(len(left) + len(right))
                left = left + right
            else:
                left = apply(op, scalar(left), scalar(right))
            self._spend(len(left) // 10 if isinstance(left, tuple) else 0)
        return left

    def _relations(self, tree: ast.Compare, scope: Scope) -> Iterator[Node]:
        left = scalar(self._lower(tree.left, scope))
        for op, operand in zip(tree.ops, tree.comparators, strict=True):
            right = scalar(self._lower(operand, scope))
            yield apply(
                syntax.RELATIONS[type(op)],
                *((right, left) if isinstance(op, ast.Gt | ast.GtE) else (left, right)),
            )
            left = right

    @staticmethod
    def _logic(is_and: bool, operands: Iterator[Node]) -> Node:
        """Python's `and` or `or`. What follows a constant that settles it is not even lowered."""
        nodes = []
        for node in operands:
            nodes.append(node)
            if node.op == "const" and bool(node.value) != is_and:
                break
        result = nodes.pop()
        for node in reversed(nodes):
            result = apply("if", node, result, ZERO) if is_and else apply("if", node, node, result)
        return result

    def _comprehension(
        self, tree: ast.ListComp | ast.GeneratorExp, scope: Scope, neutral: float | None
    ) -> Value:
        items = []
        for inner, kept in self.bindings(tree.generators, scope):
            item = self._lower(tree.elt, inner)
            if kept is not ONE:
                if neutral is None:
                    raise InputError(
                        "a loop's `if` may depend on the state only in sum, min, max, any or all."
                    )
                item = apply("if", kept, scalar(item), const(neutral))
            items.append(item)
            functions.bounded_length(len(items))
        return tuple(items)


def _size(value: Value) -> int:
    """How many items `value` holds, counted no further than the limit on steps."""
    total, stack = 0, [value]
    while stack and total <= limits.STEPS:
        if isinstance(top := stack.pop(), tuple):
            total += len(top)
            stack.extend(item for item in top if isinstance(item, tuple))
    return total


def _assign_at(at: Node, j: int, cell: Node, new: Node, cells: list[Node]) -> Node:
    """Element j after `x[at] = new`. For `x[at] += d` this is x[j] + d where at == j, so a plain step."""
    own = intern("select", (at, *cells))
    if new.op in ("add", "sub") and new.args[0] is own:
        new = apply(new.op, cell, new.args[1])
    return apply("if", apply("eq", at, const(j)), new, cell)
