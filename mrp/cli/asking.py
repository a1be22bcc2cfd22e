"""`mrp ask` and `mrp optimise`."""

from argparse import Namespace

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
from mrp.model import Model, compiled_of, model_of
from mrp.queries.parser import QuestionParser
from mrp.queries.prism_properties import is_file
from mrp.sweeps.optimising import optimise

_OF_A_LAW = ("mean({})", "quantile({}, 0.5)", "quantile({}, 0.95)")  # what stands for it in a table


def _numbers(model: Model, questions: list[str]) -> list[str]:
    """The questions, or by default the saved ones, with each law replaced by a few figures of it."""
    program = compiled_of(model).program
    questions = questions or [*program.results, *program.measures]
    if not questions:
        raise InputError('give a question, such as "mean(n)", or save some under [results].')
    parser, numbers = QuestionParser(program), []
    for text in questions:
        numbers += [form.replace("{}", text) for form in _OF_A_LAW] if parser.is_law(text) else [text]
    return numbers


def _answers(options: Namespace, subject: inputs.Declared) -> pd.Series:
    """The answers to the command's questions, from the solvers, the simulator or their derivatives."""
    model, start = catalogue.declaration(subject), inputs.start(options)
    questions = options.questions
    if len(questions) == 1 and is_file(questions[0]):
        model = model_of(compiled_of(model).with_properties(questions[0]))
        questions = list(compiled_of(model).program.results)
    questions = _numbers(model, questions)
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


def run_ask(options: Namespace) -> int:
    """Print the answers, or the best that were reached, and write or draw them under --output."""
    try:
        answers = _answers(options, inputs.declared(options))
    except ConvergenceError as error:
        if isinstance(error.best, Solution) and error.best.truncation:
            best, errors = error.best.measures, error.error
            estimates = [Answer(mean, errors[name], is_proved=False) for name, mean in best.items()]
            _show(options, series(estimates, best.index, "best value"))
        raise
    if options.output and options.output.lower().endswith((".csv", ".tsv")):
        write_csv(answer_table(answers), options.output)
    elif options.output:
        from mrp import plots  # loads matplotlib

        draw = plots.curve if answers.index.dtype.kind == "f" else plots.sensitivities
        save_figure(options.output, lambda: draw(answers).figure)
    _show(options, answers)
    return 0


def _show(options: Namespace, answers: pd.Series) -> None:
    key = "sensitivities" if answers.index.name == "parameter" else "answers"
    notes = (
        [f"Simulated with seed {answers.attrs['seed']}, at 95% confidence."]
        if "seed" in answers.attrs
        else []
    )
    show(options, {key: answers, **answers.attrs}, Blocks(answer_table(answers), *notes))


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
