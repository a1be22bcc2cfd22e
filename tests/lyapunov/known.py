"""Generated models whose stability, and often whose mean, is known in closed form.

A family takes a random generator and a load, and gives a model with a measure `m`, and its mean or None.
"""

import math

import numpy as np

from mrp import Outcome, Variable
from mrp.model import compiled_of
from tests.helpers import after, model, now, rate, step


def law(random, mean):
    """A law with this mean, and its second moment."""
    shape = round(random.uniform(0.5, 5), 2)
    text, second = [
        (f"exponential(mean={mean})", 2),
        (f"deterministic({mean})", 1),
        (f"gamma({shape}, {mean})", 1 + 1 / shape),
        (f"uniform(0, {2 * mean})", 4 / 3),
        (f"lognormal({mean}, 0.5)", 1.25),
    ][random.integers(5)]
    return text, second * mean**2


def erlang_c_mean(offered, servers):
    last = offered**servers / math.factorial(servers) / (1 - offered / servers)
    waits = last / (last + sum(offered**k / math.factorial(k) for k in range(servers)))
    return offered + waits * offered / (servers - offered)


def jackson(random, load, several=False, general=False):
    size, unit = int(random.choice([2, 2, 3, 4, 5, 6, 8])), 10.0 ** random.integers(-4, 5)
    route = random.random((size, size)) * (random.random((size, size)) < 0.7)
    route *= random.uniform(0.2, 0.9, (size, 1)) / (route.sum(axis=1, keepdims=True) + 1e-9)
    arrivals = random.uniform(0.1, 1, size) * unit
    flows, loads = (
        np.linalg.solve(np.eye(size) - route.T, arrivals),
        random.uniform(0.2, 0.9, size) * min(load, 1),
    )
    loads[random.integers(size)] = load
    servers = random.integers(1, 6, size) if several else np.ones(size, dtype=int)
    events = []
    for i, speed in enumerate(flows / loads / servers):
        outcomes = [Outcome(chance, f"n[{j}] += 1") for j, chance in enumerate(route[i]) if chance]
        how = {
            "then": f"n[{i}] -= 1",
            "when": f"n[{i}] > 0",
            "outcomes": [*outcomes, Outcome(1 - route[i].sum())],
        }
        is_general = general and i == 0
        service = (
            after(law(random, 1 / speed)[0], **how)
            if is_general
            else rate(f"{speed} * min(n[{i}], {servers[i]})", **how)
        )
        events += [rate(arrivals[i], f"n[{i}] += 1"), service]
    mean = (
        sum(map(erlang_c_mean, loads * servers, servers)) if load < 1 and size <= 2 and not general else None
    )
    return model({"n": Variable(size=size)}, *events, measures={"m": "sum(n)"}), mean


def several_servers(random, load):
    return jackson(random, load, several=True)


def one_general_station(random, load):
    return jackson(random, load, general=True)


def birth_death(random, load):
    servers, power, level = (int(random.integers(1, top)) for top in (30, 4, 40))
    rush, kind = random.uniform(0.3, 1.2), random.integers(2)
    up, down = f"{servers} * ({rush} if n < {level} else {load})", f"min(n, {servers})"
    events = [
        (rate, step)[kind](f"{each} / {3 * servers}", then)
        for each, then in ((up, "n += 1"), (down, "n -= 1"))
    ]
    n = np.arange(20_000.0)
    logs = np.cumsum(np.log(servers * np.where(n < level, rush, load) / np.minimum(n + 1, servers)))
    weights = np.exp(np.append(0, logs[:-1]) - max(logs.max(), 0))
    return model("n", *events, measures={"m": f"n ** {power}"}), weights @ n**power / weights.sum()


def mg1(random, load):
    """With batches, and a setup time. By Fuhrmann and Cooper's decomposition, and Little's law."""
    batch, (service, second) = int(random.integers(1, 4)), law(random, 1.0)
    setup, lam = float(random.choice([0, 2.5])), load / batch
    events = [rate(lam, f"n += {batch}"), after(service, "n -= 1; on = n > 0", "on")]
    events.append(after(f"deterministic({setup})", "on = 1", "n > 0 and not on"))
    wait = (load * second + batch - 1) / (2 * (1 - load)) + (2 * setup + lam * setup**2) / (
        2 + 2 * lam * setup
    )
    return model({"n": Variable(), "on": Variable(max=1)}, *events, measures={"m": "n"}), load * (wait + 1)


def priorities(random, load):
    """Two classes, with no interruption. By Cobham's formula."""
    share, means = random.uniform(0.2, 0.8), [1.0, round(random.uniform(0.3, 2), 2)]
    rates, laws = [share * load, (1 - share) * load / means[1]], [law(random, mean) for mean in means]
    events = [now("at = 0 if n[0] else 1", "at == 2 and sum(n) > 0")]
    for i in range(2):
        events += [rate(rates[i], f"n[{i}] += 1"), after(laws[i][0], f"n[{i}] -= 1; at = 2", f"at == {i}")]
    wait = (
        sum(lam * second for lam, (_, second) in zip(rates, laws, strict=True))
        / 2
        / (1 - rates[0])
        / (1 - load)
    )
    variables = {"n": Variable(size=2), "at": Variable(max=2, start=2)}
    return model(variables, *events, measures={"m": "n[1]"}), rates[1] * (wait + means[1])


def shortest(random, load):
    speeds = random.uniform(0.3, 2, random.integers(2, 5)).round(2).tolist()
    each, ties = f"i in range({len(speeds)})", "sum(x == min(n) for x in n)"
    joins = rate(f"{load * sum(speeds)} / {ties}", "n[i] += 1", "n[i] == min(n)", each=each)
    leaves = rate(f"{speeds}[i]", "n[i] -= 1", "n[i] > 0", each=each)
    return model({"n": Variable(size=len(speeds))}, joins, leaves), None


def longest(random, load):
    """With equal service rates, the total is that of M/M/1."""
    size = int(random.integers(2, 5))
    rates, each = (load * random.dirichlet(np.full(size, 3))).tolist(), f"i in range({size})"
    first = "n[i] > 0 and n[i] == max(n) and all(n[j] < n[i] for j in range(i))"
    events = rate(f"{rates}[i]", "n[i] += 1", each=each), rate(1, "n[i] -= 1", first, each=each)
    mean = load / (1 - load) if size == 2 else None
    return model({"n": Variable(size=size)}, *events, measures={"m": "sum(n)"}), mean


def polling(random, load):
    """Exhaustive, or gated with the customers before the gate counted apart, or twice."""
    size, kind = int(random.integers(2, 6)), random.integers(3)
    means = random.uniform(0.3, 2, size).round(2)
    rates = (load * random.dirichlet(np.full(size, 3)) / means).tolist()
    services, walks = (f"[{', '.join(law(random, m)[0] for m in each)}][at]" for each in (means, 3 / means))
    left, opens, serves = [
        ("n[at]", "", "n[at] -= 1"),
        ("gate", "gate = n[at]; n[at] = 0", "gate -= 1"),
        ("gate", "gate = n[at]", "gate -= 1; n[at] -= 1"),
    ][kind]
    variables = {"n": Variable(size=size), "at": Variable(max=size - 1), "walking": Variable(max=1, start=1)}
    events = [
        rate(f"{rates}[i]", "n[i] += 1", each=f"i in range({size})"),
        after(services, serves, f"not walking and {left} > 0"),
        now("walking = 1", f"not walking and {left} == 0"),
        after(walks, f"walking = 0; at = (at + 1) % {size}; {opens}", "walking"),
    ]
    return model(variables | ({"gate": Variable()} if kind else {}), *events), None


def virtual_station(random, load):
    """Rybko and Stolyar's network. Both stations have load below 1, but b and d are never served together."""
    share = random.uniform(0.4, 0.6)
    events = [rate(1, "a += 1"), rate(20, "a -= 1; b += 1", "a > 0 and d == 0")]
    events += [rate(1, "c += 1"), rate(20, "c -= 1; d += 1", "c > 0 and b == 0")]
    events += [rate(1 / (load * share), "b -= 1", "b > 0"), rate(1 / (load * (1 - share)), "d -= 1", "d > 0")]
    return model("a b c d", *events), None


FAMILIES = [
    *(jackson, several_servers, one_general_station, birth_death, mg1, priorities),
    *(shortest, longest, polling, virtual_station),
]
LOADS = [0.99, 1.01, 0.5, 0.9, 1.001, 0.8]


def outcome(family, seed):
    """The verdict is "right", "undecided" or "wrong", and the error "bounded", "estimated" or "missed"."""
    load = LOADS[seed % len(LOADS)]
    declared, mean = family(np.random.default_rng(seed), load)
    verdict = declared.stability.verdict
    verdict = (
        verdict if verdict == "undecided" else "right" if (verdict == "stable") == (load < 1) else "wrong"
    )
    if mean is None or load > (0.9 if len(compiled_of(declared).program.unbounded) > 1 else 1):
        return verdict, None
    solution = declared.solve([1e-3, 1e-6, 1e-9][seed // len(LOADS) % 3])
    if not solution.truncation.is_proved:
        return verdict, "estimated"
    return verdict, "bounded" if abs(solution.measures["m"] - mean) <= solution.truncation.error[
        "m"
    ] else "missed"
