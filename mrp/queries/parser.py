"""From the text of a question to arithmetic on the quantities that it asks for. A question runs no code."""

import ast
import inspect
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mrp.errors import InputError, located, unknown
from mrp.language import functions, syntax
from mrp.language.functions import Value, scalar
from mrp.language.lowering import Lowering, Scope
from mrp.language.nodes import ONE, ZERO, Node, const, intern, var
from mrp.language.program import Program
from mrp.queries.prism_properties import translated

FIRST_LEAF = -10  # the slots that stand for leaves count down from here


@dataclass(frozen=True)
class Leaf:
    """`kind` is the function that asks for it.

    A law is a leaf too, and the `node` of one that is asked of it.
    """

    kind: str
    text: str = field(compare=False)
    node: Node = ONE
    actions: tuple[int, ...] | None = None
    before: bool = False
    stop: Node = ZERO  # until, or unless
    discount: Node = ZERO
    number: Node = field(default_factory=lambda: const(math.inf))  # a time, or what a law is asked for
    line: str = ""
    after: Node = ZERO  # the time from which a chance counts
    must_end: bool = False  # a total is infinite if its end may be missed
    scene: "Scene | None" = None

    @property
    def is_statewise(self) -> bool:
        """Whether it needs a value from every state."""
        return self.scene is not None or self.kind == "jump" or self.after is not ZERO

    @property
    def nodes(self) -> tuple[Node, ...]:
        inner = self.node.value.nodes if isinstance(self.node.value, Leaf) else (self.node,)
        return *inner, self.stop, self.discount, self.number


class Scene(NamedTuple):
    """An expression and a condition, in which each leaf stands for its value from the state at hand."""

    root: Node
    among: Node
    leaves: tuple[tuple[Leaf, Node], ...]


class _Misplaced(InputError):
    def __init__(self, message: str, tree: ast.expr) -> None:
        super().__init__(message)
        self.tree = tree


class Reader(Lowering):
    """Outside the arguments that are about a state, a measure's name means its long-run mean."""

    def __init__(self, program: Program) -> None:
        super().__init__(program.lowering.parameters)
        self.variables, self._program = program.lowering.variables, program
        self.leaves: dict[Leaf, Node] = {}
        self._trees: set[int] = set()  # the parts of the question itself, and not of what it names
        self._in_state = self._in_parameter = False
        self._open: tuple[str, ...] = ()  # the results that are being read
        #: The list of times or levels that the last question was asked for, if it had one.
        self.listed: tuple[str, list[float]] | None = None

    def read(self, text: Any) -> Value:
        """One number, one law, or a list of numbers."""
        if not isinstance(text, str):
            raise InputError(f'{self._program.source}: a question is text, like "mean(n)"; found {text!r}.')
        self.steps, self.listed = 0, None
        if text in self._program.results or text in self._program.measures:
            with located(self._program.source):
                return self._named(text)
        text = translated(self._program, text)
        with located(f"{self._program.source}, question"):
            tree = syntax.expression(text)
        self._trees = set(map(id, ast.walk(tree)))
        try:
            return self._about_the_model(self.value(text, {}), tree)
        except _Misplaced as error:
            line, part = syntax.one_line(text), error.tree
            before, inside = (
                line.encode()[a:b].decode()
                for a, b in ((0, part.col_offset), (part.col_offset, part.end_col_offset))
            )
            raise InputError(
                f"{self._program.source}, question, at character {len(before) + 1}: {error}\n"
                f"    {line}\n    {' ' * len(before)}{'^' * len(inside)}"
            ) from None

    def _about_the_model(self, value: Value, tree: ast.expr) -> Value:
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, tuple) or (item.is_law and (isinstance(value, tuple) or item.op != "law")):
                raise _Misplaced("a question gives a number, a list of numbers or one fixed law.", tree)
            if any(slot > FIRST_LEAF for slot in item.reads):
                raise _Misplaced("this depends on the state. Ask for its mean(...).", tree)
        return value

    def _named(self, name: str) -> Value:
        program = self._program
        if name not in program.results:
            return self._leaf(Leaf("mean", name, program.measures[name]))
        if name in self._open:
            raise InputError(f"results are defined in a circle: {' -> '.join([*self._open, name])}.")
        saved = self._in_state, self._open
        self._in_state, self._open = False, (*self._open, name)
        try:
            with located(f"results.{name}"):
                return self._about_the_model(self.value(self._saved(name), {}), ast.Constant(0))
        finally:
            self._in_state, self._open = saved

    def _saved(self, name: str) -> Any:
        saved = self._program.results[name]
        return translated(self._program, saved) if isinstance(saved, str) else saved

    def _name(self, name: str, scope: Scope) -> Value:
        program = self._program
        is_own = name in scope or name in self.parameters or name in self.variables
        parts = tuple(key for key in program.measures if key.startswith(f"{name}["))
        if name in scope or (is_own and (self._in_state or self._in_parameter or name in self._open)):
            return super()._name(name, scope)
        if name in program.results:
            return self._named(name)
        if name in program.measures or parts:
            each = program.measures.__getitem__ if self._in_state else self._named
            return tuple(map(each, parts)) if parts else each(name)
        if not is_own and name not in ("true", "false"):
            raise unknown(
                "name", name, [*scope, *program.results, *program.measures, *self.variables, *self.parameters]
            )
        if name in self.variables:
            raise InputError(f"{name} is a variable, so it has no one value. Ask for mean({name}).")
        self._in_parameter = True
        try:
            return super()._name(name, scope)
        finally:
            self._in_parameter = False

    def _lower(self, tree: ast.expr, scope: Scope) -> Value:
        try:
            if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
                if tree.func.id in _WORDS:
                    return self._call(tree, tree.func.id, scope)
                if tree.func.id not in functions.NAMES:
                    raise unknown("function", tree.func.id, (*_WORDS, *functions.NAMES))
            return super()._lower(tree, scope)
        except InputError as error:
            if isinstance(error, _Misplaced) or id(tree) not in self._trees:
                raise
            raise _Misplaced(str(error), tree) from None

    def _call(self, tree: ast.Call, name: str, scope: Scope) -> Value:
        word = getattr(_Call, name)
        signature = inspect.signature(word)
        names = list(signature.parameters)[1:]
        for keyword in tree.keywords:
            if keyword.arg not in names:
                raise unknown(f"argument of {name}", keyword.arg, names)
        call = _Call(self, scope, ast.unparse(tree))
        try:
            given = signature.bind(call, *tree.args, **{str(each.arg): each.value for each in tree.keywords})
        except TypeError:
            raise InputError(f"write {name}({', '.join(names)}).") from None
        return word(*given.args, **given.kwargs)

    def part(self, tree: ast.expr, scope: Scope, in_state: bool) -> Value:
        saved, self._in_state = self._in_state, in_state
        try:
            if (
                in_state
                and isinstance(tree, ast.Name)
                and tree.id in self._program.measures
                and tree.id not in scope
            ):
                return self._program.measures[tree.id]
            return self._lower(tree, scope)
        finally:
            self._in_state = saved

    def events(self, tree: ast.expr, scope: Scope) -> tuple[int, ...]:
        if isinstance(tree, ast.List):
            return tuple(sorted({number for item in tree.elts for number in self.events(item, scope)}))
        name = ast.unparse(tree)
        if isinstance(tree, ast.Subscript):
            name = f"{ast.unparse(tree.value)}[{functions.integer(self._lower(tree.slice, scope))}]"
        try:
            return tuple(self._program.events(name))
        except InputError as error:
            message = str(error).removeprefix(f"{self._program.source}: ")
            raise (_Misplaced(message, tree) if id(tree) in self._trees else InputError(message)) from None

    def _leaf(self, leaf: Leaf) -> Node:
        return self.leaves.setdefault(leaf, var(FIRST_LEAF - len(self.leaves)))


@dataclass(frozen=True)
class _Call:
    """The words of a question, each with its arguments as they are written."""

    reader: Reader
    scope: Scope
    text: str

    def _state(self, tree: ast.expr | None) -> Value:
        return ZERO if tree is None else self.reader.part(tree, self.scope, True)

    def _numbers(self, tree: ast.expr | None, name: str, default: float) -> Value:
        found = const(default) if tree is None else self.reader.part(tree, self.scope, False)
        items = [scalar(item) for item in (found if isinstance(found, tuple) else (found,))]
        if any(slot > FIRST_LEAF for item in items for slot in item.reads):
            raise InputError(f"{name} must not depend on the state.")
        if tree is not None and any(item.op == "const" and not item.value >= 0 for item in items):
            raise InputError(f"{name} must be at least 0.")
        if isinstance(found, tuple) and all(item.op == "const" for item in items):
            self.reader.listed = name, [item.value for item in items]
        return found

    def _seen(self, at: ast.expr | None, before: ast.expr | None) -> dict[str, Any]:
        if at is not None and before is not None:
            raise InputError("give at= or before=, not both.")
        event = at or before
        return (
            {} if event is None else {"actions": self.reader.events(event, self.scope), "before": at is None}
        )

    def _each(self, kind: str, nodes: Value, numbers: Value, **more: Any) -> Value:
        """A leaf, or a list of them for a list of expressions or of numbers."""
        if isinstance(nodes, tuple):
            return tuple(self._each(kind, node, numbers, **more) for node in nodes)
        if isinstance(numbers, tuple):
            return tuple(self._each(kind, nodes, number, **more) for number in numbers)
        return self.reader._leaf(Leaf(kind, self.text, nodes, number=numbers, **more))

    def _of_law(self, kind: str, law: Value, number: Value) -> Value:
        if functions.law(law).op != "law":
            if kind in ("cdf", "quantile"):
                raise InputError(f"{kind}() needs a law that does not depend on the state.")
            return functions.call(kind, [law, number], {})
        return self._each(kind, law, number)

    def mean(self, x: ast.expr, *, at: Any = None, before: Any = None, t: Any = None) -> Value:
        nodes, seen = self._state(x), self._seen(at, before)
        if isinstance(nodes, Node) and nodes.is_law:
            if seen or t:
                raise InputError("the mean of a law takes no at=, before= or t=.")
            return (
                self._of_law("moment", nodes, ONE) if isinstance(nodes.value, Leaf) else functions.mean(nodes)
            )
        if seen and t:
            raise InputError("give an event or t=, not both. For a sum over firings, ask for total(...).")
        return self._each("instant" if t else "mean", nodes, self._numbers(t, "t", math.inf), **seen)

    def throughput(self, event: ast.expr) -> Value:
        return self._each("throughput", ONE, const(math.inf), **self._seen(event, None))

    def total(
        self,
        x: ast.expr,
        *,
        at: Any = None,
        before: Any = None,
        t: Any = None,
        until: Any = None,
        discount: Any = None,
        reaching: Any = None,
    ) -> Value:
        if reaching and (until or t or discount):
            raise InputError("reaching= takes no t=, until= or discount=.")
        more = {
            "must_end": reaching is not None,
            "stop": scalar(self._state(until or reaching)),
            "discount": scalar(self._numbers(discount, "discount", 0)),
        }
        nodes = self._state(x)
        if isinstance(nodes, Node):
            scalar(nodes)
        return self._each("total", nodes, self._numbers(t, "t", math.inf), **self._seen(at, before), **more)

    def chance(
        self, condition: ast.expr, *, unless: Any = None, within: Any = None, after: Any = None
    ) -> Value:
        if (first := scalar(self._numbers(after, "after", 0))).op != "const":
            raise InputError("after must be a plain time.")
        passage = Leaf(
            "time_to",
            ast.unparse(condition),
            scalar(self._state(condition)),
            stop=scalar(self._state(unless)),
        )
        return self._each(
            "cdf", intern("law", value=passage), self._numbers(within, "t", math.inf), after=first
        )

    def after_a_jump(self, x: ast.expr) -> Value:
        return self._each("jump", self._state(x), ZERO)

    def _picked(self, kind: str, x: ast.expr, among: ast.expr | None) -> Value:
        inner = Reader(self.reader._program)
        root, where = (
            ONE if tree is None else scalar(inner.part(tree, self.scope, True)) for tree in (x, among)
        )
        return self.reader._leaf(Leaf(kind, self.text, scene=Scene(root, where, tuple(inner.leaves.items()))))

    def highest(self, x: ast.expr, *, among: Any = None) -> Value:
        return self._picked("highest", x, among)

    def lowest(self, x: ast.expr, *, among: Any = None) -> Value:
        return self._picked("lowest", x, among)

    def common(self, x: ast.expr, *, among: Any = None) -> Value:
        return self._picked("common", x, among)

    def time_to(self, condition: ast.expr) -> Value:
        return intern("law", value=Leaf("time_to", ast.unparse(condition), scalar(self._state(condition))))

    def interval(self, event: ast.expr) -> Value:
        return intern("law", value=Leaf("interval", ast.unparse(event), **self._seen(event, None)))

    def _line(self, kind: str, line: ast.expr) -> Value:
        if (name := ast.unparse(line)) not in self.reader._program.lines:
            raise unknown("line", name, self.reader._program.lines)
        return intern("law", value=Leaf(kind, self.text, line=name))

    def wait(self, line: ast.expr) -> Value:
        return self._line("wait", line)

    def response(self, line: ast.expr) -> Value:
        return self._line("response", line)

    def cdf(self, law: ast.expr, t: ast.expr) -> Value:
        return self._of_law("cdf", self._state(law), self._numbers(t, "t", 0))

    def quantile(self, law: ast.expr, p: ast.expr) -> Value:
        return self._of_law("quantile", self._state(law), self._numbers(p, "p", 0))

    def moment(self, law: ast.expr, k: ast.expr) -> Value:
        return self._of_law("moment", self._state(law), self._numbers(k, "k", 0))

    def lst(self, law: ast.expr, s: ast.expr) -> Value:
        return self._of_law("lst", self._state(law), self._numbers(s, "s", 0))


_WORDS = [name for name in vars(_Call) if not name.startswith("_")]
