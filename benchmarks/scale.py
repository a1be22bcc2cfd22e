"""How time and memory grow, and where the time goes."""

import cProfile
import pstats
from pathlib import Path

from benchmarks.harness import MODELS, measure, row, solve, table
from benchmarks.peers import WORKLOADS

TWO_STAGE = MODELS / "two_stage.toml"
HEAVY = {"lam": 0.55, "mu": 0.4}


def _two_stage(cap, service):
    return solve(TWO_STAGE, HEAVY | {"service": service}, {"q1": cap, "q2": cap})


def clock():
    """A general clock against an exponential one, on two_stage.toml cut at 700 by 700."""
    table("service", "states", "seconds", "MB", "error in the mean of q1", "method")
    times = []
    for service, known in (("exponential(mean=1)", 11.0), ("deterministic(1)", 6.51299886)):
        found = measure(_two_stage, 700, service, warm=(200, service))
        value, states, method = found.value
        times.append(found.seconds)
        row(service, states, found.seconds, found.megabytes, abs(value - known), method)
    print(f"\nRatio: {times[1] / times[0]:.2f}")


def _jackson(room):
    return solve(MODELS / "jackson.toml", {"room": room})


def growth():
    """Ten times the states, with rates and with a general clock."""
    table("model", "states", "seconds", "MB", "growth in time")
    for name, job, sizes, more in (
        ("jackson", _jackson, (315, 999), ()),
        ("two_stage", _two_stage, (223, 706), ("deterministic(1)",)),
    ):
        small, large = (measure(job, size, *more, warm=(200, *more)) for size in sizes)
        row(name, small.value[1], small.seconds, small.megabytes, "")
        row(name, large.value[1], large.seconds, large.megabytes, large.seconds / small.seconds)


def largest():
    """kanban.toml with six cards."""
    file = MODELS / "kanban.toml"
    found = measure(solve, file, {"cards": 6}, warm=(file, {"cards": 3}), repeats=1)
    value, states, method = found.value
    table("states", "seconds", "MB", "throughput", "method")
    row(states, found.seconds, found.megabytes, f"{value:.9f}", method)


def _shares(file, parameters):
    profile = cProfile.Profile()
    method = profile.runcall(solve, file, parameters)[2]
    spent = {
        (Path(path).stem, name): times[3] for (path, _, name), times in pstats.Stats(profile).stats.items()
    }
    total = spent["harness", "solve"]
    exploring, solving = spent["explore", "explore"] / total, spent["linear", "stationary"] / total
    return *(f"{share:.0%}" for share in (exploring, solving, 1 - exploring - solving)), method


def profile():
    """Where each workload's time goes."""
    table("workload", "exploring", "solving", "matrix, classes, measure", "method")
    for file, parameter, small, size, _ in WORKLOADS:
        row(
            f"{file.stem}, {parameter}={size}",
            *measure(_shares, file, {parameter: size}, warm=(file, {parameter: small}), repeats=1).value,
        )


def _queue(up, down, after=None):
    import mrp

    departure = {"after": after} if after else {"rate": down}
    events = {"in": {"rate": up, "then": "n += 1"}, "out": {"when": "n > 0", "then": "n -= 1", **departure}}
    return mrp.Model(variables={"n": {}}, events=events)


def _tandem(*loads):
    import mrp

    events = {"in": {"rate": 1, "then": "n[0] += 1"}}
    for i, load in enumerate(loads):
        onward = f"; n[{i + 1}] += 1" if i + 1 < len(loads) else ""
        events[f"out{i}"] = {"when": f"n[{i}] > 0", "rate": 1 / load, "then": f"n[{i}] -= 1{onward}"}
    return mrp.Model(variables={"n": {"size": len(loads)}}, events=events, measures={"total": "sum(n)"})


def _two_stage_model(service):
    import mrp

    return mrp.load(TWO_STAGE, **HEAVY, service=service)


def _checked(make, arguments, truncate):
    model = make(*arguments)
    assert model.stability.verdict != "unstable"  # the verdict is kept, so neither side pays for it
    return model, truncate


def _grown(model, truncate):
    solution = model.solve(truncate=truncate, prove=False, max_states=4_000_000)  # neither proved nor derived
    return solution.size, dict(solution.truncation.bounds)


def truncation():
    """Automatic truncation against one solve at the final size, after the stability check."""
    table("model", "final states", "automatic s", "one solve s", "ratio")
    for name, *model in (
        ("M/M/1 at load 0.999", _queue, (0.999, 1)),
        ("M/D/1 at load 0.999", _queue, (0.999, None, "deterministic(1)")),
        ("M/M/infinity at load 5,000", _queue, (5000, "n")),
        ("M/G/1, lognormal with cv 1.5", _queue, (0.7, None, "lognormal(1, 1.5)")),
        ("two queues at 0.95 and 0.9", _tandem, (0.95, 0.9)),
        ("three queues at 0.2, 0.6 and 0.3", _tandem, (0.2, 0.6, 0.3)),
        ("three queues at 0.7", _tandem, (0.7, 0.7, 0.7)),
        ("two_stage, exponential", _two_stage_model, ("exponential(mean=1)",)),
        ("two_stage, deterministic", _two_stage_model, ("deterministic(1)",)),
    ):
        automatic = measure(_grown, *model, None, warm=(*model, None), prepare=_checked)
        states, bounds = automatic.value
        once = measure(_grown, *model, bounds, warm=(*model, bounds), prepare=_checked)
        row(name, states, automatic.seconds, once.seconds, automatic.seconds / once.seconds)


def _plant(machines, repair):
    """Machines that wear out in two stages, and strain their neighbours. Each has two parameters."""
    import mrp

    parameters, events = {}, {}
    for i in range(machines):
        parameters |= {f"wear{i}": 0.1 + 0.01 * i, f"mend{i}": 1 + 0.1 * i}
        events[f"worn{i}"] = {
            "when": f"x[{i}] < 2",
            "rate": f"wear{i} * (1 + x[{i - 1}])",
            "then": f"x[{i}] += 1",
        }
        timing = {"after": f"{repair}(1 / mend{i})"} if repair and not i else {"rate": f"mend{i}"}
        events[f"mended{i}"] = {"when": f"x[{i}] > 0", "then": f"x[{i}] -= 1", **timing}
    variables = {"x": {"size": machines, "max": 2}}
    return mrp.Model(parameters=parameters, variables=variables, events=events, measures={"worn": "sum(x)"})


def _solved(*plant):
    return _plant(*plant).solve().size


def _differentiated(*plant):
    return len(_plant(*plant).sensitivities("worn"))


def sensitivities():
    """Every derivative of one mean, against one solve."""
    table("repair of one machine", "states", "parameters", "solve s", "sensitivities s", "ratio")
    for repair in ("", "deterministic"):
        once, every = (measure(job, 10, repair, warm=(9, repair)) for job in (_solved, _differentiated))
        times = once.seconds, every.seconds, every.seconds / once.seconds
        row(repair or "exponential", once.value, every.value, *times)
