"""A law fitted to durations, some of which may be unfinished."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from mrp.arrays import Array
from mrp.distributions import Distribution
from mrp.errors import ConvergenceError, InputError, MrpError, check_confidence, notify, unknown
from mrp.markov.fitting import intervals
from mrp.markov.fitting.sojourns import FAMILIES, Sample, Stays, Way

FEW = 10  # observations, below which an interval is rough
_LEAST_FOR_A_SHAPE = 5
_MOST_FOR_SCIPY = 500  # durations
_IN_SCIPY = {"gamma": "gamma", "weibull": "weibull_min", "lognormal": "lognorm"}
_FLAGS = dict.fromkeys(("1", "1.0", "true", "yes", "y", "t"), True) | dict.fromkeys(
    ("0", "0.0", "false", "no", "n", "f"), False
)


class FittedLaw(Distribution):
    """What `fit_law` adds to an ordinary law."""

    ranking: pd.DataFrame
    intervals: pd.DataFrame
    estimate: Callable[..., Any]


def check_family(family: Any) -> None:
    if family not in (None, *FAMILIES):
        raise unknown("family", family, FAMILIES)


def eligible(finished: Sample, family: str | None) -> list[str]:
    """The families that these stays can tell apart."""
    has_zero, count = finished.lengths[0] == 0, finished.weights.sum()
    if not finished.lengths[-1] or (has_zero and family not in (None, "exponential")):
        raise InputError(
            f"a duration of 0 fits no {family or 'such'} law. Give finer times, or leave it out."
        )
    if family:
        return [family]
    if finished.is_constant and count >= _LEAST_FOR_A_SHAPE:
        return ["deterministic", "exponential"]
    return ["exponential"] if has_zero or count < _LEAST_FOR_A_SHAPE else list(FAMILIES)


def ranked(ways: list[Way], unfinished: Sample) -> list[Stays]:
    """The fit of each alone, the best by AIC first. A constant that fits beats any density."""
    fits = []
    for way in ways:
        with contextlib.suppress(*[ConvergenceError] * (len(ways) > 1)):
            fits.append(Stays([way], unfinished))
    return sorted(fits, key=lambda fit: (len(fit.point) > 0, fit.aic))


def _started(way: Way, durations: Array, is_censored: Array) -> Way:
    """scipy's fit to some of the data is the start.

    Newton's method on all of it then gives the curvature too.
    """
    from scipy import stats

    rows = np.argsort(durations)[:: 1 + len(durations) // _MOST_FOR_SCIPY]
    if way.family in _IN_SCIPY and len(np.unique(durations[rows][~is_censored[rows]])) > 1:
        unit = way.finished.mean
        data = stats.CensoredData.right_censored(durations[rows] / unit, is_censored[rows])
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(stats.FitError, ValueError):
            shape, _, scale = getattr(stats, _IN_SCIPY[way.family]).fit(data, floc=0)
            way.start = np.log([unit * scale * (shape if way.family == "gamma" else 1), shape])
    return way


def _observations(durations: Any, censored: Any) -> tuple[Array, Array]:
    try:
        given = pd.Series(durations)
        lengths = (given / pd.Timedelta(days=1) if given.dtype.kind == "m" else given).to_numpy(float)
        marks = pd.Series([False] * len(lengths) if censored is None else censored)
    except (TypeError, ValueError) as error:
        raise InputError(f"the durations must be a list of numbers: {error}.") from None
    if len(wrong := np.flatnonzero(~((lengths >= 0) & (lengths < np.inf)))):
        raise InputError(
            f"duration {wrong[0] + 1} is {lengths[wrong[0]]:g}. Each must be finite and at least 0."
        )
    codes, words = pd.factorize(marks, use_na_sentinel=False)
    flags = [_FLAGS.get(str(word).lower()) for word in words]
    if len(marks) != len(lengths) or None in flags:
        raise InputError(f"censored must be true or false for each of the {len(lengths):,} durations.")
    is_censored = np.array(flags, dtype=bool)[codes]
    if is_censored.all():
        raise InputError("no duration is finished, so no law can be fitted. Is censored the wrong way round?")
    is_informative = ~is_censored | (lengths > 0)
    return lengths[is_informative], is_censored[is_informative]


def fit_law(
    durations: Any, censored: Any = None, family: str | None = None, *, confidence: float = 0.95
) -> FittedLaw:
    """The likeliest "exponential", "gamma", "weibull" or "lognormal" law; with no family, the best by AIC.

    `censored` is true for each duration that was still running. The law also has the `ranking` of the
    families, `intervals` for its arguments, and `estimate(function)` for anything computed from it.

    >>> fit_law([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 45], [False] * 10 + [True], "exponential")
    exponential(mean=10.0)
    """
    check_family(family)
    check_confidence(confidence)
    lengths, is_censored = _observations(durations, censored)
    finished, unfinished = Sample.of(lengths[~is_censored]), Sample.of(lengths[is_censored])
    ways = [_started(Way(name, finished), lengths, is_censored) for name in eligible(finished, family)]
    if not (fits := ranked(ways, unfinished)):
        raise MrpError("no family fits these durations.")
    if (count := np.sum(~is_censored)) < FEW:
        notify(f"only {count} of the durations are finished, so the law and its intervals are rough.")
    if family is None and not finished.lengths[0]:
        notify("some durations are 0, so only the exponential law was tried.")
    best, way = fits[0], fits[0].ways[0]
    law = cast(FittedLaw, way.law(best.point))
    law.ranking = pd.DataFrame(
        [(repr(fit.laws(fit.point)[0]), fit.log_likelihood, fit.aic) for fit in fits],
        pd.Index([fit.ways[0].family for fit in fits], name="family"),
        ["law", "log-likelihood", "AIC"],
    )
    law.intervals = intervals.estimate(best.point, best.draw, confidence, way.arguments, 1000).rename_axis(
        "argument"
    )
    law.estimate = partial(intervals.estimate, way.law(best.point), partial(_drawn, best), confidence)
    return law


def _drawn(fit: Stays, random: np.random.Generator) -> Distribution:
    return fit.laws(fit.draw(random))[0]
