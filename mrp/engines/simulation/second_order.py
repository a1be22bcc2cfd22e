"""Correlations and asymptotic variances from the one long path, for each sample of the jackknife.

The variance of the total over a window of length L is L times the asymptotic variance, plus a constant, plus
a part that fades as L grows. So windows of two lengths give the slope, free of the bias of plain batch means
(as lugsail windows do: Vats and Flegal, 2022). The length is doubled until longer windows agree.
"""

import math
from typing import NamedTuple

import numpy as np

from mrp.arrays import Array
from mrp.engines.simulation.long_run import JACKKNIFE, LongRun, half_width, width_of
from mrp.engines.simulation.planning import BATCHES
from mrp.errors import InputError, notify
from mrp.language.nodes import choices
from mrp.language.program import Program
from mrp.queries.types import OVER_TIME, AsymptoticVariance, Autocorrelation, IntervalCorrelation

_CELLS = 2**13  # in each batch, at most, at whose ends the total is read
_LEAST_WINDOWS = 4  # in a batch
_AGREEING = 1.5  # half-widths, within which a longer window confirms a shorter one
_MARGIN = 2  # doublings beyond the first length that is confirmed
_UNSEEN, _UNSEEN_STAY = 4, 100  # stays that may have been missed, and the events in each
_LOOKS = 500_000  # pairs of instants, for a correlation in time


class Slope(NamedTuple):
    """An asymptotic variance in each sample, and by how much the window's length may still matter."""

    samples: Array
    bias: float


def asymptotic_variance(run: LongRun, query: AsymptoticVariance) -> Slope:
    """The slope of the variance of a total against the length of its window."""
    _check_tails(run.program, query.label)
    span = float(run.times.sum())
    cells = min(
        _CELLS,
        2 ** int(math.log2(max(min(run.events, span if run.program.discrete else math.inf) / BATCHES, 16))),
    )
    step = span / (cells * BATCHES)
    step = max(math.floor(step), 1) if run.program.discrete else step
    _, totals = run.along(
        query.expression, query.label, query.observation, step * np.arange(cells * BATCHES + 1)
    )
    size = float(np.abs(totals).max())
    totals -= np.linspace(totals[0], totals[-1], len(totals))
    if not np.abs(totals).max() > 1e-12 * size:  # it never varied, so the error is that of some unseen stays
        stay = _UNSEEN_STAY * (span / run.events if query.observation.actions is None else 1)
        return Slope(
            np.zeros(len(JACKKNIFE)),
            _UNSEEN * (stay * width_of(run.program, query.expression, 0)) ** 2 / span,
        )

    def variances(width: int) -> Array:
        """The variance of the total over so many cells, corrected for the mean that was subtracted."""
        sums = totals[width:] - totals[:-width]
        batches = np.arange(len(sums)) * BATCHES // len(sums)
        return _means(sums**2, batches) / (1 - width / len(totals))

    widths = 2 ** np.arange(int(math.log2(cells / _LEAST_WINDOWS)) + 1)
    slopes = np.diff([variances(width) for width in widths.tolist()], axis=0) / (step * widths[:-1, None])
    values, noise = slopes[:, 0], half_width(slopes.T[1:], 0.95)
    is_confirmed = [
        (np.abs(values[k:] - values[k]) <= _AGREEING * noise[k:]).all() for k in range(len(values))
    ]
    if (chosen := is_confirmed.index(True) + _MARGIN) < len(values):
        return Slope(slopes[chosen], 0.0)
    if noise[-1] < abs(values[-1] - values[-2]) and values[-1] > values[-2] > 0:
        notify(
            f"{run.program.source}: {query.label} is still growing in the longest windows: run more events."
        )
    return Slope(slopes[-1], abs(values[-1]) if values[-1] < 0 else abs(values[-1] - values[-2]))


def autocorrelation(run: LongRun, query: Autocorrelation) -> Array:
    """The correlation of an expression at random instants with itself a lag later."""
    span, lag = float(run.times.sum()), query.point.value
    _check_lag(run, query.label, lag, span)
    first = np.sort(np.random.default_rng(0).uniform(0, span - lag, _LOOKS))
    now, later = (run.along(query.expression, query.label, OVER_TIME, t)[0] for t in (first, first + lag))
    return _correlations(run, query.label, now, later)


def interval_correlation(run: LongRun, query: IntervalCorrelation) -> Array:
    """The correlation of the intervals between firings that are a lag apart."""
    run.check_one_path(query.label)
    lengths, lag = run.intervals(query.interval).lengths, int(query.point.value)
    _check_lag(run, query.label, lag, len(lengths))
    return _correlations(run, query.label, lengths[: len(lengths) - lag], lengths[lag:])


def _check_tails(program: Program, label: str) -> None:
    for action in program.actions:
        if any(node.op == "law" and node.value.tail_index <= 2 for node in choices(action.intensity)):
            notify(
                f"{program.source}: the time of {action.name} has no second moment, so {label} may be "
                "infinite, which no run can show."
            )


def _check_lag(run: LongRun, label: str, lag: float, span: float) -> None:
    if (lag + 1e-300) * BATCHES * _LEAST_WINDOWS > span:
        raise InputError(f"{run.program.source}: the run is too short for {label}. Run more events.")


def _correlations(run: LongRun, label: str, now: Array, later: Array) -> Array:
    if not np.ptp(now) > 1e-9 * np.abs(now).max():
        raise InputError(f"{run.program.source}, {label}: this never varied, so it has no correlation.")
    batches = np.arange(len(now)) * BATCHES // len(now)
    x, y = now - now.mean(), later - now.mean()
    mean, square, product = (_means(terms, batches) for terms in ((x + y) / 2, (x * x + y * y) / 2, x * y))
    with np.errstate(invalid="ignore", divide="ignore"):  # all that varied may lie in one batch
        return (product - mean**2) / (square - mean**2)


def _means(values: Array, batches: Array) -> Array:
    return (
        JACKKNIFE
        @ np.bincount(batches, values, BATCHES)
        / (JACKKNIFE @ np.bincount(batches, minlength=BATCHES))
    )
