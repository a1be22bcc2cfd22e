"""Distributions of durations: moments, transform, distribution function, sampling, Poisson weights."""

from collections.abc import Callable

from mrp.laws.base import Law
from mrp.laws.compound import busy_period, repeat
from mrp.laws.families import (
    deterministic,
    empirical,
    erlang,
    exponential,
    gamma,
    lognormal,
    pareto,
    uniform,
    weibull,
)
from mrp.laws.phases import hyperexponential, phase_type

#: The laws of the model language, by name.
FAMILIES: dict[str, Callable[..., Law]] = {
    "busy_period": busy_period,
    "deterministic": deterministic,
    "empirical": empirical,
    "erlang": erlang,
    "exponential": exponential,
    "gamma": gamma,
    "hyperexponential": hyperexponential,
    "lognormal": lognormal,
    "pareto": pareto,
    "phase_type": phase_type,
    "repeat": repeat,
    "uniform": uniform,
    "weibull": weibull,
}
