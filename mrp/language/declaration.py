"""The parts of a model's declaration. Their fields are the keys of the same tables in a model file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from mrp.errors import InputError, unknown

# A field typed Any takes whatever the user wrote: a number, a list, an array, a law or the text of an
# expression. It is checked when the model is compiled.


@dataclass(frozen=True, kw_only=True)
class Variable:
    """An integer state variable of a model, or a vector of them.

    Each argument may also be the text of an expression in the model's parameters. For a vector, `min`, `max`
    and `start` may be lists with an entry for each element. The arguments are kept as attributes of the
    same names, and are checked by the `Model` that receives them.

    Parameters
    ----------
    min : int, str or list, default 0
        The least value. An event that would go below it is a mistake in the model. With ``-math.inf`` there
        is none, as for a stock with backorders.
    max : int, str or list, optional
        The greatest value. An event that would go above it is a mistake in the model. By default the
        variable is unbounded, and is truncated when the model is solved.
    start : int, str or list, optional
        The value at time 0. The default is `min` or, if there is none, the lesser of 0 and `max`.
    size : int or str, optional
        Makes a vector of this many elements, indexed from 0.

    Examples
    --------
    The number in an M/M/1/2 queue:

    >>> import mrp
    >>> model = mrp.Model(
    ...     variables={"n": mrp.Variable(max=2)},
    ...     events={
    ...         "arrival": mrp.Event(when="n < 2", rate=1, then="n += 1"),
    ...         "departure": mrp.Event(when="n > 0", rate=2, then="n -= 1"),
    ...     },
    ... )
    >>> round(float(model.solve().mean("n")), 4)
    0.5714
    """

    min: Any = 0
    max: Any = None
    start: Any = None
    size: Any = None


@dataclass(frozen=True)
class Outcome:
    """One of the alternative random effects of an `Event`.

    One outcome is drawn after the event's own `then` has been carried out. The arguments are kept as
    attributes of the same names.

    Parameters
    ----------
    probability : float or str
        The probability of this outcome, evaluated in the state after the event's own `then`. Those of one
        event must sum to 1. If the event has `after`, it may read `elapsed`, the time that the clock ran.
    then : str, optional
        The assignments that this outcome makes, such as ``"n -= 1"``. By default there are none.

    Examples
    --------
    An M/M/1 queue in which half of the services must be repeated (Bernoulli feedback):

    >>> import mrp
    >>> leaves, repeats = mrp.Outcome(0.5, "n -= 1"), mrp.Outcome(0.5)
    >>> model = mrp.Model(
    ...     variables={"n": mrp.Variable()},
    ...     events={
    ...         "arrival": mrp.Event(rate=1, then="n += 1"),
    ...         "service": mrp.Event(when="n > 0", rate=4, outcomes=[leaves, repeats]),
    ...     },
    ... )
    >>> round(float(model.solve().mean("n")), 4)
    1.0
    """

    probability: Any = None
    then: str = ""


@dataclass(frozen=True, kw_only=True)
class Event:
    """A transition of a model: it is enabled `when` a condition holds, and `then` changes variables.

    Exactly one of `rate`, `after`, `weight` and `probability` says when it fires. Text is an expression in
    the model's parameters and variables. The arguments are kept as attributes of the same names, and are
    checked by the `Model` that receives them.

    Parameters
    ----------
    rate : float or str, optional
        The event fires after an exponential time of this rate, which may depend on the state.
    after : str or distribution, optional
        The event fires after a time drawn from this law, such as ``"erlang(k=2, mean=1)"``: it is a general
        (non-exponential) clock. The law is evaluated when the clock starts. The clock runs on while other
        events fire, is cancelled in any state in which `when` is false, and starts afresh after firing.
    weight : float or str, optional
        The event is immediate: it fires before time passes. Among several that are enabled, one is chosen
        in proportion to its weight.
    probability : float or str, optional
        The event fires with this probability in one step of a discrete-time chain. With what is left of 1,
        the chain stays put. A model cannot mix this with `rate` or `after`.
    when : bool or str, default True
        The condition under which the event is enabled. Where it is false, nothing else is evaluated.
    then : str, optional
        Assignments with ``=``, ``+=`` or ``-=``, separated by ``;`` or line ends and carried out in order.
        They may draw random integers, as in ``"n += poisson(2)"``.
    outcomes : sequence of Outcome or of dict, optional
        Alternative further effects, of which one is drawn after `then`. Their probabilities sum to 1.
    each : str, optional
        A loop such as ``"i in range(N)"``, which makes a family with one event for each value. The event's
        name then means all the members, and ``name[2]`` means one.
    copies : int or str, optional
        With `after` or `rate`, the number of independent clocks that run at once, each with the same law
        or rate, such as ``"min(n, servers)"``. The default is one.

    Examples
    --------
    The mean number in an M/D/1 queue at load 0.5:

    >>> import mrp
    >>> model = mrp.Model(
    ...     variables={"n": mrp.Variable()},
    ...     events={
    ...         "arrival": mrp.Event(rate=0.5, then="n += 1"),
    ...         "departure": mrp.Event(when="n > 0", after="deterministic(1)", then="n -= 1"),
    ...     },
    ... )
    >>> round(float(model.solve().mean("n")), 4)
    0.75
    """

    rate: Any = None
    after: Any = None
    weight: Any = None
    probability: Any = None
    when: Any = True
    then: str = ""
    outcomes: Sequence[Outcome | Mapping[str, Any]] = ()
    each: str | None = None
    copies: Any = None


@dataclass(frozen=True, kw_only=True)
class Line:
    """A queue within a model: who is there, who is in service, and in what order the others are taken.

    Declaring a line gives the distributions of its waiting and response times. Whatever raises `count` is
    an arrival, and whatever lowers it, other than an event in `abandon`, ends a service. The arguments are
    kept as attributes of the same names.

    Parameters
    ----------
    count : str
        An expression for the number of customers, waiting or in service, such as ``"n"``.
    serving : str or int
        An expression for how many of them are in service, such as ``"min(n, servers)"``. Under processor
        sharing, that is all of them.
    order : {"fifo", "lifo", "random"}, default "fifo"
        The queue discipline: the order in which waiting customers enter service.
    abandon : str or sequence of str, optional
        The names of the events by which a waiting customer gives up (reneges).

    Examples
    --------
    The mean wait in an M/M/1 queue:

    >>> import mrp
    >>> model = mrp.Model(
    ...     variables={"n": mrp.Variable()},
    ...     events={
    ...         "arrival": mrp.Event(rate=1, then="n += 1"),
    ...         "departure": mrp.Event(when="n > 0", rate=2, then="n -= 1"),
    ...     },
    ...     lines={"desk": mrp.Line(count="n", serving="min(n, 1)")},
    ... )
    >>> round(float(model.solve().wait("desk").mean), 4)
    0.5
    """

    count: Any = None
    serving: Any = None
    order: str = "fifo"
    abandon: Sequence[str] | str = ()


@dataclass(frozen=True, kw_only=True)
class Route:
    """Some lines through which a customer is followed, for its end-to-end response time.

    The response lasts from entering any of the lines from outside until leaving them all. An event that
    lowers one line's count and raises another's moves the customer whose service it ends. The argument is
    kept as an attribute of the same name.

    Parameters
    ----------
    lines : sequence of str
        The names of the model's lines that make up the route, in any order.

    Examples
    --------
    Two M/M/1 queues in a row:

    >>> import mrp
    >>> model = mrp.Model(
    ...     variables={"a": mrp.Variable(), "b": mrp.Variable()},
    ...     events={
    ...         "arrival": mrp.Event(rate=1, then="a += 1"),
    ...         "transfer": mrp.Event(when="a > 0", rate=2, then="a -= 1; b += 1"),
    ...         "departure": mrp.Event(when="b > 0", rate=3, then="b -= 1"),
    ...     },
    ...     lines={name: mrp.Line(count=name, serving=f"{name} > 0") for name in "ab"},
    ...     routes={"job": mrp.Route(lines=["a", "b"])},
    ... )
    >>> round(model.ask("mean(response(job))"), 4)
    1.5
    """

    lines: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Reference:
    """A known result, against which a model's numerical solution is compared.

    Give `of`, and exactly one of `pgf` and `mean`. A formula may read the model's parameters, but not its
    state. The arguments are kept as attributes of the same names.

    Parameters
    ----------
    of : str
        The expression whose stationary distribution or mean is known, such as ``"n"``.
    at : str, optional
        The name of an event, if the result describes the state just after that event (a Palm
        distribution). By default it describes the time average.
    pgf : str or callable, optional
        The probability generating function, as an expression in ``z`` or as a Python function of z.
    mean : float or str, optional
        The mean.

    Examples
    --------
    The geometric number in an M/M/1 queue, for a model with the parameter ``rho``:

    >>> import mrp
    >>> mrp.Reference(of="n", pgf="(1 - rho) / (1 - rho * z)").of
    'n'
    """

    of: Any = None
    at: str | None = None
    pgf: str | Callable[..., Any] | None = None
    mean: Any = None


Part = TypeVar("Part", Variable, Outcome, Event, Line, Route, Reference)


def coerce(kind: type[Part], declared: object) -> Part:
    """Return a part of a declaration as an instance of `kind`, from one or from a table with its keys."""
    if isinstance(declared, kind):
        return declared
    keys = [field.name for field in fields(kind)]
    if not isinstance(declared, Mapping):
        raise InputError(f"expected a table with keys among {', '.join(keys)}; found {declared!r}.")
    for key in declared:
        if key not in keys:
            raise unknown("key", key, keys)
    return kind(**declared)
