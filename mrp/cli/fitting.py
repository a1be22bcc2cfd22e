"""`mrp fit`: a chain from a log, or a law from durations."""

from argparse import Namespace

from mrp.cli.inputs import protect_input
from mrp.cli.output import show
from mrp.display import Blocks
from mrp.errors import InputError, located
from mrp.io.cells import is_number
from mrp.io.logs import read_records
from mrp.io.results import write_csv
from mrp.markov.fitting.chains import fit_chain
from mrp.markov.fitting.laws import fit_law


def run_fit(options: Namespace) -> int:
    """Fit a chain to a log, or with --durations a law to one column, and print it."""
    protect_input(options)
    if options.durations:
        return _fit_durations(options)
    if options.censored:
        raise InputError("--censored needs --durations. In a log, each unit's last stay is censored.")
    names = "unit time state family confidence dayfirst encoding table".split()  # noqa: SIM905
    fit = fit_chain(
        options.model,
        kind=options.kind or "probabilities",
        **{name: getattr(options, name) for name in names},
    )
    if options.output:
        fit.chain.write(options.output)
    data = {"kind": fit.kind, "states": fit.chain.states.tolist(), "confidence": fit.confidence}
    show(
        options,
        data | {"moves": fit.intervals.reset_index().to_dict("records"), "memory": fit.memory._asdict()},
        fit,
    )
    return 0


def _fit_durations(options: Namespace) -> int:
    """Fit a law to the column of durations, and print the ranking of the families."""
    records = read_records(options.model, [options.durations], options.encoding, options.table)
    if not is_number(first := records.column(options.durations).iloc[0]):
        raise InputError(f"{records.place(0)}: {first[:60]!r} is not a number, as a duration must be.")
    lengths = records.numbers(options.durations)
    censored = options.censored and records.column(options.censored)
    with located(options.model):
        law = fit_law(lengths, censored, options.family, confidence=options.confidence)
    if options.output:
        write_csv(law.ranking, options.output)
    data = {
        "law": repr(law),
        "intervals": law.intervals.to_dict("index"),
        "ranking": law.ranking.to_dict("index"),
    }
    show(options, data, Blocks(repr(law), law.intervals, law.ranking))
    return 0
