"""Pictures. Each function draws on the axes given, or on new ones, and returns them.

Colours are Okabe and Ito's, and viridis, which readers with any common colour blindness can tell apart.
"""

from mrp.errors import InputError

try:
    from mrp.plots.panels import overview
    from mrp.plots.pictures import (
        comparison,
        convergence,
        curve,
        diagram,
        interval,
        joint,
        marginal,
        sensitivities,
        sweep,
        tail,
    )
except ImportError:
    raise InputError("pictures need matplotlib. Install this package with its extra [plot].") from None

__all__ = [
    "comparison",
    "convergence",
    "curve",
    "diagram",
    "interval",
    "joint",
    "marginal",
    "overview",
    "sensitivities",
    "sweep",
    "tail",
]
