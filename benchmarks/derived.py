"""Solutions that are derived from a structure, at sizes that no chain reaches."""

import collections
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import measure, row, table

_STRUCTURED_MODELS = 20  # of each family


def _ring(queues, service):
    """Exhaustive polling at load 0.95, with unequal rates, fixed walks and a line for each queue."""
    import numpy as np

    import mrp

    shares = np.random.default_rng(0).uniform(0.5, 1.5, queues)
    rates = 0.95 * shares / shares.sum()
    model = mrp.Model(
        parameters={"N": queues, "lam": rates, "service": service},
        variables={"n": {"size": "N"}, "at": {"max": "N - 1"}, "walking": {"max": 1}},
        events={
            "arrival": {"each": "i in range(N)", "rate": "lam[i]", "then": "n[i] += 1"},
            "serve": {"when": "not walking and n[at] > 0", "after": "service", "then": "n[at] -= 1"},
            "leave": {"when": "not walking and n[at] == 0", "weight": 1, "then": "walking = 1"},
            "reach": {
                "when": "walking",
                "after": "deterministic(0.5)",
                "then": "walking = 0; at = (at + 1) % N",
            },
        },
        lines={
            f"q{i}": {"count": f"n[{i}]", "serving": f"n[{i}] > 0 and at == {i} and not walking"}
            for i in range(queues)
        },
    )
    return model, rates


def _mean_waits(queues):
    """The relative gap in the pseudo-conservation law (Boxma and Groenendijk, 1987)."""
    model, rates = _ring(queues, "deterministic(1)")
    waits, load, walk = model.ask([f"mean(wait(q{i}))" for i in range(queues)]), rates.sum(), queues / 2
    law = (load**2 + walk * (load**2 - rates @ rates)) / (2 * (1 - load)) + load * walk / 2
    return abs(rates @ waits.to_numpy() / law - 1)


def _percentile(queues, service):
    answer = _ring(queues, service)[0].ask("quantile(wait(q0), 0.95)")
    return answer.error / answer


def _closed(stations, users):
    """Users think, and then visit stations of one to three servers. The relative gap in their total."""
    import numpy as np

    import mrp

    speed = "min(n[i], 1 + i % 3) / (1 + i % 3) / time[i]"
    model = mrp.Model(
        parameters={"time": np.random.default_rng(0).uniform(0.005, 0.01, stations)},
        variables={"thinking": {"max": users, "start": users}, "n": {"size": stations, "max": users}},
        events={
            "submit": {"rate": "thinking / 100", "then": "thinking -= 1; n[0] += 1"},
            "move": {
                "each": f"i in range({stations - 1})",
                "rate": speed,
                "then": "n[i] -= 1; n[i + 1] += 1",
            },
            "done": {"each": f"i in [{stations - 1}]", "rate": speed, "then": "n[i] -= 1; thinking += 1"},
        },
    )
    return abs(model.solve().measures.sum() / users - 1)


def _classes(stations, jobs):
    """Three classes go round stations with processor sharing. The relative gap in their total."""
    import numpy as np

    import mrp

    random = np.random.default_rng(0)
    model = mrp.Model(
        parameters={f"time_{c}": random.uniform(0.1, 0.4, stations) for c in "abc"},
        variables={c: {"size": stations, "max": jobs, "start": jobs // stations} for c in "abc"},
        events={
            f"move_{c}": {
                "each": f"i in range({stations})",
                "when": f"{c}[i] > 0",
                "rate": f"{c}[i] / (a[i] + b[i] + c[i]) / time_{c}[i]",
                "then": f"{c}[i] -= 1; {c}[(i + 1) % {stations}] += 1",
            }
            for c in "abc"
        },
    )
    return abs(model.solve().measures.sum() / (3 * jobs) - 1)


def structures():
    """From a declaration to its answers, with recognition included."""
    table("question", "seconds", "MB", "relative gap or error")
    jobs = [("all mean waits of 100 queues", _mean_waits, (100,), (5,))]
    for service in ("deterministic(1)", "erlang(2, 1)", "lognormal(1, 1.5)"):
        jobs.append((f"a percentile among 10, `{service}`", _percentile, (10, service), (2, service)))
    jobs.append(("50 stations, 10,000 users", _closed, (50, 10_000), (8, 100)))
    jobs.append(("10 stations, three classes of 30", _classes, (10, 30), (5, 10)))
    for name, job, arguments, warm in jobs:
        result = measure(job, *arguments, warm=warm)
        row(name, result.seconds, result.megabytes, float(result.value))


def _checks(name, seed):
    from tests.trust import structured

    return list(structured.outcomes(getattr(structured, name), seed))


def structured_models():
    """Generated models of each family, and near misses, against a chain and the simulator."""
    routes = "recognition", "chain", "simulator"
    table("family", "models", *routes, "refused", "wrong")
    with ProcessPoolExecutor() as pool:
        for name in ("polling", "priorities", "linear", "networks"):
            found = [
                each
                for some in pool.map(_checks, [name] * _STRUCTURED_MODELS, range(_STRUCTURED_MODELS))
                for each in some
            ]
            counts = collections.Counter(
                each.route if each.verdict == "right" else each.verdict for each in found
            )
            row(name, _STRUCTURED_MODELS, *(counts[word] for word in (*routes, "refused", "wrong")))
