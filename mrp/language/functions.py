"""The built-in functions of the model language, and its type checks.

They act on lowered values: a node for a number or a law, and a tuple of values for a list.
"""

import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

from mrp.distributions import FAMILIES, Distribution, competing_risks
from mrp.distributions.convolution import convolution
from mrp.distributions.families import Exponential
from mrp.errors import InputError, unknown
from mrp.language import draws, limits
from mrp.language.nodes import ONE, ZERO, Node, apply, choices, const, distribute, intern, reduce
from mrp.language.schedules import ListOrSchedule, of_time, positions

Value: TypeAlias = "Node | tuple[Value, ...]"
_Shape: TypeAlias = "tuple[_Shape, ...] | None"  # the nesting of a list; None stands for a single item

_UNARY = ("abs", "exp", "log", "sqrt", "sin", "cos", "floor", "factorial")
_LISTED = {"values", "probabilities", "means", "initial", "generator"}  # the arguments of laws that are lists
_ON_LAWS = {"mean": 1, "moment": 2, "lst": 2}
NAMES = (*_UNARY, *_ON_LAWS, "ceil", "comb", "sum", "min", "max", "any", "all", "len", "range", *FAMILIES)
NAMES += (*draws.ARGUMENTS, "schedule")


def scalar(value: Value) -> Node:
    """Return a value that must be a number, or raise an InputError if it is a list or a law."""
    if isinstance(value, ListOrSchedule):
        value = value.schedule()
    if isinstance(value, tuple):
        raise InputError("found a list where a number is needed. Index it, or take its sum().")
    if value.is_law:
        raise InputError("found a law where a number is needed. Did you mean mean(...) of it?")
    return value


def as_intended(value: Value) -> Value:
    """Return a value that may be a number or a list. A Series that is indexed by times is a schedule."""
    return scalar(value) if isinstance(value, ListOrSchedule) and value.has_times else value


def law(value: Value) -> Node:
    """Return a value that must be a law (a distribution of time), or raise an InputError."""
    if isinstance(value, tuple) or not value.is_law:
        raise InputError("a law is needed here, such as deterministic(1) or exponential(mean=1).")
    return value


def vector(value: Value) -> tuple[Value, ...]:
    """Return a value that must be a list, or raise an InputError."""
    if not isinstance(value, tuple):
        raise InputError("a list or a vector variable is needed here.")
    return value


def integer(value: Value) -> int:
    """Return a value that must be a constant whole number as an int, or raise an InputError."""
    node = scalar(value)
    if node.op != "const":
        raise InputError("this must not depend on the state. In a loop, write: for i in range(N) if i < x.")
    if not abs(node.value) <= limits.INTEGER or node.value % 1:
        raise InputError(f"a whole number no larger than 2**53 is needed here, not {node.value:g}.")
    return int(node.value)


def bounded_length(length: int) -> None:
    """Raise an InputError if a list of this length would pass the limit."""
    if length > limits.VECTOR_LENGTH:
        raise InputError(f"a list of {length:,} items is longer than the limit, {limits.VECTOR_LENGTH:,}.")


def choose(op: str, key: Node, options: tuple[Value, ...]) -> Value:
    """Build an `if` or a `select` on `key` among numbers, among laws, or among lists of one length."""
    if all(isinstance(option, tuple) for option in options) and len({len(vector(o)) for o in options}) == 1:
        items = tuple(choose(op, key, column) for column in zip(*map(vector, options), strict=True))
        return also_a_schedule(items, options, lambda *nodes: apply(op, key, *nodes))
    first = options[0]
    return apply(op, key, *map(law if isinstance(first, Node) and first.is_law else scalar, options))


def also_a_schedule(
    items: tuple[Value, ...], operands: Sequence[Value], operation: Callable[..., Node]
) -> Value:
    """The list that an operation gives. If it was applied to a Series, it may stand for a number as well."""
    series = [each for each in operands if isinstance(each, ListOrSchedule)]
    if not series:
        return items
    has_times = any(each.has_times for each in series)
    return ListOrSchedule.of(items, lambda: operation(*map(scalar, operands)), has_times)


def schedule(times: Sequence[float], values: Sequence[Value], period: float | None) -> Value:
    """Lower a schedule, whose values may be any expressions, laws or lists."""
    times, held = positions(times, len(values), period)
    numbers = [each.value for each in values if isinstance(each, Node) and each.op == "const"]
    if len(numbers) == len(values):
        return of_time(times, [numbers[k] for k in held])
    return choose("select", of_time(times, held), tuple(values))


def call_of_schedule(args: list[Value], keywords: dict[str, Value], period: float | None) -> Value:
    """Lower schedule(times, values)."""
    arguments = [*args, *(keywords[word] for word in ("times", "values")[len(args) :] if word in keywords)]
    if not len(arguments) == len(args) + len(keywords) == 2 or not all(
        isinstance(each, tuple) for each in arguments
    ):
        raise InputError("write schedule(times, values) with two lists, as in schedule([0, 8], [5, 20]).")
    times = [scalar(time) for time in vector(arguments[0])]
    if any(time.op != "const" for time in times):
        raise InputError("the times of a schedule must not depend on the state, or on time.")
    return schedule([time.value for time in times], vector(arguments[1]), period)


def position(index: Value, length: int) -> Node:
    """Return the position from 0 that an index means; a negative one counts from the end, as in Python.

    A constant index out of range is an error. One that depends on the state is undefined there.
    """
    node = apply("index", scalar(index), const(length))
    if not length or (node.op == "const" and not node.value >= 0):
        shown = f" {scalar(index).value:g}" if node.op == "const" else ""
        raise InputError(f"index{shown} is not a position in a list of {length} items, counted from 0.")
    return node


def call(name: str, args: list[Value], keywords: dict[str, Value]) -> Value:
    """Lower a call of a built-in function, other than a random draw."""
    if name not in NAMES:
        raise unknown("function", name, NAMES)
    if name in FAMILIES:
        return _law_node(name, args, keywords)
    special_arities = {"range": (1, 2, 3), "min": range(1, 999), "max": range(1, 999), "comb": (2,)}
    arities = special_arities.get(name, (_ON_LAWS.get(name, 1),))
    if keywords or len(args) not in arities:
        noun = "arguments" if arities[0] > 1 else "argument"
        raise InputError(f"{name}() takes {arities[0]} {noun}, without names.")
    if name in _UNARY:
        return apply(name, scalar(args[0]))
    if name == "ceil":
        return apply("sub", ZERO, apply("floor", apply("sub", ZERO, scalar(args[0]))))
    if name == "comb":
        return apply(name, *map(scalar, args))
    if name == "mean":
        return mean(law(args[0]))
    if name in _ON_LAWS:
        return distribute(law(args[0]), lambda choice: _moment_or_transform(name, choice, scalar(args[1])))
    if name == "range":
        bounds = [integer(arg) for arg in args]
        if bounds[2:] == [0]:
            raise InputError("the step of range() must not be 0.")
        bounded_length(len(range(*bounds)))
        return tuple(map(const, range(*bounds)))
    if name == "len":
        return const(len(vector(args[0])))
    return combine(name, [scalar(item) for item in (vector(args[0]) if len(args) == 1 else args)])


def draw(name: str, args: list[Value], keywords: dict[str, Value], serial: int) -> Value:
    """Lower a call that draws a random value. `serial` tells it from other, independent draws."""
    names = draws.ARGUMENTS[name]
    arguments = [*args, *(keywords[word] for word in names[len(args) :] if word in keywords)]
    if name == "choice" and len(arguments) == 1 and not keywords:
        count = len(vector(arguments[0]))
        arguments.append((const(1 / max(count, 1)),) * count)  # equal probabilities
    elif not len(arguments) == len(args) + len(keywords) == len(names):
        raise InputError(f"write {name}({', '.join(names)}).")
    if name != "choice":
        return draws.draw(name, [scalar(arg) for arg in arguments], serial)
    values, chances = vector(arguments[0]), [scalar(item) for item in vector(arguments[1])]
    if len(values) != len(chances) or not values:
        raise InputError("choice needs some values, and one probability for each.")
    return choose("select", draws.draw(name, chances, serial), values)


def draw_in_range(bounds: list[Node], serial: int) -> Node:
    """Lower a uniform draw from range(stop), range(start, stop) or range(start, stop, step)."""
    if len(bounds) > 3:
        raise InputError("range() takes a stop, a start and a stop, or those and a step.")
    start, stop = bounds[:2] if len(bounds) > 1 else (ZERO, bounds[0])
    step = integer(bounds[2]) if len(bounds) == 3 else 1
    if not step:
        raise InputError("the step of range() must not be 0.")
    count = apply("sub", stop, start) if step > 0 else apply("sub", start, stop)
    if abs(step) > 1:
        count = apply("floordiv", apply("add", count, const(abs(step) - 1)), const(abs(step)))
    return apply("add", start, apply("mul", draws.draw(draws.UNIFORM, [count], serial), const(step)))


def labelled(name: str, value: Value) -> dict[str, Node]:
    """Label a value by its name, or each element of a list as `name[k]`."""
    if isinstance(value, tuple):
        return {f"{name}[{k}]": scalar(item) for k, item in enumerate(value)}
    return {name: value}


def combine(name: str, items: list[Node]) -> Node:
    """Build the expression for the `sum`, `min`, `max`, `any` or `all` of the items."""
    if name in ("any", "all"):
        result = ZERO if name == "any" else ONE
        for item in reversed(items):
            result = apply("if", item, ONE, result) if name == "any" else apply("if", item, result, ZERO)
        return result
    if not items and name != "sum":
        raise InputError(f"{name}() of an empty list has no value.")
    return reduce("add" if name == "sum" else name, items or [ZERO])


@dataclass(frozen=True)
class LawConstructor:
    """How to build a law of some family from a flat tuple of numbers and laws.

    `layout` has each argument's name and the nesting of its lists.
    """

    family: str
    layout: tuple[tuple[str, _Shape], ...]

    def arguments(self, flat: tuple[object, ...]) -> dict[str, Any]:
        """Arrange flat values as the family's keyword arguments, with their nested lists restored."""

        def fill(shape: _Shape, items: Iterator[object]) -> object:
            return next(items) if shape is None else [fill(part, items) for part in shape]

        items = iter(flat)
        return {name: fill(shape, items) for name, shape in self.layout}


@lru_cache(maxsize=8192)
def build(recipe: LawConstructor, flat: tuple[object, ...]) -> Distribution:
    """Construct the distribution that a recipe describes, from the values of its arguments."""
    named: dict[str, Callable[..., Distribution]] = FAMILIES | {"convolution": convolution}
    make = named.get(recipe.family) or getattr(competing_risks, recipe.family)
    return make(**recipe.arguments(flat))


def of_race(family: str, position: int, laws: Sequence[Node]) -> Node:
    """Return the node of a law derived from a race among independent clocks with these laws.

    `family` names the function of `competing_risks` that derives it, for the clock at `position`.
    """
    recipe = LawConstructor(family, (("position", None), ("laws", (None,) * len(laws))))
    flat = [const(position), *laws]
    if all(node.op == "law" for node in laws):
        return intern("law", value=build(recipe, tuple(node.value for node in flat)))
    return intern("make", flat, recipe)


def sum_of_laws(first: Node, second: Node) -> Node:
    """Return the node of the law of a sum of two independent durations."""
    if not all(isinstance(node.value, Distribution) for node in (first, second) if node.op == "law"):
        raise InputError(
            "a time of the model cannot be added to within a question. Ask for it alone, and add the Law "
            "that comes back."
        )
    recipe = LawConstructor("convolution", (("first", None), ("second", None)))
    if first.op == second.op == "law":
        return intern("law", value=build(recipe, (first.value, second.value)))
    return intern("make", (first, second), recipe)


def _law_node(family: str, args: list[Value], keywords: dict[str, Value]) -> Node:
    """Lower a call that names a law. It is built at once if no argument depends on the state."""
    signature = inspect.signature(FAMILIES[family])
    for word in keywords:
        if word not in signature.parameters:
            raise unknown(f"argument of {family}", word, signature.parameters)
    try:
        arguments = signature.bind(*args, **keywords).arguments
    except TypeError:
        usage = (
            "mean=...) or exponential(rate=..."
            if family == "exponential"
            else ", ".join(signature.parameters)
        )
        raise InputError(f"write {family}({usage}).") from None
    flat: list[Node] = []

    for name in arguments.keys() - _LISTED:
        if isinstance(arguments[name], ListOrSchedule):
            arguments[name] = scalar(arguments[name])

    def shape(value: Value) -> _Shape:
        if isinstance(value, tuple):
            return tuple(map(shape, value))
        flat.append(value)
        bounded_length(len(flat))
        return None

    recipe = LawConstructor(family, tuple((name, shape(value)) for name, value in arguments.items()))
    if all(node.op in ("const", "law") for node in flat):
        return intern("law", value=build(recipe, tuple(node.value for node in flat)))
    if family == "exponential" and len(arguments) != 1:
        raise InputError("exponential: give exactly one of mean= and rate=.")
    for name, argument in recipe.arguments(tuple(flat)).items():
        if name not in _LISTED:
            check_type = law if name in ("law", "service", "first") else scalar
            check_type(arguments[name])
        elif not isinstance(argument, list) or any(n.is_law for n in _flatten(argument)):
            raise InputError(f"{family}: {name} must be a list of numbers.")
    return intern("make", flat, recipe)


def _flatten(items: Node | list[Node]) -> Iterator[Node]:
    return itertools.chain.from_iterable(map(_flatten, items)) if isinstance(items, list) else iter([items])


def _moment_or_transform(name: str, choice: Node, argument: Node) -> Node:
    """Build the `moment` or `lst` (Laplace-Stieltjes transform) of a law, as a constant if it is one."""
    if choice.op == "law" and argument.op == "const":
        return const(getattr(choice.value, name)(argument.value))
    return intern(name, (choice, argument))


def mean(node: Node) -> Node:
    """Build the expression for the mean of a law, as plain arithmetic wherever its arguments give it."""

    def mean_of(choice: Node) -> Node:
        arguments = choice.value.arguments(choice.args) if choice.op == "make" else {}
        match arguments:
            case {"mean": value} | {"value": value}:
                return value
            case {"law": part, "count": count}:
                return apply("mul", count, mean(part))
            case {"first": first, "second": second}:
                return apply("add", mean(first), mean(second))
            case {"low": low, "high": high}:
                return apply("div", apply("add", low, high), const(2))
            case {"rate": rate} if len(arguments) == 1:
                return apply("div", ONE, rate)
        return _moment_or_transform("moment", choice, ONE)

    return distribute(node, mean_of)


def exponential_rate(node: Node) -> Node | None:
    """Build the expression for the rate of a law that is exponential in every state; else return None."""

    def rate(choice: Node) -> Node:
        named = choice.op == "make" and choice.value.layout[0][0] == "rate"
        return choice.args[0] if named else apply("div", ONE, mean(choice))

    if all(
        isinstance(c.value, Exponential) or getattr(c.value, "family", "") == "exponential"
        for c in choices(node)
    ):
        return distribute(node, rate)
    return None
