"""Markov chains and Markov renewal processes: declare a model, check it, solve it, compare it.

The names below, and the module `mrp.plots`, are the whole public interface.
"""

from mrp._version import VERSION as __version__
from mrp.catalogue import CatalogueModel
from mrp.checks.report import Check, Stability
from mrp.comparison import Comparison, compare
from mrp.errors import (
    ConvergenceError,
    InputError,
    MrpError,
    MrpWarning,
    NotUniqueError,
    StateLimitError,
    UnstableError,
)
from mrp.explicit.markov import ContinuousChain, MarkovChain
from mrp.explicit.renewal import MarkovRenewalProcess, law
from mrp.language.declaration import Event, Outcome, Reference, Variable
from mrp.laws.base import Law, from_transform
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
from mrp.model import Model, load
from mrp.solution import Solution
from mrp.transforms.generating import coefficients
