"""How far the catalogue's formulas and chains go."""

from benchmarks.harness import measure, row, table


def _polling(queues, load, discipline="exhaustive"):
    from chains import CooperMurray

    rates = [2 * load * (i + 1) / (queues * (queues + 1)) for i in range(queues)]
    return CooperMurray(rates, f"[erlang(k=2, mean=1)] * {queues}", discipline)


def _formulas(queues):
    """P(0), and by how much the waits miss the conservation law."""
    system = _polling(queues, 0.95)
    return system.empty, abs(float(system.mean_waits() @ system.arrival_rates) / (0.95**2 * 1.5 / 0.1) - 1)


def _chain(queues, cap):
    system = _polling(queues, 0.5)
    solution = system.solve(truncate={"sum(n) + batch": cap})
    return solution.size, abs(solution.mean("sum(n) == 0", at="switch") - system.empty)


def polling():
    """Cooper and Murray's formulas at load 0.95, and their truncated chain at load 0.5."""
    table("queues", "P(0) and all mean waits, s", "P(0)", "relative gap in the conservation law")
    for queues in (10, 30, 100):
        found = measure(_formulas, queues, warm=(2,))
        row(queues, found.seconds, *found.value)
    table("queues", "cap on customers", "states", "seconds", "MB", "error in P(0)")
    for queues, cap in ((3, 250), (4, 80), (5, 42)):
        found = measure(_chain, queues, cap, warm=(3, 40), repeats=1)
        row(queues, cap, found.value[0], found.seconds, found.megabytes, found.value[1])


def _loop(queues):
    from chains import WuChen

    return WuChen(queues, arrival_rate=0.25 / queues)


def _approximate(queues):
    loop = _loop(queues)
    return loop.mean_response, loop.mean_busy_cycle


def _exact(queues):
    return _loop(queues).compare().rows.loc["mean_response", ["chain", "reference"]].tolist()


def wu_chen():
    """Wu and Chen's approximate chain, and the whole comparison with the exact loop."""
    table("queues", "approximate chain, s", "MB", "mean response")
    for queues in (10, 30, 100):
        found = measure(_approximate, queues, warm=(3,))
        row(queues, found.seconds, found.megabytes, found.value[0])
    table("queues", "exact loop, s", "MB", "mean response", "approximation's relative error")
    for queues in (8, 10, 12, 14):
        found = measure(_exact, queues, warm=(3,), repeats=1)
        approximate, exact = found.value
        row(queues, found.seconds, found.megabytes, exact, abs(approximate / exact - 1))
