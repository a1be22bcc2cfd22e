"""Notices of arguments that can have no effect on the questions that they came with."""

from collections.abc import Iterable
from contextlib import suppress

from mrp.engines.compiled_model import CompiledModel
from mrp.engines.simulation.engine import REPLICATIONS, SimulationOptions
from mrp.errors import MrpError, notify
from mrp.queries.types import (
    LawQuery,
    Query,
    is_of_the_long_run,
)
from mrp.statespace.classes import ClassStructure


def _recurrent_states(model: CompiledModel) -> set[tuple[int, ...]]:
    """The sampled states of the one closed class, with their clocks' phases; none if there are several."""
    space = model.structure().sample
    closed = ClassStructure.of(space.graph).classes(closed=True)
    if len(closed) != 1:
        return set()
    return set(map(tuple, space.table[:, closed[0]].T.tolist()))


def check_start_matters(
    model: CompiledModel, started: CompiledModel, asked: Iterable[Query | LawQuery]
) -> None:
    """Warn if only the long run is asked of a model that was `started` elsewhere, and that is as it was.

    The variables alone cannot tell: fixed clocks stay in step, and so remember how they started.
    """
    if not all(map(is_of_the_long_run, asked)) or model.program.is_time_varying:
        return
    with suppress(MrpError):  # too many states to tell
        if _recurrent_states(started) & _recurrent_states(model):
            notify(
                f"{model.program.source}: start has no effect here. Waits, intervals, throughputs and means "
                "with no t= are those of the long run. To ask about what follows the start, use time_to(), "
                "chance(), total() or mean(x, t=)."
            )


def check_horizon_matters(
    model: CompiledModel, options: SimulationOptions, asked: Iterable[Query | LawQuery]
) -> None:
    """Warn if the simulator is given a horizon or replications, and asked only about the long run."""
    if all(map(is_of_the_long_run, asked)) and (
        options.horizon is not None or options.replications != REPLICATIONS
    ):
        notify(
            f"{model.program.source}: horizon and replications have no effect on the long run, whose length "
            "is set by events. For a mean up to a time T, ask for total(x, t=T) / T."
        )
