"""Single pictures, each on its own axes."""

import math
import re

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from mrp.distributions import Distribution, Law
from mrp.engines.solution import Solution
from mrp.engines.studies.comparison import Comparison
from mrp.errors import InputError, unknown
from mrp.language.program import Events
from mrp.markov.chains import Chain
from mrp.numerics.lattices import breakpoints

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
_MARKERS = "os^Dv<>"
_GREY = "#BBBBBB"
_HIDDEN = 1e-4  # the tail probability that a picture leaves off its axes
MOST_NODES = 40
SIZE = (5.2, 3.6)


def labelled_axes(ax: Axes | None, x: object, y: object) -> Axes:
    """The given axes, or new ones, with these axis labels and no box."""
    ax = ax or plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object) -> str:
    """A user's text, escaped so that matplotlib does not read it as mathematics."""
    return str(label).replace("$", r"\$")


def _seen(at: Events | None) -> str:
    return "" if at is None else f" at {at}"


def _bulk(chances: pd.Series) -> pd.Series:
    """A distribution without its far tails."""
    below = chances.cumsum()
    return chances[(below >= _HIDDEN) & (below - chances <= chances.sum() - _HIDDEN)]


def _bars(ax: Axes, chances: pd.Series, label: str | None = None) -> None:
    """Draw a distribution as bars, or as a filled area if they would be too many."""
    if len(chances) > 150:
        ax.fill_between(chances.index, chances, step="mid", color=COLOURS[0], label=label)
    else:
        ax.bar(
            chances.index,
            chances,
            0.8 * np.diff(chances.index).min(initial=1),
            color=COLOURS[0],
            label=label,
        )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=chances.index.dtype.kind == "i", min_n_ticks=1))


def marginal(
    solution: Solution, expression: str, at: Events | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the stationary distribution of one expression, without its far tails.

    Parameters
    ----------
    solution : Solution
        What `Model.solve` gave.
    expression : str
        An expression in the variables, or the name of a measure.
    at : str or list of str, optional
        Take the distribution just after these events, and not over time.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the expression is a vector.
    """
    if (chances := solution.distribution(expression, at)).index.nlevels > 1:
        raise InputError(
            f"{expression} has several values in each state. Index it, or draw two with joint()."
        )
    ax = labelled_axes(ax, expression + _seen(at), "probability")
    _bars(ax, _bulk(chances))
    return ax


def joint(solution: Solution, x: str, y: str, at: Events | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the joint distribution of two expressions, as a heat map on a log scale.

    Parameters
    ----------
    solution : Solution
        What `Model.solve` gave.
    x, y : str
        The expressions along the two axes.
    at : str or list of str, optional
        Take the distribution just after these events, and not over time.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If they are not two different numbers.
    """
    if (chances := solution.distribution([y, x], at)).index.nlevels != 2:
        raise InputError(f"a heat map needs two different numbers, not {x} and {y}.")
    table = chances.unstack(fill_value=0.0)
    table = table.loc[_bulk(table.sum(axis=1)).index, _bulk(table.sum()).index]
    ax, top = labelled_axes(ax, x + _seen(at), y + _seen(at)), table.max(axis=None)
    scale = colors.LogNorm(max(top * 1e-6, table[table > 0].min(axis=None)), top)
    mesh = ax.pcolormesh(
        table.columns, table.index, table.where(table > 0), norm=scale, cmap="viridis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="probability", extend="min")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(8, integer=True))
    return ax


def _chosen(result: Comparison, name: str | None) -> str:
    """The name of the distribution to draw from a comparison: the given one, or the first."""
    if not result.distributions:
        raise InputError("this comparison has no generating function to draw.")
    if name is not None and name not in result.distributions:
        raise unknown("distribution", name, result.distributions)
    return name or next(iter(result.distributions))


def comparison(result: Comparison, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a truncated distribution against its generating function, with their difference, on a log scale.

    Parameters
    ----------
    result : Comparison
        What `Model.compare` gave.
    name : str, optional
        Which of its `distributions` to draw. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the comparison has no generating function, or none of that name.
    """
    name = _chosen(result, name)
    table, ax = result.distributions[name], labelled_axes(ax, name, "probability")
    every = max(1, len(table) // 30)
    ax.plot(
        table["reference"].where(table["reference"] > 0),
        color=COLOURS[1],
        linewidth=2.5,
        label="generating function",
    )
    ax.plot(
        table["chain"].where(table["chain"] > 0),
        "o",
        color=COLOURS[0],
        markersize=3.5,
        markevery=every,
        label="truncated chain",
    )
    ax.plot(
        table["difference"].abs().where(table["difference"] != 0),
        "--",
        color=COLOURS[2],
        label="absolute difference",
    )
    ax.set(yscale="log", ylim=(1e-17, 30))
    ax.legend(frameon=False, loc="upper right")
    return ax


def convergence(result: Comparison, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw how the difference from a generating function falls as the truncation grows.

    Parameters
    ----------
    result : Comparison
        What `Model.compare` gave.
    name : str, optional
        Which of its `distributions` to draw. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the comparison has no generating function, or none of that name.
    """
    table = result.convergence.loc[[_chosen(result, name)]]
    ax = labelled_axes(ax, "states in the truncation", "difference from the generating function")
    for column, colour, marker in zip(("total", "largest"), COLOURS, _MARKERS, strict=False):
        ax.plot(table["states"], table[column], marker=marker, color=colour, label=column)
    ax.set(yscale="log", xscale="log" if table["states"].max() > 20 * table["states"].min() else "linear")
    ax.legend(frameon=False)
    return ax


def interval(
    law: Law, label: str | None = None, *, until: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the distribution function of a duration. Draw several on the same axes to compare them.

    Parameters
    ----------
    law : Law
        The duration, such as an interval between events or a wait.
    label : str, optional
        A name for the legend.
    until : float, optional
        The last time to show. By default, four times the mean.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = labelled_axes(ax, "time t", "P(duration \u2264 t)")
    end = until or max(4 * (law.mean if 0 < law.mean < math.inf else 1), ax.get_xlim()[1] * bool(ax.lines))
    delays = law.delays if isinstance(law, Distribution) else frozenset[float]()
    jumps = [t * side for t in breakpoints(delays, end)[1:21] for side in (1 - 1e-9, 1)]
    times, number = np.sort(np.append(np.linspace(0, end, 121), jumps)), len(ax.lines)
    style = ("-", "--", "-.", ":")[number % 4]
    ax.plot(
        times,
        law.cdf(times, tol=1e-3),
        style,
        color=COLOURS[number % len(COLOURS)],
        label=label and literal(label),
    )
    ax.set(ylim=(0, 1.02), xlim=(0, max(end, ax.get_xlim()[1] * bool(number))))
    if label:
        ax.legend(frameon=False, loc="lower right")
    return ax


def tail(law: Law, label: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the probability of lasting longer than each time, on a log scale, down to one in a thousand.

    Parameters
    ----------
    law : Law
        The duration, such as a wait.
    label : str, optional
        A name for the legend.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, end = labelled_axes(ax, "time", "chance of longer"), float(law.quantile(0.999, 1e-5)) or 1.0
    times, colour = np.linspace(0, end, 60), COLOURS[len(ax.lines) % len(COLOURS)]
    ax.semilogy(
        times, np.maximum(1 - law.cdf(times, 1e-5), 1e-4), color=colour, label=label and literal(label)
    )
    ax.set(ylim=(5e-4, 1.1))
    if label:
        ax.legend(frameon=False)
    return ax


def curve(answers: pd.Series, label: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the answers to a question over a list of times. Draw several on the same axes to compare them.

    Parameters
    ----------
    answers : pandas.Series
        What `Model.ask` gave for a question such as "mean(n, t=range(20))".
    label : str, optional
        A name for the legend.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the answers are not indexed by numbers.
    """
    if not isinstance(answers, pd.Series) or answers.index.dtype.kind not in "if":
        raise InputError('a curve needs a question with a list of times, such as "mean(n, t=range(20))".')
    name = re.sub(r",\s*\w+\s*=\s*(\[.*\]|range\(.*?\))", "", str(answers.name))
    ax = labelled_axes(ax, answers.index.name, name)
    number = len(ax.lines)
    colour, marker = COLOURS[number % 7], _MARKERS[number % 7] if len(answers) <= 30 else None
    ax.plot(answers.sort_index(), color=colour, marker=marker, markersize=4, label=label and literal(label))
    if label:
        ax.legend(frameon=False)
    return ax


def sensitivities(slopes: pd.Series, *, ax: Axes | None = None) -> Axes:
    """Draw derivatives or elasticities as bars, with the largest on top.

    Parameters
    ----------
    slopes : pandas.Series
        What `Model.sensitivities` gave.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ranked, ax = (
        slopes.iloc[np.argsort(slopes.abs().to_numpy(), kind="stable")],
        labelled_axes(ax, slopes.name, ""),
    )
    ax.barh(
        [literal(name) for name in ranked.index], ranked, color=[COLOURS[5 * bool(x < 0)] for x in ranked]
    )
    ax.axvline(0, color="black", linewidth=0.8)
    return ax


def sweep(
    table: pd.DataFrame,
    x: str,
    y: str,
    by: str | None = None,
    *,
    boundary: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure or a result of a sweep against a parameter. Crosses mark the unstable points.

    Parameters
    ----------
    table : pandas.DataFrame
        What `mrp.sweep` gave.
    x, y : str
        The columns of the parameter and of the measure.
    by : str, optional
        A second parameter, which gets a line for each of its values.
    boundary : float, optional
        The value of `x` at which stability is lost, which gets a vertical line.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the table has no such column.
    """
    for name in (x, y, by or x):
        if name not in table:
            raise unknown("column", name, table.columns)
    ax = labelled_axes(ax, x, y)
    for number, (value, rows) in enumerate(table.groupby(by, sort=False) if by else [(None, table)]):
        colour, label = COLOURS[number % len(COLOURS)], by and literal(f"{by} = {value}")
        ax.plot(
            rows[x],
            rows[y].where(rows["status"] != "unstable"),
            marker=_MARKERS[number % 7],
            markersize=4,
            color=colour,
            label=label,
        )
    if len(unstable := table.loc[table["status"] == "unstable", x]):
        ax.plot(
            unstable,
            np.full(len(unstable), 0.03),
            "x",
            color=COLOURS[5],
            transform=ax.get_xaxis_transform(),
            label="unstable",
        )
    if boundary is not None:
        ax.axvline(
            boundary, color="black", linestyle="--", linewidth=1, label=f"stability boundary, {boundary:.4g}"
        )
    if by or len(unstable) or boundary is not None:
        ax.legend(frameon=False)
    return ax


def diagram(chain: Chain, *, ax: Axes | None = None) -> Axes:
    """Draw the state diagram of a small chain, without its self-loops.

    Each closed class has a colour and a shape, and transient states are grey.

    Parameters
    ----------
    chain : MarkovChain or ContinuousChain
        The chain.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If it has more than 40 states.
    """
    if len(chain.states) > MOST_NODES:
        raise InputError(
            f"{len(chain.states):,} states are too many for a diagram; the limit is {MOST_NODES}. "
            "Truncate more tightly."
        )
    graph, ax = chain.to_networkx(), labelled_axes(ax, "", "")
    place = (
        nx.kamada_kawai_layout(graph.to_undirected(), weight=None)
        if nx.is_weakly_connected(graph)
        else nx.circular_layout(graph)
    )
    size, transient = (
        900 if len(graph) <= 12 else 400,
        [state for states in chain.transient_classes for state in states],
    )
    for number, states in enumerate([*chain.recurrent_classes, transient]):
        style = (
            (_GREY, "o", "transient")
            if states is transient
            else (COLOURS[(number + 4) % 7], "sDh8"[number % 4], f"closed class {number + 1}")
        )
        if states:
            ax.scatter(
                [place[state][0] for state in states],
                [place[state][1] for state in states],
                s=size,
                color=style[0],
                marker=style[1],
                label=style[2] if number < 6 or states is transient else None,
            )
    bend = {"connectionstyle": "arc3,rad=0.15", "node_size": 1.3 * size, "ax": ax}
    moves = [edge for edge in graph.edges if edge[0] != edge[1]]
    nx.draw_networkx_edges(graph, place, moves, edge_color="#555555", **bend)
    nx.draw_networkx_labels(
        graph,
        place,
        {state: literal(state) for state in graph},
        font_size=8 if len(graph) <= 12 else 6,
        ax=ax,
    )
    if len(moves) <= 24:
        nx.draw_networkx_edge_labels(
            graph,
            place,
            {edge: f"{graph.edges[edge]['weight']:.3g}" for edge in moves},
            font_size=7,
            rotate=False,
            **bend,
        )
    ax.legend(frameon=False, markerscale=0.3, loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=3)
    ax.margins(0.12)
    ax.set_axis_off()
    return ax
