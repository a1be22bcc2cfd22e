"""The Quantitative Verification Benchmark Set, against Storm. Its models are not part of this project."""

import json
import re
import statistics
import tempfile
from pathlib import Path

from benchmarks.harness import measure, row, table


def _ours(path, constants, question):
    import mrp

    return float(mrp.load(path, **constants).ask(question))


def _storm(path, constants, question):
    import stormpy

    text = path.read_text("utf-8", "replace")
    for name, value in constants.items():
        text = re.sub(rf"(const\s+\w+\s+{name})\s*;", rf"\1 = {value};", text)
    with tempfile.NamedTemporaryFile("w", suffix=".prism") as file:
        print(text, file=file, flush=True)
        program = stormpy.parse_prism_program(file.name, prism_compatibility=True)
    properties = stormpy.parse_properties(question, program)
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0], environment=stormpy.Environment())
    return result.get_value(model.initial_states[0]), model.nr_states


def race(folder):
    """Each workload of the folder's race.json, from file to answer, against Storm's fast mode."""
    table(
        "workload",
        "property",
        "states",
        "mrp s",
        "mrp, first run s",
        "Storm s",
        "ratio",
        "relative difference",
    )
    ratios, firsts = [], []
    for workload in json.loads(Path(folder, "race.json").read_text()):
        job = Path(folder, workload["model"]), workload["set"], workload["property"]
        ours, theirs = (
            measure(_ours, *job, imports=["mrp.io.prism.models", "mrp.io.prism.properties", "numba"]),
            measure(_storm, *job, imports=["stormpy"]),
        )
        (value, states), sizes = theirs.value, (f"{name}={size}" for name, size in job[1].items())
        ratios.append(theirs.seconds / ours.seconds)
        firsts.append(theirs.first / ours.first)
        name = ", ".join([job[0].stem, *sizes])
        times = ours.seconds, ours.first, theirs.seconds, ratios[-1]
        row(name, f"`{job[2]}`", states, *times, abs(value / ours.value - 1))
    means = map(statistics.geometric_mean, (ratios, firsts))
    print("\nGeometric mean of the ratios: {:.1f}; of first runs: {:.1f}".format(*means))
