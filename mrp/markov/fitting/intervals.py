"""Intervals for anything that is computed from a fitted object, by drawing that object again and again."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrp.errors import InputError, MrpWarning

DRAWS = 400


def estimate(
    best: Any, draw: Callable[[np.random.Generator], Any], confidence: float,
    function: Callable[[Any], Any], draws: int = DRAWS, seed: Any = 0,
) -> Any:  # fmt: skip
    """The `value`, `low` and `high`: a Series for one number, and a table for several."""
    if not isinstance(draws, int) or draws * (1 - confidence) < 2:
        raise InputError(
            f"draws must be a whole number, at least {2 / (1 - confidence):.0f}; found {draws!r}."
        )
    whole, random = function(best), np.random.default_rng(seed)
    value = _listed(whole)
    with warnings.catch_warnings(action="ignore", category=MrpWarning):  # the best fit has given them once
        drawn = np.array([_listed(function(draw(random))).reindex(value.index) for _ in range(draws)])
    # One more draw would fall in each of the draws + 1 gaps with the same chance.
    outside = max(1, round((draws + 1) * (1 - confidence) / 2))
    low, high = np.where(np.isnan(drawn).any(axis=0), np.nan, np.sort(drawn, axis=0)[[outside - 1, -outside]])
    table = pd.DataFrame({"value": value, "low": low, "high": high})
    return table.iloc[0].rename(None) if isinstance(whole, Real) else table


def _listed(result: Any) -> pd.Series:
    result = result.toarray() if hasattr(result, "toarray") else result
    try:
        return (
            pd.DataFrame(result).stack().astype(float)
            if np.ndim(result) == 2
            else pd.Series(result, dtype=float)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"the function must give a number or a table of numbers, not {type(result).__name__}."
        ) from None
