"""Where a model comes to rest, with what chances, and how long that takes."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from mrp.display import Printable
from mrp.distributions import Distribution
from mrp.engines.finite.model_process import Condition
from mrp.engines.truncated import passage_times, state_distributions
from mrp.language.evaluation import Frame
from mrp.truncation.adaptive import AdaptiveTruncation

_SHOWN = 20  # states


@dataclass(frozen=True, repr=False, eq=False)
class Ending(Printable):
    title: str
    chances: pd.Series
    time: Distribution

    @cached_property
    def times(self) -> dict[str, float]:
        variance = self.time.moment(2) - self.time.mean**2 if self.time.mean < float("inf") else float("inf")
        return {"mean": float(self.time.mean), "standard deviation": max(variance, 0.0) ** 0.5}

    def _blocks(self) -> list[str | pd.DataFrame]:
        likeliest, count = self.chances.nlargest(_SHOWN), len(self.chances)
        where = "this state" if count == 1 else f"one of {count:,} states"
        return [
            f"{self.title}\nThe model always comes to rest, in {where}:",
            likeliest.to_frame("chance"),
            pd.Series(self.times).rename_axis("time to get there").to_frame("value"),
        ]


def ending(growth: AdaptiveTruncation, title: str) -> Ending | None:
    """None unless the model is sure to come to rest."""
    at_rest, limit = growth.structure.program.at_rest, state_distributions.limit(growth)
    chances = limit[limit > 0]
    if not Frame(chances.index.to_frame().to_numpy().T).numbers(at_rest).all():
        return None
    return Ending(title, chances, time_to_rest(growth))


def time_to_rest(growth: AdaptiveTruncation) -> Distribution:
    return passage_times.passage_time(growth, Condition(growth.structure.program.at_rest, "it comes to rest"))
