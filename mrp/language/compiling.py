"""Checking the tables of a declaration, and compiling them to a `Program`.

Vectors are flattened to one slot for each element, families of events are unrolled, and every expression
is lowered to scalar nodes. A clock whose law is always exponential becomes a rate, unless its outcomes read
`elapsed`.
"""

import keyword
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mrp.errors import InputError, located, unknown
from mrp.language import functions, limits, syntax
from mrp.language.declaration import Event, Line, Outcome, Reference, Route, Variable, coerce
from mrp.language.evaluation import Frame
from mrp.language.floorless import with_floors
from mrp.language.functions import Value, integer, scalar
from mrp.language.lowering import BUILT_IN, Lowering, Scope
from mrp.language.nodes import (
    COMPARISONS,
    DRAWN,
    ELAPSED,
    ONE,
    ZERO,
    Node,
    Z,
    apply,
    conjuncts,
    const,
    folded,
    substitute,
    var,
)
from mrp.language.program import (
    Action,
    Branch,
    CompiledReference,
    Kind,
    Program,
    Queue,
    Slot,
    Turnover,
    checked_start,
    measured,
    plain,
    repeated,
)
from mrp.language.ranges import Ranges
from mrp.language.turnover import turnover

# The operations that give whole numbers from whole numbers.
_WHOLE = (*COMPARISONS, "var", "add", "sub", "mul", "min", "max", "abs", "if", "select", "index", "floordiv")


class _Effect(NamedTuple):
    """What an event does: the `updates` in all, and the `assignments` that make them, in order."""

    updates: dict[int, Node]
    assignments: list[dict[int, Node]]


class _Lines(NamedTuple):
    """A model's lines, and the ranges of its variables."""

    by_name: Mapping[str, Queue]
    ranges: Ranges


def compile_model(source: str, tables: Mapping[str, Any]) -> Program:
    """Check the tables of a declaration and compile them. `source` names the model in error messages."""
    try:
        return _compile(source, tables)
    except InputError as error:
        raise InputError(f"{source}, {error}") from None
    except RecursionError:
        raise InputError(f"{source}: an expression is too deeply nested.") from None


def _compile(source: str, tables: Mapping[str, Any]) -> Program:
    for name in (*tables["parameters"], *tables["variables"]):
        if not name.isidentifier() or keyword.iskeyword(name) or name == "elapsed":
            raise InputError(f"{name!r} cannot name a parameter or a variable. Choose another, such as lam.")
        if name in tables["parameters"] and name in tables["variables"]:
            raise InputError(f"{name} is both a parameter and a variable. Rename one.")
    for table in ("variables", "events"):
        if not tables[table]:
            raise InputError(f"{table}: a model needs at least one. Add the table [{table}].")
    lowering = Lowering(tables["parameters"])
    with located("period"):
        lowering.period = _period(tables["period"], Lowering(tables["parameters"]))
    slots: list[Slot] = []
    for name, declared in tables["variables"].items():
        with located(f"variables.{name}"):
            _declare_variable(name, coerce(Variable, declared), lowering, slots)
    loop_names = {"elapsed", "z", *BUILT_IN, *lowering.variables}
    for name in lowering.in_order:  # in order, so that a long chain of parameters needs no deep recursion
        if lowering.uses[name] <= loop_names:
            lowering.value(name, {})

    ranges = Ranges(
        {k: (slot.low, math.inf if slot.high is None else slot.high) for k, slot in enumerate(slots)}
    )
    lines = _Lines(
        {name: _compile_line(name, each, lowering) for name, each in tables["lines"].items()}, ranges
    )
    actions: list[Action] = []
    families: dict[str, tuple[int, ...]] = {}
    for name, declared in tables["events"].items():
        first = len(actions)
        with located(f"events.{name}"):
            event = coerce(Event, declared)
        for label, scope, kept in _family_members(name, event, lowering):
            loop_names |= scope.keys()
            actions.append(_compile_event(label, event, lowering, scope, kept, lines))
            if len(actions) > limits.EVENTS:
                raise InputError(f"events.{name}: the model has more than {limits.EVENTS:,} events.")
        family = name.partition("[")[0] if tables["prism"] else name  # the commands of one action
        families[family] = (*families.get(family, ()), *range(first, len(actions)))
    kinds = {action.kind: action.name for action in actions}
    if Kind.STEP in kinds and (timed := kinds.get(Kind.RATE) or kinds.get(Kind.CLOCK)):
        raise InputError(
            f"events.{kinds[Kind.STEP]} has a probability, so time is discrete, but events.{timed} "
            "runs in continuous time. Use probability throughout, or rate and after."
        )

    measures: dict[str, Node] = {}
    for name, declared in tables["measures"].items():
        with located(f"measures.{name}"):
            measures |= measured(name, lowering.value(declared, {}))
    references = {}
    for name, declared in tables["references"].items():
        with located(f"references.{name}"):
            references[name] = _compile_reference(coerce(Reference, declared), lowering)
    program = Program(
        source, tuple(slots), tuple(actions), lowering, families, measures, references, tables["results"]
    )
    queues = {}
    for name, line in lines.by_name.items():
        abandon = replace(program, source=f"lines.{name}.abandon").events(
            coerce(Line, tables["lines"][name]).abandon
        )
        queues[name] = replace(line, abandon=tuple(abandon))
    routes = {name: _compile_route(name, each, queues) for name, each in tables["routes"].items()}
    program = replace(program, lines=queues, routes=routes, period=lowering.period, prism=tables["prism"])
    if program.discrete and (program.period or 0) % 1:
        raise InputError(f"period: in discrete time it is a whole number of steps, not {program.period:g}.")
    if tables["prism"] and program.is_time_varying:  # it is no word of PRISM's
        raise unknown("name", "time", [*lowering.variables, *lowering.parameters])
    with located("init"):
        if init := tables["prism"].get("init"):
            return _with_uniform_start(program, scalar(lowering.value(init, {})))
    return with_floors(program)


def _period(declared: object, lowering: Lowering) -> float | None:
    """Check the declared period, which may be an expression in the parameters."""
    if declared is None:
        return None
    node = scalar(lowering.value(declared, {}))
    if isinstance(declared, bool) or node.op != "const" or not 0 < node.value < math.inf:
        raise InputError(f"expected a length of time above 0, such as 24; found {declared!r}.")
    return float(node.value)


def _compile_route(name: str, declared: object, lines: Mapping[str, Queue]) -> tuple[str, ...]:
    """Check the declaration of a route, and return the names of its lines."""
    with located(f"routes.{name}"):
        names = coerce(Route, declared).lines
        if name in lines:
            raise InputError("a line has the same name. Rename one.")
        if not isinstance(names, list | tuple) or not names:
            raise InputError('give a list of lines, such as lines = ["web", "db"].')
        for position, line in enumerate(names):
            if not isinstance(line, str) or line not in lines:
                raise unknown("line", line, lines)
            if line in names[:position]:
                raise InputError(f"{line} is listed twice. The events say how often a customer visits it.")
        return tuple(names)


def _with_uniform_start(program: Program, condition: Node) -> Program:
    """Start the program from the uniform distribution on the states in which a condition holds.

    The states are built one variable at a time, and each conjunct is tested as soon as it can be.
    """
    tests, table = conjuncts(condition), np.zeros((0, 1), dtype=np.int64)
    for position, slot in enumerate(program.slots):
        decidable = [test for test in tests if max(test.reads, default=0) == position]
        equalities = [test for test in decidable if test.op == "eq" and var(position) in test.args]
        fixed = [arg.value for test in equalities for arg in test.args if arg.op == "const"]
        if not fixed and (slot.high is None or table.shape[1] * (slot.high - slot.low + 1) > limits.STARTS):
            raise InputError(f"with {slot.name}, it allows more than {limits.STARTS:,} states. Narrow it.")
        values = np.array(fixed[:1], dtype=np.int64) if fixed else np.arange(slot.low, (slot.high or 0) + 1)
        high = limits.INTEGER if slot.high is None else slot.high
        values = values[(values >= slot.low) & (values <= high)]
        table = np.vstack([np.repeat(table, len(values), axis=1), np.tile(values, table.shape[1])])
        for test in decidable:
            table = table[:, np.abs(Frame(table).numbers(test)) > 0]
    if not table.size:
        raise InputError("it holds in no state.")
    return program.starting_in(table, np.full(table.shape[1], 1 / table.shape[1]))


def _compile_line(name: str, declared: object, lowering: Lowering) -> Queue:
    """Check the declaration of a line, and lower its expressions. Its events are not yet known."""
    with located(f"lines.{name}"):
        line = coerce(Line, declared)
        if line.count is None or line.serving is None:
            raise InputError('give count and serving, such as count = "n" and serving = "min(n, servers)".')
        if line.order not in ("fifo", "lifo", "random"):
            raise unknown("order", line.order, ("fifo", "lifo", "random"))
    nodes = []
    for key in ("count", "serving"):
        with located(f"lines.{name}.{key}"):
            nodes.append(plain(scalar(lowering.value(getattr(line, key), {}))))
    return Queue(name, nodes[0], nodes[1], line.order, ())


def _declare_variable(name: str, variable: Variable, lowering: Lowering, slots: list[Slot]) -> None:
    """Append a slot for each element of a variable, and make its name known to the lowering."""
    with located("size"):
        size = 1 if variable.size is None else integer(lowering.value(variable.size, {}))
        if not 1 <= size <= limits.VARIABLES - len(slots):
            raise InputError(
                f"{size:,} is not from 1 up to the limit of {limits.VARIABLES:,} variables in all."
            )

    def read(key: str, default: float | None, endless: float | None = None) -> list[int | None]:
        with located(key):
            declared = default if getattr(variable, key) is None else getattr(variable, key)
            if declared is None:
                return [None] * size
            items = repeated(lowering.value(declared, {} if endless is None else infinity), size)
            return [None if endless and item is const(endless) else integer(item) for item in items]

    infinity = {} if "inf" in lowering.parameters else {"inf": const(math.inf)}
    cells = tuple(var(len(slots) + i) for i in range(size))
    declared = zip(read("min", 0, -math.inf), read("max", None, math.inf), read("start", None), strict=True)
    for i, (floor, high, start) in enumerate(declared):
        label = name if variable.size is None else f"{name}[{i}]"
        low = limits.NO_FLOOR if floor is None else floor
        if start is None:
            start = min(high or 0, 0) if floor is None else floor
        slots.append(Slot(label, low, high, checked_start(start, low, high)))
    lowering.variables[name] = cells[0] if variable.size is None else cells


def _family_members(name: str, event: Event, lowering: Lowering) -> Iterator[tuple[str, Scope, Node]]:
    """Yield each member of a family of events: its name, its loop variables, and the loop's condition."""
    if event.each is None:
        yield name, {}, ONE
        return
    with located(f"events.{name}.each"):
        for scope, kept in lowering.bindings(syntax.loops(str(event.each)), {}):
            yield f"{name}[{','.join(str(integer(value)) for value in scope.values())}]", scope, kept


def _compile_event(
    name: str, event: Event, lowering: Lowering, scope: Scope, kept: Node, lines: _Lines
) -> Action:
    """Compile one event, or the member of a family with this `scope` and the loop's condition `kept`."""
    where = f"events.{name}"
    kinds = [kind for kind in Kind if getattr(event, kind.value) is not None]
    if len(kinds) != 1:
        keys = " and ".join(kind.value for kind in kinds) or "none"
        raise InputError(f"{where}: give exactly one of rate, after, weight and probability; found {keys}.")
    kind = kinds[0]
    with located(f"{where}.when"):
        guard = plain(apply("if", kept, scalar(lowering.value(event.when, scope)), ZERO))
    with located(f"{where}.copies"):
        if event.copies is not None and kind not in (Kind.RATE, Kind.CLOCK):
            raise InputError("only an event with `after` or `rate` has copies. In a step, draw binomial().")
        copies = (
            ONE
            if event.copies is None or guard is ZERO
            else _checked_copies(lowering.value(event.copies, scope))
        )
        guard = guard if copies is ONE else apply("if", guard, apply("lt", ZERO, copies), ZERO)
    if guard is ZERO:
        return Action(name, Kind.RATE if kind is Kind.CLOCK else kind, ZERO, ZERO, ())
    with located(f"{where}.{kind.value}"):
        timing = lowering.value(getattr(event, kind.value), scope)
        intensity = plain(functions.law(timing) if kind is Kind.CLOCK else scalar(timing))

    def assigned(key: str, text: object, earlier: _Effect) -> _Effect:
        with located(f"{where}.{key}"):
            if not isinstance(text, str):
                raise InputError(f'expected assignments in quotes, like "n += 1"; found {text!r}.')
            assignments = lowering.assignments(text, scope, keeps_terms=bool(lines.by_name))
            new_values = lowering.composed(assignments, earlier.updates)
            if lines.by_name:
                new_values = {slot: folded(node) for slot, node in new_values.items()}
            updates = {slot: plain(node, DRAWN) for slot, node in new_values.items() if node is not var(slot)}
            return _Effect(updates, [*earlier.assignments, *assignments])

    def branch(chance: Node, effect: _Effect, key: str) -> Branch:
        def turnovers(assignments: Sequence[Mapping[int, Node]]) -> dict[str, Turnover]:
            found = {name: turnover(line, assignments, lines.ranges) for name, line in lines.by_name.items()}
            return {name: each for name, each in found.items() if each}

        written = turnovers(effect.assignments)
        # Outside a slot, a customer who is taken out and put back has only been fed back.
        counted = written if kind is Kind.STEP else turnovers([effect.updates])
        fed_back = {name: each for name, each in written.items() if name not in counted}
        return Branch(chance, effect.updates, key, counted, fed_back)

    common = assigned("then", event.then, _Effect({}, []))
    if not isinstance(event.outcomes, list | tuple):
        raise InputError(f"{where}.outcomes: expected a list of {{ probability = ..., then = ... }}.")
    branches = [] if event.outcomes else [branch(ONE, common, "then")]
    for number, declared_outcome in enumerate(event.outcomes):
        key = f"outcomes[{number}]"
        with located(f"{where}.{key}"):
            outcome = coerce(Outcome, declared_outcome)
            if outcome.probability is None:
                raise InputError("an outcome needs a probability.")
            chance = plain(
                scalar(lowering.value(outcome.probability, scope)), ELAPSED if kind is Kind.CLOCK else None
            )
        effect = assigned(f"{key}.then", outcome.then, common)
        branches.append(
            branch(substitute(chance, common.updates), effect, f"{key}.then" if outcome.then else "then")
        )
    action = Action(name, kind, guard, intensity, tuple(branches))
    if action.uses_elapsed and any(DRAWN in each.chance.reads for each in branches):
        raise InputError(f"{where}.outcomes: the probabilities cannot read both elapsed and what was drawn.")
    if kind is not Kind.CLOCK:
        return replace(action, intensity=apply("mul", intensity, copies))
    if not action.uses_elapsed and (rate := functions.exponential_rate(intensity)):
        return replace(action, kind=Kind.RATE, intensity=apply("mul", rate, copies))
    return replace(action, copies=copies)


def _checked_copies(value: Value) -> Node:
    """Check an event's number of copies, and make it undefined wherever it is not a whole number."""
    node = plain(scalar(value))
    if node.op == "const" and integer(node) < 0:
        raise InputError(f"{node.value:g} is below 0.")
    if all(part.op in _WHOLE or (part.op == "const" and part.value % 1 == 0) for part in (*node.order, node)):
        return node
    return apply("if", apply("eq", node, apply("floor", node)), node, const(math.nan))


def _compile_reference(reference: Reference, lowering: Lowering) -> CompiledReference:
    """Check the declaration of a reference, and lower its formula."""
    if not isinstance(reference.of, str) or (reference.pgf is None) == (reference.mean is None):
        raise InputError("give `of`, an expression in quotes, and exactly one of `pgf` and `mean`.")
    if callable(reference.pgf):
        return CompiledReference(reference.of, reference.at, reference.pgf, None)
    is_mean = reference.pgf is None
    if is_mean:
        node = scalar(lowering.value(reference.mean, {}))
    else:
        node = scalar(lowering.value(reference.pgf, {"z": var(Z)}))
    if node.reads - (set() if is_mean else {Z}):
        raise InputError("a reference's formula must not depend on the state.")
    return CompiledReference(
        reference.of, reference.at, None if is_mean else node, node.value if is_mean else None
    )
