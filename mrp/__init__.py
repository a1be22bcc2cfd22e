"""Markov chains and Markov renewal processes: declare a model, check it, solve it, compare it.

The names below, and the module `mrp.plots`, are the whole public interface.
"""

from mrp.answer import Answer
from mrp.catalogue import CatalogueModel
from mrp.distributions.base import from_transform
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
from mrp.engines.derived.generating_function import GeneratingFunction
from mrp.engines.simulation.results import Simulation
from mrp.engines.solution import Solution
from mrp.engines.studies.comparison import Comparison, compare
from mrp.errors import (
    ConvergenceError,
    InputError,
    MrpError,
    MrpWarning,
    NotUniqueError,
    StateLimitError,
    UnstableError,
)
from mrp.io.results import write_csv
from mrp.language.declaration import Event, Line, Outcome, Reference, Variable
from mrp.loading import load
from mrp.markov.chains import ContinuousChain, MarkovChain
from mrp.markov.fitting.chains import Fit, fit_chain
from mrp.markov.fitting.laws import fit_law
from mrp.markov.loading import read_chain
from mrp.markov.renewal import MarkovRenewalProcess, law
from mrp.model import Model
from mrp.numerics.pgf_inversion import coefficients
from mrp.stability.report import Check, Stability
from mrp.sweeps.grid import sweep
from mrp.sweeps.optimising import Optimum, optimise
from mrp.version import VERSION as __version__

__all__ = [
    "Answer",
    "CatalogueModel",
    "Check",
    "Comparison",
    "ContinuousChain",
    "ConvergenceError",
    "Event",
    "Fit",
    "GeneratingFunction",
    "InputError",
    "Law",
    "Line",
    "MarkovChain",
    "MarkovRenewalProcess",
    "Model",
    "MrpError",
    "MrpWarning",
    "NotUniqueError",
    "Optimum",
    "Outcome",
    "Reference",
    "Simulation",
    "Solution",
    "Stability",
    "StateLimitError",
    "UnstableError",
    "Variable",
    "__version__",
    "busy_period",
    "coefficients",
    "compare",
    "deterministic",
    "empirical",
    "erlang",
    "exponential",
    "fit_chain",
    "fit_law",
    "from_transform",
    "gamma",
    "hyperexponential",
    "law",
    "load",
    "lognormal",
    "optimise",
    "pareto",
    "phase_type",
    "read_chain",
    "repeat",
    "sweep",
    "uniform",
    "weibull",
    "write_csv",
]
