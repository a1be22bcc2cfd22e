"""A generator of hard models, each with answers in 120-digit arithmetic.

Every model is also disguised, at random, in ways that must not matter: another unit of time, another
order of variables, an independent component, and an exponential written as gamma(shape=1).
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np

import mrp
from mrp.model import compiled_of

mp = mpmath.mp.clone()
mp.dps = 120


class Question(NamedTuple):
    name: str
    ask: Callable  # gives a number, or a number and its stated error
    exact: object
    relative: float = 1e-8
    absolute: float = 1e-280


class Disguise:
    """Times in the model that it declares are `unit` times those in the events that it is given."""

    def __init__(self, random):
        self.random = random
        self.unit = float(10.0 ** random.choice([0, 0, -9, -4, 6, 11]))

    def wide(self, low, high):
        return float(10.0 ** self.random.uniform(low, high))

    def model(self, variables, events, clock=None, **tables):
        """`events` are (when, rate, then). A `clock` is (when, law, then), in the model's own unit."""
        random, declared = self.random, {}
        for k, (when, rate, then) in enumerate(events):
            declared[f"e{k}"] = {"when": when, "rate": f"({rate}) / {self.unit!r}", "then": then}
        if clock:
            declared["clock"] = dict(zip(("when", "after", "then"), clock, strict=True))
        elif random.random() < 0.3 and (
            plain := [k for k, e in enumerate(events) if isinstance(e[1], float)]
        ):
            when, rate, then = events[k := random.choice(plain)]
            declared[f"e{k}"] = {"when": when, "after": f"gamma(1, {self.unit / rate!r})", "then": then}
        if random.random() < 0.3:
            variables = variables | {"bystander": {"max": 2}}
            rate = self.wide(-6, 2) / self.unit
            declared["idle"] = {"rate": rate, "then": "bystander = (bystander + 1) % 3"}
        order = random.permutation(list(variables))
        return mrp.Model(
            variables={name: variables[name] for name in order.tolist()}, events=declared, **tables
        )


def generator(rates):
    Q = mp.matrix(rates.tolist())
    for i in range(len(rates)):
        Q[i, i] = 0
        Q[i, i] = -sum(Q[i, :])
    return Q


def fixed_vector(Q):
    system = Q.T.copy()
    system[0, :] = mp.ones(1, Q.rows)
    return mp.lu_solve(system, mp.eye(Q.rows)[:, 0])


def share(distribution, name, value):
    return distribution[distribution.index.get_level_values(name) == value].sum()


def wild_rates(d, size, density=0.4):
    rates = np.array(
        [[d.wide(-10, 10) * (d.random.random() < density) for _ in range(size)] for _ in range(size)]
    )
    return rates * (1 - np.eye(size))


def events_of(rates):
    return [(f"s == {i}", float(rates[i, j]), f"s = {j}") for i, j in zip(*rates.nonzero(), strict=True)]


def twenty_orders(d):
    """A few states, with rates across twenty orders of magnitude."""
    size = int(d.random.integers(3, 7))
    rates, last = wild_rates(d, size), size - 1
    for i in range(size):
        rates[i, (i + 1) % size] = d.wide(-10, 10)
    model, Q = d.model({"s": {"max": last}}, events_of(rates)), generator(rates)
    exact, A = fixed_vector(Q), -Q[:last, :last]
    means = mp.lu_solve(A, mp.ones(last, 1))
    t = float(means[0]) * d.wide(-3, 1)
    stopped = Q.copy()
    stopped[last, :] = mp.zeros(1, size)
    law, k = model.first_passage(f"s == {last}"), int(d.random.integers(size))
    yield Question("share of time", lambda: model.solve().mean(f"s == {k}"), exact[k])
    yield Question("limit", lambda: share(model.limit(), "s", k), exact[k])
    yield Question("mean time", lambda: law.mean / d.unit, means[0])
    yield Question("second moment", lambda: law.moment(2) / d.unit**2, 2 * mp.lu_solve(A, means)[0])
    yield Question("cdf", lambda: law.cdf(t * d.unit), mp.expm(stopped * t)[0, last], 1e-8, 3e-8)
    yield Question(
        "transform", lambda: law.lst(1 / (t * d.unit)), mp.lu_solve(A + mp.eye(last) / t, Q[:last, last])[0]
    )
    if "after" not in repr(compiled_of(model).tables):
        yield Question(
            "at a time", lambda: share(model.distribution_at(t * d.unit), "s", k), mp.expm(Q * t)[0, k]
        )
    rates[1] = 0
    trapped = d.model({"s": {"max": last}}, events_of(rates))
    others = [i for i in range(last) if i != 1]
    system, ends = (
        mp.matrix([[-Q[i, j] for j in others] for i in others]),
        mp.matrix([Q[i, last] for i in others]),
    )
    yield Question(
        "chance",
        lambda: trapped.hitting_probabilities(f"s == {last}").iloc[0],
        mp.lu_solve(system, ends)[0],
        absolute=1e-90,
    )


def long_clock(d):
    """Events beneath a clock that may be far longer or far shorter than they are, and may cancel it."""
    size = int(d.random.integers(2, 6))
    rates = wild_rates(d, size + 1, 0.3) ** 0.6
    for i in range(size + 1):
        rates[i, (i + 1) % (size + 1)] = d.wide(-6, 6)
    length, stages = d.wide(-5, 5), int(d.random.integers(1, 5))
    Q, identity = generator(rates), mp.eye(size)  # the clock runs in all the states but the last
    inner, kind = Q[:size, :size], d.random.integers(3)
    if kind == 0:
        law, fire = f"deterministic({length * d.unit!r})", mp.expm(inner * length)
    elif kind == 1:
        law, fire = f"erlang({stages}, {length * d.unit!r})", (identity - inner * length / stages) ** -stages
    else:
        law = f"uniform(0, {2 * length * d.unit!r})"
        fire = inner**-1 * (mp.expm(inner * 2 * length) - identity) / (2 * length)
    time = (inner**-1 * (fire - identity))[
        0, :
    ]  # each firing leads back to state 0, and so does the last state
    rates[size, 1:] = 0
    lost = (time * Q[:size, size])[0]
    cycle = sum(time) + lost / rates[size, 0]
    model = d.model({"s": {"max": size}}, events_of(rates), (f"s < {size}", law, "s = 0"))
    k = int(d.random.integers(size))
    yield Question("share of time", lambda: model.solve().mean(f"s == {k}"), time[k] / cycle, 1e-7, 1e-50)
    yield Question(
        "throughput", lambda: model.solve().throughput("clock") * d.unit, sum(fire[0, :]) / cycle, 1e-7, 1e-50
    )
    yield Question(
        "mean time", lambda: model.first_passage(f"s == {size}").mean / d.unit, sum(time) / lost, 1e-7
    )


def weights_of(up, down, top):
    weights = [mp.mpf(1)]
    for n in range(top):
        weights.append(weights[-1] * up(n) / down(n + 1))
    return weights


def with_error(model, tol, **options):
    solution = model.solve(tol, **options)
    return solution.measures["m"], solution.truncation.error["m"]


def valleys(d):
    """A population with two levels and a valley between, and measures that dwell on rare states."""
    random = d.random
    if random.random() < 0.5:
        low, high, power = d.wide(-1, 1), float(random.integers(100, 900)), int(random.integers(3, 9))
        half = high * random.uniform(0.15, 0.6)
        up, down = f"{low} + {high} * n**{power} / ({half}**{power} + n**{power})", "n"
    else:
        first, load, rise = int(random.integers(20, 300)), random.uniform(0.2, 0.9), random.uniform(1.3, 3)
        second = first + int(first * -math.log(load) / math.log(rise) * random.uniform(0.7, 1.3))
        up, down = f"{rise} if {first} <= n < {second} else {load}", 1.0
    birth, death = (eval(f"lambda n: mp.mpf({text})") for text in (up, down))
    weights = weights_of(birth, death, 3200)
    total, far = sum(weights), int(random.integers(5, 150))
    measure = str(random.choice(["n", "n * n", f"n >= {far}", f"n == {far}", "n == 0"]))
    exact = sum(weight * eval(measure) for n, weight in enumerate(weights)) / total
    events = [("true", up, "n += 1"), ("n > 0", down, "n -= 1")]
    model, tol = d.model({"n": {}}, events, measures={"m": measure}), float(random.choice([1e-3, 1e-6, 1e-9]))
    cap = int(random.integers(10, 700))
    yield Question("measure", lambda: with_error(model, tol), exact, 100 * tol)
    yield Question(
        "fixed cap", lambda: with_error(model, tol, truncate={"n": cap}), exact, math.inf, math.inf
    )
    yield Question("limit", lambda: share(model.limit(), "n", 3), weights[3] / total, 1e-8, 1e-11)
    if total < 1e250:
        yield Question(
            "time to die out",
            lambda: model.first_passage("n == 0", {"n": 1}).mean / d.unit,
            (total - 1) / birth(0),
        )


def rare_phase(d):
    """A queue with a phase that is seldom entered, slow to end, and perhaps overloaded."""
    random = d.random
    load, other, serving = (
        random.uniform(0.2, 0.9),
        random.uniform(0.2, 2.5),
        float(random.choice([0.0, 1.0, 1.0])),
    )
    leave = d.wide(-4, 0)
    enter = leave * d.wide(-14, -2)
    events = [
        ("true", f"{other} if odd else {load}", "n += 1"),
        ("n > 0", f"{serving} if odd else 1", "n -= 1"),
        ("odd == 0", enter, "odd = 1"),
        ("odd == 1", leave, "odd = 0"),
    ]
    model = d.model({"n": {}, "odd": {"max": 1}}, events, measures={"m": "n"})
    ups, downs, switch = (
        mp.diag([load, other]),
        mp.diag([1, serving]),
        generator(np.array([[0, enter], [leave, 0]])),
    )
    local, identity = switch - ups - downs, mp.eye(2)
    high, low = -(local**-1) * ups, -(local**-1) * downs
    G, path = low, high
    for _ in range(40):  # Latouche and Ramaswami's logarithmic reduction
        stay = (identity - high * low - low * high) ** -1
        high, low = stay * high * high, stay * low * low
        G, path = G + path * low, path * high
    R = ups * (-(local + ups * G)) ** -1
    exact = sum(fixed_vector(switch).T * R * (identity - R) ** -1)
    tol, cap = float(random.choice([1e-3, 1e-6, 1e-9])), int(random.integers(12, 200))
    yield Question("measure", lambda: with_error(model, tol), exact, tol, tol)
    yield Question(
        "fixed cap", lambda: with_error(model, tol, truncate={"n": cap}), exact, math.inf, math.inf
    )


def general_service(d):
    """M/G/1 with laws that are now and then very long, against Pollaczek, Khinchine and Takacs."""
    random, unit = d.random, d.unit
    load, rare, slow, cv = random.uniform(0.05, 0.9), d.wide(-12, -4), d.wide(1, 3), random.uniform(0.2, 1)
    shape = d.wide(-0.5, 1.5)
    mixed = 1 - rare + rare * slow
    law, first, second = [
        (f"deterministic({unit})", 1, 1),
        (f"gamma({shape}, {unit})", 1, 1 + 1 / shape),
        (f"lognormal({unit}, {cv})", 1, 1 + cv**2),
        (
            f"hyperexponential([{1 - rare}, {rare}], [{unit}, {slow * unit}])",
            mixed,
            2 * (1 - rare + rare * slow**2),
        ),
        (f"empirical([{unit}, {slow * unit}], [{1 - rare}, {rare}])", mixed, 1 - rare + rare * slow**2),
    ][random.integers(5)]
    rate = load / first
    model = d.model({"n": {}}, [("true", rate, "n += 1")], ("n > 0", law, "n -= 1"), measures={"m": "n"})
    exact, tol = load + rate**2 * second / (2 * (1 - load)), float(random.choice([1e-3, 1e-6, 1e-9]))
    cap, busy = int(random.integers(8, 100)), model.first_passage("n == 0", {"n": 1})
    yield Question("measure", lambda: with_error(model, tol), exact, tol, tol)
    yield Question(
        "fixed cap", lambda: with_error(model, tol, truncate={"n": cap}), exact, math.inf, math.inf
    )
    yield Question("second moment", lambda: busy.moment(2) / unit**2, second / (1 - load) ** 3)


def joint_mode(d):
    """Two populations that feed each other only when both are large. Detailed balance gives the answer."""
    random = d.random
    low, top, half = d.wide(-0.5, 0.5), random.uniform(70, 130), random.uniform(8, 25)
    strength = math.log(top / low)

    def potential(x, y):
        return (
            f"{strength} * (max({x} - {half}, 0) + max({y} - {half}, 0)) * min(min({x}, {y}) / {2 * half}, 1)"
        )

    def birth(x, y):
        return f"{low} * exp({potential(x, y)} - {potential('x', 'y')})"

    events = [("true", birth("x + 1", "y"), "x += 1"), ("x > 0", "x", "x -= 1")]
    events += [("true", birth("x", "y + 1"), "y += 1"), ("y > 0", "y", "y -= 1")]
    model = d.model({"x": {}, "y": {}}, events, measures={"m": "x"})
    x, y = np.indices((450, 450))
    logs = eval(potential("x", "y"), {"x": x, "y": y, "max": np.maximum, "min": np.minimum})
    logs += (x + y) * math.log(low) - np.vectorize(math.lgamma)(x + 1) - np.vectorize(math.lgamma)(y + 1)
    weights = np.exp(logs - logs.max())
    yield Question(
        "measure", lambda: with_error(model, 1e-6), (weights * x).sum() / weights.sum(), 1e-6, 1e-6
    )


def slow_modes(d):
    """Independent queues and switches in four dimensions, on time scales of their own."""
    random = d.random
    rooms = [int(random.integers(1, 4)), *random.integers(10, 17, 3).tolist()]
    speeds, loads = (
        [d.wide(-14, 0), d.wide(-8, 0), 1.0, 1.0],
        [d.wide(-8, 1), *random.uniform(0.1, 1.5, 3).tolist()],
    )
    events = []
    for k, (room, speed, load) in enumerate(zip(rooms, speeds, loads, strict=True)):
        events += [(f"n{k} < {room}", f"{speed * load}", f"n{k} += 1"), (f"n{k} > 0", speed, f"n{k} -= 1")]
    model = d.model({f"n{k}": {"max": room} for k, room in enumerate(rooms)}, events)
    method = "auto" if "after" in repr(compiled_of(model).tables) else "gauss-seidel"
    full = [
        mp.mpf(load) ** room / sum(mp.mpf(load) ** n for n in range(room + 1))
        for room, load in zip(rooms, loads, strict=True)
    ]
    condition = " and ".join(f"n{k} == {room}" for k, room in enumerate(rooms))
    yield Question("slowest", lambda: model.solve(method=method).mean(f"n0 == {rooms[0]}"), full[0], 1e-7)
    yield Question("rarest", lambda: model.solve(method=method).mean(condition), mp.fprod(full), 1e-7)


FAMILIES = [twenty_orders, long_clock, valleys, rare_phase, general_service, joint_mode, slow_modes]


def outcomes(family, seed):
    """For each question to one model: its name, "right", "refused" or "wrong", and the details."""
    for question in family(Disguise(np.random.default_rng(seed))):
        exact = float(question.exact)
        try:
            with warnings.catch_warnings(action="error", category=mrp.MrpWarning):
                answer = question.ask()
        except (mrp.ConvergenceError, mrp.StateLimitError, mrp.MrpWarning) as refusal:
            yield question.name, "refused", str(refusal)
            continue
        value, stated = answer if isinstance(answer, tuple) else (answer, math.inf)
        allowed = min(question.relative * abs(exact) + question.absolute, stated + 1e-12 * abs(exact))
        allowed = stated + 1e-12 * abs(exact) if question.relative == math.inf else allowed
        verdict = "right" if value == exact or abs(value - exact) <= allowed else "wrong"
        yield question.name, verdict, f"{value!r} for {exact!r}, with stated error {stated:.1e}"
