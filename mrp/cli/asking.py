"""`mrp ask` and `mrp optimise`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from mrp import catalogue
from mrp.answer import Answer, series
from mrp.cli import inputs
from mrp.cli.commands import cluster, save_figure
from mrp.cli.output import show
from mrp.display import Blocks, answer_table
from mrp.engines.solution import Solution
from mrp.errors import ConvergenceError, InputError
from mrp.io.results import write_csv
from mrp.language.functions import labelled
from mrp.model import Model, compiled_of, model_of
from mrp.queries.parser import QuestionParser
from mrp.queries.prism_properties import is_file
from mrp.sweeps.optimising import optimise

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_OF_A_LAW = ("mean({})", "quantile({}, 0.5)", "quantile({}, 0.95)")  # what stands for it in a table


def _numbers(model: Model, questions: list[str]) -> list[str]:
    """The questions, or by default the saved ones, with each law replaced by a few figures of it."""
    program = compiled_of(model).program
    questions = questions or [*program.results, *(program.measures if program.has_long_run else ())]
    if not questions:
        raise InputError('give a question, such as "mean(n)", or save some under [results].')
    parser, numbers = QuestionParser(program), []
    for text in questions:
        numbers += [form.replace("{}", text) for form in _OF_A_LAW] if parser.is_law(text) else [text]
    return numbers


def _asked(options: Namespace, subject: inputs.Declared) -> tuple[Model, list[str]]:
    """The model, with any properties from a file, and the questions to put to it."""
    model, questions = catalogue.declaration(subject), options.questions
    if len(questions) == 1 and is_file(questions[0]):
        model = model_of(compiled_of(model).with_properties(questions[0]))
        questions = list(compiled_of(model).program.results)
    return model, _numbers(model, questions)


def _answers(options: Namespace, subject: inputs.Declared, model: Model, questions: list[str]) -> pd.Series:
    """The answers to the command's questions, from the solvers, the simulator or their derivatives."""
    start = inputs.start(options)
    asked = questions[0] if len(questions) == 1 else questions
    if options.sensitivities or options.elasticities:
        if len(questions) > 1 or options.simulate:
            raise InputError("sensitivities take one question, and no --simulate.")
        return subject.sensitivities(
            questions[0], options.tol, elasticities=options.elasticities, start=start, **inputs.size(options)
        )
    if options.simulate:
        answers = model.ask_simulator(
            questions,
            start=start,
            replications=options.replications,
            events=options.events,
            horizon=options.horizon,
            seed=options.seed,
        )
    else:
        answers = model.ask(asked, options.tol, start=start, prove=options.prove, **inputs.size(options))
    if isinstance(answers, Answer):
        return series([answers], pd.Index(questions, name="question"), "value")
    return answers


def _parts(model: Model, questions: list[str], answers: pd.Series) -> list[pd.Series]:
    """The answers to each question that has a list of times or levels, by those. All others come last."""
    if answers.index.name != "question":
        return [answers]

    def part(labels: list[str], index: pd.Index, name: str) -> pd.Series:
        errors, proofs = answers.attrs["error"], answers.attrs["is_proved"]
        return series([Answer(answers[key], errors[key], proofs[key]) for key in labels], index, name)

    parser, parts, others = QuestionParser(compiled_of(model).program), [], list(answers.index)
    for text in dict.fromkeys(questions):
        labels = list(labelled(text, parser.read(text)))
        if parser.listed and len(parser.listed[1]) == len(labels) and labels != [text]:
            parts.append(part(labels, pd.Index(parser.listed[1], name=parser.listed[0]), text))
            others = [label for label in others if label not in labels]
    return [*parts, part(others, pd.Index(others, name="question"), "value")] if others else parts


def _are_curves(parts: list[pd.Series]) -> bool:
    """Whether all are labelled by times, or all by levels, in a way that lets their rows be joined."""
    first = parts[0].index
    are_alike = all(each.index.dtype.kind == "f" and each.index.name == first.name for each in parts)
    return are_alike and (len(parts) == 1 or all(each.index.is_unique for each in parts))


def _side_by_side(parts: list[pd.Series]) -> pd.DataFrame:
    """One table with a row for each time, and each question's values and errors."""
    tables = [answer_table(each) for each in parts]
    for table, each in zip(tables, parts, strict=True) if len(parts) > 1 else ():
        table.columns = pd.Index([str(each.name), f"{table.columns[-1]} of {each.name}"])
    return pd.concat(tables, axis=1)


def _figure(parts: list[pd.Series], answers: pd.Series) -> "Figure | SubFigure":
    """A panel for each curve, or else the answers as bars."""
    from matplotlib.figure import Figure  # slow to import

    from mrp import plots

    if not (curves := [each for each in parts if each.index.dtype.kind == "f"]):
        return plots.sensitivities(answers).figure
    if len(curves) == 1:
        return plots.curve(curves[0]).figure
    figure = Figure(figsize=(6, 2.6 * len(curves)), layout="constrained")
    for number, each in enumerate(curves, 1):
        ax = plots.curve(each, ax=figure.add_subplot(len(curves), 1, number))
        ax.set_title(ax.get_ylabel(), loc="left", fontsize="medium")
        ax.set_ylabel("")
    return figure


def run_ask(options: Namespace) -> int:
    """Print the answers, or the best that were reached, and write or draw them under --output."""
    subject = inputs.declared(options)
    model, questions = _asked(options, subject)
    try:
        answers = _answers(options, subject, model, questions)
    except ConvergenceError as error:
        if isinstance(error.best, Solution) and error.best.truncation:
            best, errors = error.best.measures, error.error
            estimates = [Answer(mean, errors[name], is_proved=False) for name, mean in best.items()]
            _show(options, series(estimates, best.index, "best value"))
        raise
    parts = _parts(model, questions, answers)
    if options.output and options.output.lower().endswith((".csv", ".tsv")):
        write_csv(_side_by_side(parts) if _are_curves(parts) else answer_table(answers), options.output)
    elif options.output:
        save_figure(options.output, lambda: _figure(parts, answers))
    _show(options, answers, parts)
    return 0


def _show(options: Namespace, answers: pd.Series, parts: Sequence[pd.Series] = ()) -> None:
    key = "sensitivities" if answers.index.name == "parameter" else "answers"
    notes = (
        [f"Simulated with seed {answers.attrs['seed']}, at 95% confidence."]
        if "seed" in answers.attrs
        else []
    )
    show(
        options,
        {key: answers, **answers.attrs},
        Blocks(*(block for each in parts or [answers] for block in _titled(each, len(parts) > 1)), *notes),
    )


def _titled(answers: pd.Series, needs_title: bool) -> list[str | pd.DataFrame]:
    is_a_curve = answers.index.dtype.kind == "f"
    if not (needs_title and is_a_curve):
        return [answer_table(answers)]
    return [str(answers.name), answer_table(answers).rename(columns={answers.name: "value"})]


def run_optimise(options: Namespace) -> int:
    """Search for the best parameters, and print them."""
    with cluster(options) as executor:
        best = optimise(
            inputs.declared(options),
            minimise=options.minimise,
            maximise=options.maximise,
            over=inputs.ranges(options),
            subject_to=options.subject_to,
            start=inputs.start(options),
            executor=executor,
            workers=options.workers,
            tol=options.tol / 10,
            **inputs.size(options),
        )
    if options.output:
        write_csv(best.tried.rename_axis("point"), options.output)
    data = {key: getattr(best, key) for key in ("parameters", "value", "is_exhaustive")}
    show(
        options,
        data | {"error": best.value.error, "is_proved": best.value.is_proved, "tried": len(best.tried)},
        best,
    )
    return 0
