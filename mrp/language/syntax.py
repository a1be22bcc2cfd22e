"""Parsing against an allow-list. The tree is only ever read: a model cannot run code."""

import ast
import warnings
from functools import lru_cache

from mrp.errors import InputError
from mrp.language import limits

OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
}
RELATIONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "lt", ast.GtE: "le", ast.Eq: "eq", ast.NotEq: "ne"}
_ALLOWED = (
    *(*OPERATORS, *RELATIONS, ast.USub, ast.UAdd, ast.Not, ast.And, ast.Or, ast.Load, ast.Store),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Constant, ast.Name, ast.List),
    *(ast.Subscript, ast.Call, ast.keyword, ast.GeneratorExp, ast.ListComp, ast.comprehension),
)
_HINTS = {
    ast.BitXor: "Write ** for a power.",
    ast.BitAnd: "Write 'and'.",
    ast.BitOr: "Write 'or'.",
    ast.Tuple: "Write lists in [brackets], and decimals with a point.",
    ast.Slice: "Write [x[i] for i in range(a, b)] for part of a list.",
}


def quoted(text: str) -> str:
    """Format text for a message: in quotes, on one line, and shortened."""
    line = " ".join(text.split())
    return repr(line if len(line) <= 70 else line[:67] + "...")


def _parse(text: str, source: str, mode: str, hint: str) -> ast.AST:
    """Parse `source`, the tidied form of the user's `text`. A syntax error is an InputError with a hint."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode=mode)
        has_pairs = any(isinstance(node, ast.Tuple) for node in ast.walk(tree))
        return _OneIndexAtATime().visit(tree) if has_pairs else tree
    except (RecursionError, MemoryError):
        raise InputError(
            f"{quoted(text)} is too long or too deeply nested. Use sum() or parameters."
        ) from None
    except (SyntaxError, ValueError) as error:
        offset = getattr(error, "offset", 0)
        place = f", at character {offset}" if source == text and offset else ""
        raise InputError(
            f"cannot read {quoted(text)}: {getattr(error, 'msg', error)}{place}. {hint}".strip()
        ) from None


def _check(text: str, tree: ast.AST) -> None:
    """Raise an InputError if a tree uses syntax outside the allow-list, or is nested too deeply."""
    stack = [(tree, 0)]
    while stack:
        node, depth = stack.pop()
        if depth > limits.NESTING:
            raise InputError(f"{quoted(text)} is nested more than {limits.NESTING} levels deep.")
        allowed = isinstance(node, _ALLOWED)
        if isinstance(node, ast.Constant):
            allowed = isinstance(node.value, int | float)
        elif isinstance(node, ast.Call):
            allowed = isinstance(node.func, ast.Name) and all(word.arg for word in node.keywords)
        elif isinstance(node, ast.comprehension):
            allowed = isinstance(node.target, ast.Name) and not node.is_async
        if not allowed:
            hint = _HINTS.get(type(node), "Use numbers, names, arithmetic, comparisons, lists and functions.")
            part = (
                f" in {quoted(ast.unparse(node))}" if isinstance(node, ast.expr) and node is not tree else ""
            )
            raise InputError(f"{quoted(text)} uses syntax that the model language lacks{part}. {hint}")
        chained = node.left if isinstance(node, ast.BinOp) else None  # a + b + c does not count as nesting
        stack.extend(
            (child, depth if child is chained else depth + 1) for child in ast.iter_child_nodes(node)
        )


class _OneIndexAtATime(ast.NodeTransformer):
    """Rewrites D[i, j] as D[i][j]."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.slice, ast.Tuple) or not node.slice.elts:
            return node
        indexed = node.value
        for index in node.slice.elts:
            indexed = ast.copy_location(ast.Subscript(indexed, index, ast.Load()), node)
        return indexed


def one_line(text: str) -> str:
    """Join the lines of an expression, without their comments."""
    return " ".join(line.partition("#")[0] for line in text.splitlines()).strip()


@lru_cache(maxsize=4096)
def expression(text: str) -> ast.expr:
    """Parse and check one expression, and return its syntax tree."""
    lone_equals = "=" in text.replace("==", "").replace("<=", "").replace(">=", "").replace("!=", "")
    hint = "Write == to compare." if lone_equals and "(" not in text else ""
    tree = _parse(text, one_line(text), "eval", hint)
    assert isinstance(tree, ast.Expression)
    _check(text, tree.body)
    return tree.body


@lru_cache(maxsize=4096)
def assignments(text: str) -> list[tuple[ast.expr, ast.expr]]:
    """Parse and check assignments, and return the syntax trees of each one's target and new value.

    A target is a variable, an element, or a list of these. `x += d` is returned as `x = x + d`.
    """
    hint = "Write assignments with =, += or -=, separated by ; or line ends."
    tree = _parse(text, "\n".join(line.strip() for line in text.splitlines()), "exec", hint)
    assert isinstance(tree, ast.Module)
    pairs = []
    for statement in tree.body:
        match statement:
            case ast.Assign(targets=[target], value=value):
                pass
            case ast.AugAssign(target=target, op=ast.Add() | ast.Sub() as op, value=change):
                value = ast.BinOp(target, op, change)
            case _:
                raise InputError(f"{quoted(text)} is not an assignment. {hint}")
        _check(text, target)
        _check(text, value)
        for part in target.elts if isinstance(target, ast.List) else [target]:
            if not isinstance(part.value if isinstance(part, ast.Subscript) else part, ast.Name):
                raise InputError(f"{quoted(text)} must assign to a variable or to one element of it.")
        pairs.append((target, value))
    return pairs


def loops(text: str) -> list[ast.comprehension]:
    """Parse the loops of a family of events, such as `each = "i in range(N)"`."""
    try:
        tree = expression(f"[0 for {one_line(text)}]")
    except InputError:
        tree = ast.Constant(0)
    if not isinstance(tree, ast.ListComp):
        raise InputError(f'cannot read {quoted(text)}. Write it like "i in range(N)".')
    return tree.generators


@lru_cache(maxsize=4096)
def free_names(text: str) -> frozenset[str]:
    """Return the names that an expression uses as values, other than its own loop variables."""
    nodes = list(ast.walk(expression(text)))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in functions]
    return frozenset({n.id for n in names} - {n.id for n in names if isinstance(n.ctx, ast.Store)})
