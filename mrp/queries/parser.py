"""The parser of questions: from text to arithmetic on typed queries. A question runs no code.

The result is an expression in which each query, such as a mean or a quantile, stands as a variable.
"""

import ast
import inspect

from mrp.errors import InputError, located, unknown
from mrp.language import functions, syntax
from mrp.language.functions import Value
from mrp.language.lowering import BUILT_IN, Lowering, Scope
from mrp.language.nodes import TIME, Node, var
from mrp.language.program import Program
from mrp.queries.prism_properties import translated
from mrp.queries.types import (
    FIRST_QUERY_SLOT,
    Query,
    SteadyMean,
)
from mrp.queries.words import FUNCTIONS, Words


class _Misplaced(InputError):
    """A mistake in a question, with the part of its syntax tree to point at."""

    def __init__(self, message: str, tree: ast.expr) -> None:
        super().__init__(message)
        self.tree = tree


class QuestionParser(Lowering):
    """Reads questions to one program, and gathers their `queries`, each with the variable that stands for it.

    Outside the arguments that are about a state, a measure's name means its long-run mean.
    """

    def __init__(self, program: Program) -> None:
        super().__init__(program.lowering.parameters)
        self.variables, self.program = program.lowering.variables, program
        self.period = program.period
        self.queries: dict[Query, Node] = {}
        self._trees: set[int] = set()  # the parts of the question itself, and not of what it names
        self._in_state = self._in_parameter = self._in_definition = False
        self._open: tuple[str, ...] = ()  # the results that are being read
        #: The list of times or levels that the last question was asked for, if it had one.
        self.listed: tuple[str, list[float]] | None = None

    def read(self, text: object) -> Value:
        """The expression for a question, whose value is one number, one law, or a list of numbers."""
        if not isinstance(text, str):
            raise InputError(f'{self.program.source}: a question is text, like "mean(n)"; found {text!r}.')
        self.steps, self.listed = 0, None
        if text in self.program.results or text in self.program.measures:
            with located(self.program.source):
                return self._named(text)
        text = translated(self.program, text)
        with located(f"{self.program.source}, question"):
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
                f"{self.program.source}, question, at character {len(before) + 1}: {error}\n"
                f"    {line}\n    {' ' * len(before)}{'^' * len(inside)}"
            ) from None

    def is_law(self, text: str) -> bool:
        """Whether the answer to a question is a distribution, and not a number or a list of numbers."""
        value = self.read(text)
        return isinstance(value, Node) and value.is_law

    def _about_the_model(self, value: Value, tree: ast.expr) -> Value:
        """The value, unless it depends on the state or is of a shape that no answer has."""
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, tuple) or (item.is_law and (isinstance(value, tuple) or item.op != "law")):
                raise _Misplaced("a question gives a number, a list of numbers or one fixed law.", tree)
            if TIME in item.reads:
                raise _Misplaced("this depends on time. Ask for its mean(..., t=...).", tree)
            if any(slot > FIRST_QUERY_SLOT for slot in item.reads):
                raise _Misplaced("this depends on the state. Ask for its mean(...).", tree)
        return value

    def _named(self, name: str) -> Value:
        """What the name of a measure or of a saved result stands for."""
        program = self.program
        if name not in program.results:
            return self.variable_for(SteadyMean(name, program.measures[name]))
        if name in self._open:
            raise InputError(f"results are defined in a circle: {' -> '.join([*self._open, name])}.")
        saved = self._in_state, self._open
        self._in_state, self._open = False, (*self._open, name)
        try:
            with located(f"results.{name}"):
                return self._about_the_model(self.value(self._saved(name), {}), ast.Constant(0))
        finally:
            self._in_state, self._open = saved

    def _saved(self, name: str) -> object:
        saved = self.program.results[name]
        return translated(self.program, saved) if isinstance(saved, str) else saved

    def _name(self, name: str, scope: Scope) -> Value:
        program = self.program
        is_own = name in scope or name in self.parameters or name in self.variables
        parts = tuple(key for key in program.measures if key.startswith(f"{name}["))
        if name in scope or (is_own and (self._in_state or self._in_parameter or name in self._open)):
            return super()._name(name, scope)
        if name in BUILT_IN and not is_own and self._in_definition:
            return BUILT_IN[name]
        if name in program.results:
            return self._named(name)
        if name in program.measures or parts:
            each = program.measures.__getitem__ if self._in_state else self._named
            return tuple(map(each, parts)) if parts else each(name)
        if not is_own and name not in BUILT_IN:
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

    def _definition(self, name: str, scope: Scope) -> Value:
        saved, self._in_definition = self._in_definition, True
        try:
            return super()._definition(name, scope)
        finally:
            self._in_definition = saved

    def _lower(self, tree: ast.expr, scope: Scope) -> Value:
        try:
            if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
                if tree.func.id in FUNCTIONS:
                    return self._call(tree, tree.func.id, scope)
                if tree.func.id not in functions.NAMES:
                    raise unknown("function", tree.func.id, (*FUNCTIONS, *functions.NAMES))
            return super()._lower(tree, scope)
        except InputError as error:
            if isinstance(error, _Misplaced) or id(tree) not in self._trees:
                raise
            raise _Misplaced(str(error), tree) from None

    def _call(self, tree: ast.Call, name: str, scope: Scope) -> Value:
        """A call of one of the question language's own functions."""
        word = getattr(Words, name)
        signature = inspect.signature(word)
        names = list(signature.parameters)[1:]
        for keyword in tree.keywords:
            if keyword.arg not in names:
                raise unknown(f"argument of {name}", keyword.arg, names)
        call = Words(self, scope, ast.unparse(tree))
        try:
            given = signature.bind(call, *tree.args, **{str(each.arg): each.value for each in tree.keywords})
        except TypeError:
            raise InputError(f"write {name}({', '.join(names)}).") from None
        return word(*given.args, **given.kwargs)

    def part(self, tree: ast.expr, scope: Scope, in_state: bool) -> Value:
        """One argument of a call. If `in_state`, variables and measures have their values in a state."""
        saved, self._in_state = self._in_state, in_state
        try:
            if (
                in_state
                and isinstance(tree, ast.Name)
                and tree.id in self.program.measures
                and tree.id not in scope
            ):
                return self.program.measures[tree.id]
            return self._lower(tree, scope)
        finally:
            self._in_state = saved

    def events(self, tree: ast.expr, scope: Scope) -> tuple[int, ...]:
        """The actions that an argument names: an event, a member of a family, or a list of these."""
        if isinstance(tree, ast.List):
            return tuple(sorted({number for item in tree.elts for number in self.events(item, scope)}))
        name = ast.unparse(tree)
        family, indices = tree, list[str]()
        while isinstance(family, ast.Subscript):
            indices.insert(0, str(functions.integer(self._lower(family.slice, scope))))
            family = family.value
            name = f"{ast.unparse(family)}[{','.join(indices)}]"
        try:
            return tuple(self.program.actions_named(name))
        except InputError as error:
            if id(tree) not in self._trees:
                raise
            raise _Misplaced(str(error), tree) from None

    def variable_for(self, query: Query) -> Node:
        """The variable that stands for the answer to a query."""
        return self.queries.setdefault(query, var(FIRST_QUERY_SLOT - len(self.queries)))
