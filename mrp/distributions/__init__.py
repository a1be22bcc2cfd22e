"""Distributions of durations: moments, transform, distribution function, sampling, Poisson weights."""

from collections.abc import Callable

from mrp.distributions.base import Distribution
from mrp.distributions.compound import busy_period, repeat
from mrp.distributions.families import (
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
from mrp.distributions.law import Law
from mrp.distributions.phases import hyperexponential, phase_type

#: The laws of the model language, by name.
FAMILIES: dict[str, Callable[..., Distribution]] = {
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
__all__ = ["FAMILIES", "Distribution", "Law"]
