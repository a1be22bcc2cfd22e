"""Monte Carlo intervals for any function of a fitted chain or law.

The fitted object is drawn n times from the (approximate) posterior distribution of its parameters, and the
function is evaluated on each draw. The interval at confidence c runs from the k-th smallest value to the
k-th largest, where k is (n + 1)(1 - c) / 2, rounded.
"""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrp.errors import InputError, MrpWarning

DRAWS = 400

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
_Fitted = TypeVar("_Fitted")


def estimate(
    best: _Fitted,
    draw: Callable[[np.random.Generator], _Fitted],
    confidence: float,
    function: Callable[[_Fitted], object],
    draws: int = DRAWS,
    seed: Seed = 0,
) -> pd.Series | pd.DataFrame:
    """Return `function(best)` as `value`, with the ends `low` and `high` of its interval.

    `draw` samples an object like `best`. The result is a Series if the function gives one number, and
    otherwise a table with a row for each number.
    """
    if not isinstance(draws, int) or draws * (1 - confidence) < 2:
        raise InputError(
            f"draws must be a whole number, at least {2 / (1 - confidence):.0f}; found {draws!r}."
        )
    at_best = function(best)
    random = np.random.default_rng(seed)
    value = _flattened(at_best)
    with warnings.catch_warnings(action="ignore", category=MrpWarning):  # the best fit has given them once
        drawn = np.array([_flattened(function(draw(random))).reindex(value.index) for _ in range(draws)])
    # One more draw would fall in each of the draws + 1 gaps with the same chance.
    rank = max(1, round((draws + 1) * (1 - confidence) / 2))
    low, high = np.where(np.isnan(drawn).any(axis=0), np.nan, np.sort(drawn, axis=0)[[rank - 1, -rank]])
    table = pd.DataFrame({"value": value, "low": low, "high": high})
    return table.iloc[0].rename(None) if isinstance(at_best, Real) else table


def _flattened(result: object) -> pd.Series:
    """Return a number, vector, matrix or table as a Series of floats."""
    result = result.toarray() if hasattr(result, "toarray") else result
    try:
        return (
            pd.DataFrame(result).stack().astype(float)
            if np.ndim(cast(ArrayLike, result)) == 2
            else pd.Series(result, dtype=float)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"the function must give a number or a table of numbers, not {type(result).__name__}."
        ) from None
