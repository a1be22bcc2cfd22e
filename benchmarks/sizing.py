"""A call centre's day, and the response time through services in a row, beside code written for each."""

import math

from benchmarks.harness import measure, row, table

_TARGET, _MU = 20 / 3600, 12.0  # hours; calls that an agent ends in an hour


def _day(peak):
    """The offered load and the agents in each half hour."""
    loads = [peak * (1 + 8 * math.sin(math.pi * (k + 0.5) / 48) ** 2) / 9 for k in range(48)]
    return loads, [math.ceil(load + 1.42 * math.sqrt(load)) for load in loads]


def _declared(peak, patience=None):
    import mrp

    (loads, staff), starts = _day(peak), [k / 2 for k in range(48)]
    events = {
        "call": mrp.Event(rate=f"{_MU} * schedule({starts}, {loads})", then="n += 1"),
        "finish": mrp.Event(rate=f"{_MU} * min(n, agents)", then="n -= 1"),
    }
    if patience:
        events["quit"] = mrp.Event(rate=f"max(n - agents, 0) / {patience}", then="n -= 1")
    centre = mrp.Model(
        parameters={"agents": f"schedule({starts}, {staff})"},
        variables={"n": mrp.Variable()},
        events=events,
        lines={"queue": mrp.Line(count="n", serving="min(n, agents)", abandon=["quit"] * bool(patience))},
    )
    return centre.ask(f"cdf(wait(queue, t={[start + 0.25 for start in starts]}), {_TARGET})").tolist()


def _by_hand(peak):
    """It is told a cap that is large enough, and that no wait within the target spans a change of shift."""
    import numpy as np
    from scipy import sparse, stats
    from scipy.sparse.linalg import expm_multiply

    loads, staff = _day(peak)
    n = np.arange(max(staff) + 220)
    x, levels = 1.0 * (n == 0), []
    for load, agents in zip(loads, staff, strict=True):
        up, down = _MU * load * (n < n[-1]), _MU * np.minimum(n, agents)
        quarter = sparse.diags_array([up[:-1], -up - down, down[1:]], offsets=[-1, 0, 1], format="csr") / 4
        x = expm_multiply(quarter, x)
        levels.append(float(x @ stats.poisson.sf(n - agents, _MU * agents * _TARGET)))
        x = expm_multiply(quarter, x)
    return levels


def service_levels():
    """The chance of an answer within 20 seconds, in the middle of each half hour of a day."""
    ours, theirs = (measure(job, 180, warm=(60,)) for job in (_declared, _by_hand))
    difference = max(abs(a - b) for a, b in zip(ours.value, theirs.value, strict=True))
    table("method", "most agents", "s", "times the loop", "largest difference")
    agents = max(_day(180)[1])
    row("a loop over expm_multiply", agents, theirs.seconds, 1, "")
    row("mrp", agents, ours.seconds, ours.seconds / theirs.seconds, f"{difference:.0e}")
    impatient = measure(_declared, 180, 0.05, warm=(60, 0.05), repeats=1)
    row("mrp, with callers who hang up", agents, impatient.seconds, "", "")


def _percentile(count):
    import mrp

    events = {"request": mrp.Event(rate=60, then="n[0] += 1")}
    for k in range(count):
        onward = f"; n[{k + 1}] += 1" * (k + 1 < count)
        events[f"serve{k}"] = mrp.Event(when=f"n[{k}] > 0", rate=100, then=f"n[{k}] -= 1{onward}")
    lines = {f"service{k}": mrp.Line(count=f"n[{k}]", serving=f"min(n[{k}], 1)") for k in range(count)}
    model = mrp.Model(
        variables={"n": mrp.Variable(size=count)},
        events=events,
        lines=lines,
        routes={"whole": mrp.Route(lines=list(lines))},
    )
    return float(model.ask("quantile(response(whole), 0.99)"))


def routes():
    """The 99th percentile through equal M/M/1 queues in a row, against the Erlang law's."""
    from scipy import stats

    table("services", "s", "relative error")
    for count in (3, 10, 30):
        found = measure(_percentile, count, warm=(2,))
        row(count, found.seconds, f"{abs(found.value / stats.gamma.ppf(0.99, count, scale=1 / 40) - 1):.0e}")
