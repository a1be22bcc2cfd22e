"""The loop itself, on 2^N patterns of non-empty queues, which the paper could only simulate."""

from collections.abc import Mapping

import numpy as np

import mrp


def declare(parameters: Mapping[str, object]) -> mrp.Model:
    """Declare the exact loop. Queues are counted from the server, which stands at full[0]."""
    return mrp.Model(
        name="Wu and Chen's loop, exactly",
        parameters=parameters,
        variables={"serving": mrp.Variable(max=1), "full": mrp.Variable(size="queues", max=1)},
        events={
            "arrival": mrp.Event(
                each="i in range(queues)", when="not full[i]", rate="arrival_rate", then="full[i] = 1"
            ),
            "walk": mrp.Event(
                when="not serving",
                after="deterministic(walk_time)",
                then="full = [full[(i + 1) % queues] for i in range(queues)]; serving = full[0]",
            ),
            "quantum": mrp.Event(
                when="serving",
                after="deterministic(service_time)",
                then="serving = 0",
                outcomes=[
                    mrp.Outcome("1 / mean_length", then="full[0] = 0"),
                    mrp.Outcome("1 - 1 / mean_length"),
                ],
            ),
        },
        measures={"messages": "sum(full)", "utilization": "serving"},
    )


def averages(
    solution: mrp.Solution, queues: int, arrival_rate: float, service_time: float
) -> dict[str, float]:
    """The rows of the comparison that follow from means and throughputs, solved or simulated."""
    messages = solution.mean("messages")
    return {
        **{f"p[{i}]": solution.mean(f"sum(full) == {i}", at="quantum") for i in range(queues + 1)},
        "mean_response": messages / (arrival_rate * (queues - messages)),  # Little's law
        "mean_walk": 1 / solution.throughput("quantum") - service_time,
        "mean_cycle": queues / solution.throughput("walk"),
        "utilization": solution.mean("utilization"),
    }


def paths(model: mrp.Model, solution: mrp.Solution) -> dict[str, float]:
    """The laws of the walk and of the cycle, by following the embedded chain from the end of a quantum."""
    queues, process = model.parameters["queues"], model.embed(["walk", "quantum"])
    states, onward = process.states, process.P.T.tocsr()
    serving, still_full = states["serving"].to_numpy() == 1, states["full[0]"].to_numpy() == 1
    start = solution.distribution(at="quantum").reindex(process.chain.states, fill_value=0).to_numpy()
    walk, serve = onward[:, ~serving], onward[:, serving][~serving]
    rows = {}
    walking = start[~serving]
    for steps in range(1, queues + 1):
        arrived = walk @ walking
        rows[f"w[{steps}]"] = arrived[serving].sum()
        walking = arrived[~serving]
    if not (cycle := (start * still_full)[~serving, None]).any():
        return rows
    for _ in range(queues):  # a column for each number of services so far
        arrived = walk @ cycle
        cycle = np.pad(arrived[~serving], ((0, 0), (0, 1))) + np.pad(
            serve @ arrived[serving], ((0, 0), (1, 0))
        )
    counts = cycle.sum(axis=0) / (start @ still_full)
    length = (
        queues * model.parameters["walk_time"]
        + counts @ np.arange(queues + 1) * model.parameters["service_time"]
    )
    return rows | {f"c1[{j}]": chance for j, chance in enumerate(counts)} | {"mean_busy_cycle": length}
