"""`mrp solve`: the stationary regime, where the model ends, or else the best that was reached."""

import math
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

from mrp import catalogue
from mrp.cli import inputs
from mrp.cli.output import show
from mrp.display import Blocks, answer_table, rough
from mrp.engines.solution import Solution
from mrp.errors import ConvergenceError, MrpError, MrpWarning, NotUniqueError
from mrp.io.results import write_csv
from mrp.markov.chains import Stationary

_MOST_CLASSES = 20  # shown when the answer is not unique


def _described(options: Namespace, result: Solution | pd.Series) -> tuple[dict[str, Any], list[Any]]:
    if isinstance(result, pd.Series):
        data = {
            "states": len(result),
            "distribution": result,
            "measures": {},
            "throughput": {},
            **result.attrs,
            "truncation": None,
        }
        head = (
            f"{options.model}\n{len(result):,} states; {result.attrs['method']}; "
            f"residual {rough(result.attrs['residual'])}"
        )
        return data, [Blocks(head, result.to_frame())]
    text: list[Any] = [result]
    data = {
        "states": result.size,
        "measures": result.measures,
        "throughput": result.throughputs,
        "method": result.method,
        "residual": result.residual,
        "stability": result.stability,
        "truncation": result.truncation and vars(result.truncation),
    }
    if len(result.results):
        data["results"] = result.results
    if options.at:
        law = result.interval(options.at)
        data["interval"] = interval = {"mean": law.mean, "second_moment": math.nan}
        try:
            interval["second_moment"] = law.moment(2)
        except MrpError as error:
            warnings.warn(str(error), MrpWarning, stacklevel=1)
        text.append(Blocks(pd.DataFrame({"value": interval}).rename_axis(f"interval between {options.at}")))
    if options.of:
        data["distribution"] = found = result.distribution(options.of, options.at)
        text.append(Blocks(found[found >= 1e-6].to_frame()))
    return data, text


def _show_ending(options: Namespace, subject: Any, solutions: Any, data: dict[str, Any]) -> bool:
    """In place of measures that only describe the last state."""
    model, size = catalogue.declaration(subject), inputs.size(options)
    if (ending := model._ending(solutions, size["truncate"])) is None:
        return False
    times = {name.replace(" ", "_"): value for name, value in ending.times.items()}
    data, text = data | {"ending": {"chances": ending.chances, **times}}, list[Any]([ending])
    if model._program.results:
        data["results"] = results = model.ask(list(model._program.results), options.tol, **size)
        text.append(Blocks(answer_table(results.rename_axis("result"))))
    show(options, data, *text)
    return True


def run_solve(options: Namespace) -> int:
    subject = inputs.subject(options)
    try:
        if isinstance(subject, Stationary):
            result = subject.stationary(options.method)
        else:
            how = {"at": options.at, "method": options.method, "prove": options.prove}
            result = subject.solve(options.tol, **how, **inputs.size(options))
    except NotUniqueError as error:
        options.at = None  # the event need not fire in every class
        each = [_described(options, one) for one in (error.solutions or error.distributions)[:_MOST_CLASSES]]
        classes = {"classes": [data for data, _ in each]}
        if not (error.solutions and _show_ending(options, subject, error.solutions, classes)):
            shown = (
                part for number, (_, text) in enumerate(each, 1) for part in (f"Closed class {number}", *text)
            )
            show(options, classes, *shown)
        raise
    except ConvergenceError as error:
        if isinstance(best := error.best, Solution):
            best._context, options.at, options.of = replace(best._context, results=None), None, None
            with best._provisionally():
                data, text = _described(options, best)
                show(
                    options, data | {"converged": False}, "The tolerance was missed. The best answer:", *text
                )
        raise
    data, text = _described(options, result)
    if options.output:
        write_csv(
            result if isinstance(result, pd.Series) else result.distribution(options.of, options.at),
            options.output,
        )
    if isinstance(result, pd.Series) or options.of or not _show_ending(options, subject, [result], data):
        show(options, data, *text)
    return 0
