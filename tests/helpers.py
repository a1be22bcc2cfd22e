"""Short ways to write the models and the exact answers that many tests need."""

import json
from fractions import Fraction
from pathlib import Path

import mrp
from mrp import Event, Variable

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "tests" / "data" / "models"


def cases(name):
    return json.loads((ROOT / "tests" / "data" / "reference" / f"{name}.json").read_text())


def model(variables, *events, **tables):
    """Variables as "n m" or a dict. Events are named e0, e1, ..."""
    if isinstance(variables, str):
        variables = {name: Variable() for name in variables.split()}
    return mrp.Model(variables=variables, events={f"e{k}": event for k, event in enumerate(events)}, **tables)


def rate(value, then, when=True, **more):
    return Event(rate=value, then=then, when=when, **more)


def after(law, then, when=True, **more):
    return Event(after=law, then=then, when=when, **more)


def step(chance, then, when=True, **more):
    return Event(probability=chance, then=then, when=when, **more)


def now(then, when, weight=1, **more):
    return Event(weight=weight, then=then, when=when, **more)


def birth_death(up, down, **tables):
    return model("n", rate(up, "n += 1"), rate(down, "n -= 1", "n > 0"), **tables)


def mg1(lam, service, **tables):
    return model("n", rate(lam, "n += 1"), after(service, "n -= 1", "n > 0"), **tables)


def gim1(gap, mu, **tables):
    return model("n", after(gap, "n += 1"), rate(mu, "n -= 1", "n > 0"), **tables)


def solve_exactly(rows, right):
    """x with rows @ x = right, in fractions."""
    table = [[*map(Fraction, row), Fraction(b)] for row, b in zip(rows, right, strict=True)]
    for k in range(len(table)):
        pivot = next(i for i in range(k, len(table)) if table[i][k])
        table[k], table[pivot] = table[pivot], table[k]
        table[k] = [x / table[k][k] for x in table[k]]
        table = [
            row if i == k else [x - row[k] * y for x, y in zip(row, table[k], strict=True)]
            for i, row in enumerate(table)
        ]
    return [row[-1] for row in table]


def exact_generator(rates):
    rates = [[Fraction(x) * (i != j) for j, x in enumerate(row)] for i, row in enumerate(rates)]
    return [[x - sum(row) * (i == j) for j, x in enumerate(row)] for i, row in enumerate(rates)]


def exact_stationary(rates):
    columns = [list(column) for column in zip(*exact_generator(rates), strict=True)]
    return [float(x) for x in solve_exactly([*columns[1:], [1] * len(rates)], [0] * (len(rates) - 1) + [1])]


def combined(name, **parameters):
    """One of the small models in which several features meet."""
    return mrp.load(ROOT / "tests" / "data" / "combined" / f"{name}.toml", **parameters)


def covers(answer, exact, most):
    """Whether an answer's stated error covers its true one, and is no larger than the `most`."""
    return abs(answer - exact) <= answer.error + 1e-14 * abs(exact) and answer.error <= most


def branching(name, **parameters):
    """One of the polling systems, priority queues, populations and closed networks."""
    return mrp.load(ROOT / "tests" / "data" / "branching" / f"{name}.toml", **parameters)
