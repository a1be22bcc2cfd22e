"""Where an absorbing model comes to rest, with what probabilities, and how long that takes."""

import math
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from mrp.display import Printable
from mrp.distributions import Distribution
from mrp.engines.clocks.richardson import ACCEPTABLE
from mrp.engines.compiled_model import CompiledModel
from mrp.engines.interface import Caps, SolverOptions
from mrp.engines.selection import choose_engine
from mrp.engines.solution import Solution, steady_state_of
from mrp.language.evaluation import Frame
from mrp.queries.types import LimitDistribution, PassageTime

_SHOWN = 20  # states


@dataclass(frozen=True, repr=False, eq=False)
class Ending(Printable):
    """The probability of each absorbing state, and the distribution of the time to absorption."""

    title: str
    chances: pd.Series
    time: Distribution

    @cached_property
    def times(self) -> dict[str, float]:
        """The mean and the standard deviation of the time to absorption."""
        mean = float(self.time.mean)
        variance = self.time.moment(2) - mean**2 if mean < math.inf else math.inf
        return {"mean": mean, "standard deviation": max(variance, 0.0) ** 0.5}

    def _blocks(self) -> list[str | pd.DataFrame]:
        likeliest, count = self.chances.nlargest(_SHOWN), len(self.chances)
        where = "this state" if count == 1 else f"one of {count:,} states"
        return [
            f"{self.title}\nThe model always comes to rest, in {where}:",
            likeliest.to_frame("chance"),
            pd.Series(self.times).rename_axis("time to get there").to_frame("value"),
        ]


def ending(model: CompiledModel, solution: Solution, truncate: Caps) -> Ending | None:
    """How a model ends; None unless it is sure to.

    The `solution` of any closed class may rule that out at once.
    """
    if not steady_state_of(solution).is_absorbed:
        return None
    engine = choose_engine(
        model, SolverOptions(truncate=truncate, phase_aim=ACCEPTABLE, phase_limit=ACCEPTABLE)
    )
    at_rest, limit = engine.program.at_rest, engine.table(LimitDistribution())
    chances = limit[limit > 0]
    if not Frame(chances.index.to_frame().to_numpy().T).numbers(at_rest).all():
        return None
    return Ending(model.name, chances, engine.distribution(PassageTime("it comes to rest", at_rest)))
