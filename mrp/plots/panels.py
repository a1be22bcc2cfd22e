"""Choosing the pictures that suit a model or a chain, and laying them out."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrp.catalogue import CatalogueModel, declaration
from mrp.engines.interface import Caps
from mrp.engines.solution import Solution, steady_state_of
from mrp.engines.studies.ending import ending
from mrp.errors import InputError, MrpError, NotUniqueError
from mrp.language.program import Events, Kind
from mrp.markov.chains import Chain
from mrp.model import Model, compiled_of
from mrp.plots.pictures import (
    COLOURS,
    MOST_NODES,
    SIZE,
    comparison,
    convergence,
    diagram,
    interval,
    joint,
    labelled_axes,
    literal,
    marginal,
    tail,
)

#: Draws one picture on some axes.
Panel = Callable[[Axes], object]


def _chain_panels(chain: Chain) -> list[Panel]:
    """The stationary distributions, and the state diagram if the chain is small."""

    def stationary(ax: Axes) -> None:
        labelled_axes(ax, "state", "stationary probability")
        for number, chances in enumerate(chain.stationary_distributions()[:7]):
            if len(chances) <= MOST_NODES:
                ax.bar([literal(state) for state in chances.index], chances, color=COLOURS[(number + 4) % 7])
            else:
                ax.plot(chances.to_numpy(), color=COLOURS[(number + 4) % 7])
        ax.tick_params(axis="x", labelrotation=60 * (6 < len(chain.states) <= MOST_NODES))

    if len(chain.states) > MOST_NODES:
        return [stationary]
    return [stationary, lambda ax: diagram(chain, ax=ax)]


def _ending_panels(model: Model, solution: Solution, truncate: Caps) -> list[Panel]:
    """The time to absorption and the likeliest ends, if the model is sure to come to rest."""
    if (end := ending(compiled_of(model), solution, truncate)) is None:
        return []

    def chances(ax: Axes) -> None:
        likeliest = end.chances.nlargest(12)
        labelled_axes(ax, ", ".join(map(str, likeliest.index.names)), "chance of ending there")
        ax.bar([literal(state) for state in likeliest.index], likeliest, color=COLOURS[0])

    def time(ax: Axes) -> None:
        interval(end.time, "time until the end", ax=ax)

    return [time, chances] if len(end.chances) > 1 else [time]


def _model_panels(subject: Model | CatalogueModel, at: Events | None, options: dict[str, Any]) -> list[Panel]:
    """The widest variables, the waits, the comparison, an interval and the diagram, as far as they apply."""
    model, truncate = declaration(subject), options["truncate"]
    try:
        solution = subject.solve(**options)
    except NotUniqueError as error:
        ends = _ending_panels(model, error.solutions[0], truncate)
        return ends or _chain_panels(model.to_chain(truncate=truncate))
    if ends := _ending_panels(model, solution, truncate):
        return ends
    program, space = compiled_of(model).program, steady_state_of(solution).space
    if space is None or space.program.original:
        ranges = np.array([math.inf if slot.high is None else slot.high - slot.low for slot in program.slots])
    else:
        ranges = np.ptp(space.table.astype(float), axis=1)
    declared = list(program.visible)
    names = [declared[k] for k in np.argsort(-ranges[: len(declared)], kind="stable")[:2]]

    def draw_marginal(name: str, ax: Axes) -> None:
        marginal(solution, name, at, ax=ax)

    def draw_wait(line: str, ax: Axes) -> None:
        tail(solution.wait(line), f"wait in {line}", ax=ax)

    panels: list[Panel] = [partial(draw_marginal, name) for name in names]
    panels += [partial(draw_wait, line) for line in list(program.lines)[:2]]
    if len(names) == 2:
        panels.append(lambda ax: joint(solution, names[0], names[1], at, ax=ax))
    is_small = solution.truncation and solution.truncation.bounds and solution.size < 50_000
    with suppress(InputError):  # there is nothing to compare with
        if (program.references or is_small) and (result := subject.compare(**options)).distributions:
            panels += [lambda ax: comparison(result, ax=ax), lambda ax: convergence(result, ax=ax)]
    clocks = [
        action.name
        for action in program.actions
        if action.kind is Kind.CLOCK and solution.throughput(action.name)
    ]
    # The interval of a model's only clock is quick to draw. Any other may not be, so it must be asked for.
    own = getattr(subject, "event", None)
    quick = clocks if own not in [action.name for action in program.actions] or clocks else [own]
    if event := at or (quick[0] if len(quick) == 1 else None):
        panels.append(lambda ax: interval(solution.interval(event), f"between {event} events", ax=ax))
    if not clocks and solution.size <= MOST_NODES and not solution.truncation:
        panels.append(lambda ax: diagram(model.to_chain(), ax=ax))
    return panels


def overview(subject: Model | CatalogueModel | Chain, *, at: Events | None = None, **options: Any) -> Figure:
    """Draw a figure of the pictures that suit a model or a chain, as `mrp plot` does.

    Parameters
    ----------
    subject : Model, CatalogueModel, MarkovChain or ContinuousChain
        What to solve and draw.
    at : str or list of str, optional
        For a model, take the distributions just after these events, and draw the time between them.
    **options
        For a model, the `tol`, `truncate` and `max_states` with which to solve it.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each picture. One that cannot be had says why in its place.

    Raises
    ------
    MrpError
        If the model cannot be solved.
    """
    panels = (
        _chain_panels(subject)
        if isinstance(subject, Chain)
        else _model_panels(subject, at, {"truncate": None} | options)
    )
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(SIZE[0] * columns, SIZE[1] * rows), layout="constrained")
    for number, draw in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, number)
        try:
            draw(ax)
        except MrpError as error:  # one picture that cannot be had must not cost the others
            ax.clear()
            ax.set_axis_off()
            ax.text(0, 0.5, literal(f"Not drawn: {error}"), wrap=True, fontsize=8)
    if not isinstance(subject, Chain):
        figure.suptitle(literal(declaration(subject).name))
    return figure
