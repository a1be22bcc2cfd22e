"""Random models in each family that has a derived solution, spelt in many ways, and near misses of them.

A derived answer must agree with the truncated chain, where one is small enough, and with the simulator. A
near miss must be turned down.
"""

import time
from typing import NamedTuple

import numpy as np

import mrp
from mrp.engines.derived.regime import NotDerived
from mrp.engines.solution import steady_state_of
from mrp.model import compiled_of
from mrp.queries.parser import QuestionParser
from mrp.queries.types import DistributionValue
from tests.trust.ordinary import Dice, Outcome, compared, simulated

_CUT = 2e-5  # the most that the truncations here take from a third moment


class Case(NamedTuple):
    """A model, the `method` that must be derived for it if any, and what to ask about."""

    tables: dict
    method: str | None
    counts: list
    events: list


def _law(d, mean):
    return d.pick(
        f"exponential(mean={mean})",
        f"deterministic({mean})",
        f"erlang(2, {mean})",
        f"uniform({mean / 2}, {mean * 1.5})",
        f"gamma(0.8, {mean})",
        f"lognormal({mean}, 0.3)",
    )


def _traffic(d, size):
    """The parameters, the arrivals, and the outcomes of a service at queue i."""
    parameters = {
        "N": size,
        "lam": [d.number(0.05, 0.12) for _ in range(size)],
        "service": [_law(d, d.number(0.4, 1.0)) for _ in range(size)],
        "walk": [_law(d, d.number(0.1, 0.6)) for _ in range(size)],
    }
    batch = d.pick(
        "1",
        "1",
        "1",
        "choice([1, 2], [0.8, 0.2])",
        "geometric(1.1)",
        "poisson(0.5)",
        "1; n[i - 1] += binomial(1, 0.2)",
    )
    outcomes = []
    if d.holds(0.4):
        onward = d.pick("n[i - 1] += 1", "n[i - 1] += 1", "n[i - 1] += binomial(2, 0.5)")
        outcomes = [{"probability": 0.25, "then": onward}, {"probability": 0.75}]
        parameters["lam"][0] *= d.pick(1, 1, 0)
    arrival = {"each": "i in range(N)", "rate": "lam[i]", "then": f"n[i] += {batch}"}
    return parameters, arrival, outcomes


def _each(when, **more):
    return {"each": "i in range(N)", "when": f"at == i and {when}", **more}


def _with_a_line(parameters, variables, events, method, count, serving):
    tables = {"parameters": parameters, "variables": variables, "events": events}
    return Case(
        tables | {"lines": {"line": {"count": count, "serving": serving}}},
        method,
        [count, "n[1]"],
        list(events),
    )


def polling(d):
    """Two or three queues with any disciplines, with walks or none, in one of five spellings."""
    size = d.pick(2, 2, 3)
    parameters, arrival, outcomes = _traffic(d, size)
    parameters["gated"] = [d.pick(0, 1) for _ in range(size)]
    variables = {"n": {"size": "N"}, "gate": {}, "at": {"max": "N - 1"}, "walking": {"max": 1, "start": 1}}
    step, count = "at = (i + 1) % N", "n[0]"
    left, serving = (
        "(gate if gated[i] else n[i])",
        "at == 0 and not walking and (gate if gated[0] else n[0]) > 0",
    )
    serve = _each(f"not walking and {left} > 0", after="service[i]", then="n[i] -= 1; gate -= gated[i]")
    leave = _each(f"not walking and {left} == 0", weight=1, then="walking = 1")
    reach = _each("walking", after="walk[i]", then=f"walking = 0; {step}; gate = n[at] * gated[at]")
    events = {"arrive": arrival, "serve": serve, "leave": leave, "reach": reach}
    match d.pick("inside", "apart", "direct", "held", "counter"):
        case "apart":
            serve["then"] = "gate -= gated[i]; n[i] -= 1 - gated[i]"
            reach["then"] += "; n[at] -= gate"
            count = "n[0] + gate * (at == 0)"
        case "direct" if not outcomes:
            serve["when"] = "at == i and not walking"
            serve["then"] += f"; walking = {left} == 0"
            reach["then"] += "; walking = n[at] == 0"
            serving = "at == 0 and not walking"
            del events["leave"]
        case "held":
            variables["busy"] = {"max": 1}
            events["begin"] = {
                **serve,
                "when": serve["when"] + " and not busy",
                "weight": 1,
                "then": serve["then"] + "; busy = 1",
            }
            del events["begin"]["after"]
            serve |= {"when": "at == i and busy", "then": "busy = 0"}
            leave["when"] += " and not busy"
            count, serving = "n[0] + busy * (at == 0)", "busy and at == 0"
        case "counter" if all(parameters["gated"]):
            variables["done"] = {}
            serve |= {"when": "at == i and not walking and done < gate", "then": "n[i] -= 1; done += 1"}
            leave |= {
                "when": "at == i and not walking and done == gate",
                "then": "walking = 1; done = 0; gate = 0",
            }
            serving = "at == 0 and not walking and done < gate"
    serve["outcomes"] = outcomes
    if "leave" in events:
        occupied = d.pick("sum(n) > 0", "any(n[j] > 0 for j in range(N))", "max(n) > 0")
        match d.pick("walks", "walks", "no walks", "patient"):
            case "no walks":
                del reach["after"]
                reach |= {"weight": 1, "when": f"at == i and walking and {occupied}"}
            case "patient":
                leave["when"] += f" and {occupied}"
    method = "polling"
    match d.pick(*[""] * 8, "limited", "buffer", "slower"):
        case "limited":
            reach["then"] += "; gate = min(gate, 1)"
            method = None if any(parameters["gated"]) else method
        case "buffer":
            arrival["when"], method = "n[i] < 4 or i == 0", None
        case "slower":
            serve["after"], method = "deterministic(0.5 + 0.5 / (1 + n[i]))", None
    return _with_a_line(parameters, variables, events, method, count, serving)


def priorities(d):
    """Two or three classes in any order, with preemption, vacations or neither."""
    size = d.pick(2, 3, 3)
    parameters, arrival, outcomes = _traffic(d, size)
    parameters["rank"] = d.random.permutation(size).tolist()
    first = "n[i] > 0 and " + d.pick(
        "sum(n[j] for j in range(N) if rank[j] < rank[i]) == 0",
        "all(n[j] == 0 for j in range(N) if rank[j] < rank[i])",
    )
    variables = {"n": {"size": "N"}, "at": {"max": "N + 1", "start": "N"}}
    serve = _each("1", after="service[i]", then="n[i] -= 1; at = N", outcomes=outcomes)
    pick = {"each": "i in range(N)", "when": f"at == N and {first}", "weight": 1, "then": "at = i"}
    events, count, serving = {"arrive": arrival, "pick": pick, "serve": serve}, "n[0]", "at == 0"
    match d.pick("plain", "held", "preemptive", "vacations"):
        case "held":
            pick["then"], serve["then"], count = "at = i; n[i] -= 1", "at = N", "n[0] + (at == 0)"
        case "preemptive" if "poisson" not in arrival["then"] and "binomial" not in arrival["then"]:
            del events["pick"], variables["at"]
            serve |= {"when": first, "then": "n[i] -= 1"}
            serving = first.replace("[i]", "[0]")
        case "vacations":
            events["rest"] = {"when": "at == N and sum(n) == 0", "weight": 1, "then": "at = N + 1"}
            events["back"] = {"when": "at == N + 1", "after": "walk[0]", "then": "at = N"}
    method = "branching process"
    if d.holds(0.15):
        arrival["when"], method = "sum(n) < 5 or i == 1", None
    return _with_a_line(parameters, variables, events, method, count, serving)


def linear(d):
    """Two kinds of individual in a switching environment, in continuous time or in generations."""
    variables = {"on": {"max": 1}, "x": {"start": d.pick(0, 2)}, "y": {}}
    burst = d.pick("1", "2", "geometric(1.3)", "poisson(0.8)")
    if d.holds(0.35):
        then = d.pick(
            "x = poisson(0.3 * x + 0.1 * y); y = binomial(y, 0.4) + binomial(x, 0.5)",
            "k = binomial(x, 0.6); x -= k; y = binomial(y + k, 0.5); k = 0",
            "[x, y] = [poisson(0.4 * y), binomial(x, 0.7)]",
        )
        outcomes = [
            {"probability": "0.3 + 0.2 * on", "then": f"on = 1 - on; x += {burst}"},
            {"probability": "0.7 - 0.2 * on"},
        ]
        variables |= {"k": {}} if "k" in then else {}
        events = {"step": {"probability": 1, "then": then, "outcomes": outcomes}}
        return Case({"variables": variables, "events": events}, "linear", ["x", "y"], ["step"])
    events = {
        "switch": {"rate": "0.7 if on else 0.4", "then": "on = 1 - on"},
        "come": {"rate": f"{d.number(0.2, 0.8)} * on + 0.1", "then": f"x += {burst}"},
        "change": {
            "when": d.pick(True, "x > 0"),
            "rate": d.pick("x", "x * (1 + on)"),
            "then": "x -= 1; y += binomial(1, 0.6)",
        },
        "divide": {"rate": f"{d.pick(0, 0.2)} * y + {d.pick(0, 0.3)} * x", "then": "y += 1"},
        "die": {"after": "exponential(mean=0.8)", "copies": "y", "then": "y -= 1"},
    }
    method = "linear"
    match d.pick(*[""] * 5, "halving", "crowding", "feedback"):
        case "halving":
            events["halve"] = {"rate": 0.3, "then": d.pick("y = binomial(y, 0.5)", "x = 0")}
        case "crowding":
            events["crowd"], method = {"rate": "0.1 * x * y", "then": "y -= 1"}, None
        case "feedback":
            events["repress"], method = {"rate": "0.2 * y * on", "then": "on = 0"}, None
    return Case(
        {"variables": variables, "events": events}, method, ["x", "y"], ["switch", "come", "change", "die"]
    )


def networks(d):
    """Two classes on three stations of any kinds. Each class is closed, open, or from a finite source."""
    kinds = [d.pick("shared", "shared", "two servers", "delay") for _ in range(3)]
    variables, events = {}, {}
    for name, sort in zip(
        "ab", (d.pick("closed", "source"), d.pick("closed", "open", "source")), strict=True
    ):
        size = d.pick(2, 3, 4)
        variables[name] = {
            "size": 3,
            "max": None if sort == "open" else size,
            "start": [size * (sort == "closed"), 0, 0],
        }
        for i, kind in enumerate(kinds):
            own, total, mean = f"{name}[{i}]", f"(a[{i}] + b[{i}])", d.number(0.2, 0.6)
            timing = {
                "shared": d.pick(
                    {"when": f"{own} > 0", "rate": f"{own} / {total} / {mean}"},
                    {"rate": f"{own} / ({mean} * max({total}, 1))"},
                ),
                "two servers": {"when": own, "rate": f"min({total}, 2) * {own} / {total} / {mean}"},
                "delay": d.pick(
                    {"rate": f"{own} / {mean}"}, {"after": f"exponential(mean={mean})", "copies": own}
                ),
            }[kind]
            onward = f"{name}[{(i + 1) % 3}] += 1" if i < 2 or sort == "closed" else ""
            outcomes = [
                {"probability": 0.8, "then": onward},
                {"probability": 0.2, "then": f"{name}[{d.pick(0, 1)}] += 1"},
            ]
            events[f"{name}{i}"] = {**timing, "then": f"{own} -= 1", "outcomes": outcomes}
        if sort != "closed":
            source = d.pick(
                {"rate": f"0.4 * ({size} - sum({name}))"}, {"when": f"sum({name}) < {size}", "rate": 0.7}
            )
            events[f"{name}_in"] = {
                **({"rate": 0.15} if sort == "open" else source),
                "then": f"{name}[0] += 1",
            }
    method = "product form"
    if d.holds(0.2):
        events["a1"]["when"], method = d.pick("a[1] > 0 and a[2] == 0", "a[1] > 0 and b[1] == 0"), None
    return Case(
        {"variables": variables, "events": events},
        method,
        ["a[1]", d.pick("b[1]", "b[0] + b[2]")],
        list(events),
    )


FAMILIES = polling, priorities, linear, networks


def questions(case, d):
    x, y = (f"({count})" for count in case.counts)
    yield from (f"mean({x})", f"mean({x} * {y})", f"mean({y} ** 3)", f"mean({x} == 0 and {y} > 0)")
    yield d.pick(f"mean({x} > 1)", f"mean({y} * ({x} == 0))", f"mean(min({x}, {y}))", f"mean(0.5 ** {y})")
    for event in d.random.permutation(case.events)[:3].tolist():
        yield f"throughput({event})"
        yield f"mean({d.pick(x, y, f'{x} ** 2', f'{y} == 1')}, {d.pick('at', 'before')}={event})"
    if "lines" in case.tables:
        yield from (
            "mean(wait(line))",
            "moment(response(line), 2)",
            "lst(wait(line), 0.7)",
            "cdf(response(line), 2.17)",
        )


def _query(model, question):
    parser = QuestionParser(compiled_of(model).program)
    parser.read(question)
    (query,) = parser.queries
    return query


def _chain(model):
    """A truncation that is far out for these light loads."""
    names = list(compiled_of(model).tables["variables"])
    caps = {"sum(n)": 24, "gate": 24, "done": 24} if "n" in names else {"x": 24, "y": 24, "sum(b)": 18}
    return steady_state_of(
        model.solve(truncate={k: v for k, v in caps.items() if k.strip("sum()") in names or k in names})
    )


def outcomes(family, seed):
    """The outcome of each check on one generated model."""
    d = Dice(seed)
    case = family(d)
    model = mrp.Model(**case.tables)
    try:
        state = steady_state_of(model.solve(method="derived"))
    except mrp.InputError as refusal:
        yield Outcome("the structure", "recognition", "wrong" if case.method else "right", str(refusal))
        return
    yield Outcome(
        "the structure", "recognition", "right" if str(case.method) in state.method else "wrong", state.method
    )
    chain = None if compiled_of(model).program.discrete else _chain(model)  # its draws take too many values
    for question in questions(case, d):
        query, began = _query(model, question), time.perf_counter()
        try:
            if isinstance(query, DistributionValue):
                law = state.regime.sojourn(query.law)
                derived = law.answers(query.functional, np.array([query.point.value]), 1e-8)[0]
            else:
                derived = state.answer(query)
        except NotDerived as refusal:
            yield Outcome(question, "derived", "refused", str(refusal))
            continue
        seconds = time.perf_counter() - began
        if chain and not isinstance(query, DistributionValue):
            value = chain.value(query)
            yield compared(question, "chain", derived, mrp.Answer(value, _CUT * max(1, abs(value))), seconds)
            continue
        for effort in (10, 200):  # a longer run settles any doubt
            outcome = compared(
                question, "simulator", derived, simulated(model, question, seed + effort, effort), seconds
            )
            if outcome.verdict == "right":
                break
        yield outcome
