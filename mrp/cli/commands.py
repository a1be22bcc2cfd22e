"""The commands check, compare, simulate, sweep, plot, export and list.

Each `run_` function prints its result and returns the exit status.
"""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING

from mrp import catalogue
from mrp.cli import inputs
from mrp.cli.output import plain, show
from mrp.display import Blocks
from mrp.engines.simulation.results import Simulation, measures_at, report_at
from mrp.engines.studies.comparison import Comparison
from mrp.engines.studies.cross_check import has_reference
from mrp.errors import ConvergenceError, InputError, MrpError, notify
from mrp.io.text import replacing, write_text
from mrp.markov.diagnostics import DiagnosedChain, cheap_diagnostics
from mrp.markov.labelled import LabelledProcess
from mrp.markov.renewal import MarkovRenewalProcess
from mrp.model import Model
from mrp.stability.boundary import NARROW
from mrp.sweeps.grid import sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure


def _diagnostic_line(name: str, figure: float | bool) -> str:
    label = {"is_reversible": "reversible", "kemeny_constant": "Kemeny constant"}.get(
        name, name.replace("_", " ")
    )
    shown = ("yes" if figure else "no") if isinstance(figure, bool) else f"{figure:.6g}"
    unit = {"entropy_rate": " (in nats)", "mixing_time": " (to within 1/4 in total variation)"}.get(name, "")
    return f"{label:<17}{shown}{unit}"


def run_check(options: Namespace) -> int:
    """Report on stability, classes and period, and with --boundary on where stability is lost."""
    subject = inputs.subject(options)
    report = (
        subject.check()
        if isinstance(subject, LabelledProcess)
        else subject.check(options.at, **inputs.size(options))
    )
    data = {key: getattr(report, key) for key in ("irreducible", "period", "lattice", "stability")}
    data |= {
        "evidence": " ".join([report.evidence, *report.notes]),
        "closed_classes": len(report.recurrent_classes),
        **report.facts,
    }
    if not report.irreducible:
        data |= {
            key: [states[:100] for states in getattr(report, key)[:100]]
            for key in ("recurrent_classes", "transient_classes")
        }
    text: list[object] = [report]
    if isinstance(subject, DiagnosedChain) and (figures := cheap_diagnostics(subject)):
        data |= figures
        text.append("\n".join(_diagnostic_line(name, figure) for name, figure in figures.items()))
    if options.boundary and not isinstance(subject, LabelledProcess):
        name, _, span = options.boundary.partition("=")
        ends = [inputs.value(end) for end in span.split(":")] if span else []
        numbers = [end for end in ends if not isinstance(end, str)]
        if len(ends) not in (0, 2) or numbers != ends:
            raise InputError(f"--boundary {options.boundary}: write NAME, or NAME=LOW:HIGH.")
        try:
            edge = subject.stability_boundary(name, *numbers)
        except ConvergenceError as band:
            if (edge := band.best) is None:
                raise
        low, high = edge - edge.error, edge + edge.error
        data |= {"boundary": {name: edge}, "bracket": {name: [low, high]}}
        if edge.error <= NARROW * abs(edge):
            text.append(f"Stability is lost at {name} = {edge:.7g}.")
        else:
            text.append(
                f"Stability is lost between {name} = {low:.7g} and {high:.7g}, where it is undecided."
            )
    show(options, data, *text)
    return int(not report.ok)


def _simulation(options: Namespace, subject: inputs.Declared) -> Simulation:
    return subject.simulate(options.events, seed=options.seed, warmup=options.warmup)


def _compared(options: Namespace, subject: inputs.Declared, size: inputs.SizeLimits) -> Comparison:
    """The model's own comparison, or its measures alone if only the simulation will stand beside them."""
    may_stand_alone = options.simulate and isinstance(subject, Model)
    if not may_stand_alone or has_reference(catalogue.compiled(subject)):
        return subject.compare(tol=options.tol, **size)
    measures = subject.solve(options.tol, **size).measures
    return Comparison.of(
        measures.to_dict(), {}, quantities=lambda view: {name: view.mean(name) for name in measures.index}
    )


def run_compare(options: Namespace) -> int:
    """Print the truncated solution beside its references. The status is 1 if they disagree."""
    subject, size = inputs.declared(options), inputs.size(options)
    try:
        result = _compared(options, subject, size)
    except MrpError as error:
        if options.json and not isinstance(error, InputError):
            show(options, {"rows": [], "agree": False, "notes": [str(error)]})
        raise
    if options.simulate:
        result = result.with_simulation(_simulation(options, subject))
    rows, steps = (
        table.reset_index(names="quantity").to_dict("records") for table in (result.rows, result.convergence)
    )
    show(options, {"rows": rows, "agree": result.agree, "convergence": steps, "notes": result.notes}, result)
    return int(not result.agree)


def run_simulate(options: Namespace) -> int:
    """Print the measures of one long simulated run, with their confidence intervals."""
    run = _simulation(options, inputs.declared(options))
    tables = {"measures": measures_at(run, options.at), "throughput": run.throughputs}
    tables |= {"results": run.results} if len(run.results) else {}
    blocks = report_at(run, options.at)
    if options.at:
        tables["interval"] = run.estimate(
            lambda view: {"mean": (law := view.interval(options.at)).mean, "second_moment": law.moment(2)}
        )
        blocks.append(
            tables["interval"][["value", "half_width"]].rename_axis(f"interval between {options.at}")
        )
    data = {key: getattr(run, key) for key in ("events", "warmup", "seed", "confidence")}
    data |= {key: table["value"] for key, table in tables.items()}
    show(
        options,
        data | {"half_width": {key: table["half_width"] for key, table in tables.items()}},
        Blocks(*blocks),
    )
    return 0


@contextlib.contextmanager
def cluster(options: Namespace) -> Iterator[Executor | None]:
    """The executor of the Dask cluster under --scheduler, or None for local processes."""
    if not options.scheduler:
        yield None
        return
    try:
        from distributed import Client

        client = Client(options.scheduler, timeout=10)
    except ImportError:
        raise InputError("--scheduler needs Dask. Install this package with its extra [dask].") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a scheduler at {options.scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def run_sweep(options: Namespace) -> int:
    """Solve at every point of the grid, and print the table or a count of its rows."""
    subject, grid = inputs.declared(options), inputs.grid(options)
    with cluster(options) as executor:
        where = {"executor": executor, "workers": options.workers, "output": options.output}
        table = sweep(subject, grid, at=options.at, tol=options.tol, **inputs.size(options), **where)
    counts = ", ".join(f"{count} {status}" for status, count in table["status"].value_counts().items())
    reasons = table[table["reason"] != ""].drop_duplicates("status")
    notes = [f"The first {row['status']} point: {row['reason']}" for _, row in reasons.iterrows()]
    text = f"{options.output}: {counts}." if options.output else Blocks(table.drop(columns="reason"), *notes)
    show(options, {"rows": table.to_dict("records")}, text)
    return 0


def save_figure(path: str, draw: "Callable[[], Figure | SubFigure]") -> None:
    """Draw a figure and save it, once its path is known to name a format."""
    if (suffix := Path(path).suffix.lower()) not in (".png", ".svg", ".pdf"):
        raise InputError(f"cannot tell the format of {path}. End it in .png, .svg or .pdf.")
    figure = draw()
    with replacing(path) as temporary:
        figure.figure.savefig(temporary, format=suffix[1:], dpi=110)


def run_plot(options: Namespace) -> int:
    """Save the overview of a model or a chain as a picture."""
    from mrp import plots  # loads matplotlib

    size, subject = inputs.size(options), inputs.subject(options)
    drawn = subject.chain if isinstance(subject, MarkovRenewalProcess) else subject
    save_figure(options.output, lambda: plots.overview(drawn, at=options.at, tol=options.tol, **size))
    return 0


def run_export(options: Namespace) -> int:
    """Write a model for PRISM, or write its chain, embedded at an event under --at."""
    subject, size = inputs.subject(options), inputs.size(options)
    is_for_prism = Path(options.output).suffix.lower() in (".prism", ".sm", ".pm")
    if isinstance(subject, LabelledProcess):
        if is_for_prism:
            raise InputError(f"{options.model} is a matrix, and only a model file can be written for PRISM.")
        subject.write(options.output)
        return 0
    model = catalogue.declaration(subject)
    if is_for_prism:
        write_text(options.output, model.to_prism(truncate=size["truncate"]))
    elif at := options.at or getattr(subject, "event", None):
        model.embed(at, tol=options.tol, **size).chain.write(options.output)
    else:
        model.to_chain(truncate=size["truncate"]).write(options.output)
    return 0


def run_list(options: Namespace) -> int:
    """Print each model of the catalogue, with its parameters."""
    models, paragraphs = [], []
    for name, entry in catalogue.entries().items():
        try:
            model = entry.load()()
            summary, parameters = catalogue.summary(type(model)), model.parameters
        except Exception as error:  # someone else's package must not hide the rest
            notify(f"the catalogue model {name} cannot be loaded: {error!r}")
            continue
        models.append({"name": name, "summary": summary, "parameters": parameters})
        lines = [f"    {key} = {plain(value)}" for key, value in parameters.items()]
        paragraphs.append("\n".join([f"{name}: {summary}", *lines]))
    show(options, {"models": models}, *paragraphs)
    return 0
