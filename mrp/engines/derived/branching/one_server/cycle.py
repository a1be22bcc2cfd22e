"""Verifying that a graph of stages is a polling cycle with the branching property (Resing, 1993).

The cycle is a list of steps. A step is a visit, which serves one type until none is left, or else one stage
that takes its time whatever the counts, such as a walk. Only an empty system may leave the cycle, for stages
such as an idle period, from which arrivals bring it back.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from mrp.engines.derived.branching.offspring import Offspring
from mrp.engines.derived.branching.one_server.extraction import StageGraph
from mrp.engines.derived.branching.one_server.stages import Choice, Dispatch, Ending, Renaming, Stage
from mrp.engines.derived.regime import ConditionFails


class Step(NamedTuple):
    """One step: the stage of this `number`, the type that a visit serves, and the next renaming."""

    number: int
    stage: Stage
    served: int | None
    onward: Renaming


class Inflow(NamedTuple):
    """Customers who join the cycle just before a step: all that a stage brings, or one ending's offspring."""

    position: int
    customers: Stage | Offspring
    renaming: tuple[tuple[int, int | None], ...] = ()


class Cycle:
    """The polling cycle of a graph. Raises ConditionFails if it has none.

    `empty` has the stage that follows each step which can leave the system empty, and `is_left` says whether
    that is ever off the cycle's own course. `inflows` has each one's share of the endings of the stages
    `aside`.
    """

    def __init__(self, graph: StageGraph) -> None:
        self._graph = graph
        self.steps = self._steps()
        self.positions = {step.number: position for position, step in enumerate(self.steps)}
        self.aside = [number for number in graph.stages if number not in self.positions]
        self.empty: dict[int, int] = {}
        self.is_left = False
        for position, step in enumerate(self.steps):
            self._verify(position, step)
        for number in self.aside:
            self._verify_aside(graph.stages[number], number in graph.served)
        dispatches = (each.dispatch for stage in graph.stages.values() for each in stage.endings)
        if self.is_left and any(
            None in choice.renaming.values() for each in dispatches for choice in each.choices
        ):
            raise ConditionFails("customers are dropped between the visits of a server that rests when empty")

    def _steps(self) -> list[Step]:
        """Follow the server's course for as long as no queue is empty."""
        stages, served = self._graph.stages, self._graph.served
        steps: dict[int, Step] = {}
        choices = (
            choice for stage in stages.values() for each in stage.endings for choice in each.dispatch.choices
        )
        number = next((choice.stage for choice in choices), None)
        while number is not None and number not in steps:
            stage, kind = stages[number], served.get(number)
            longest = max((each.dispatch.choices for each in stage.endings), key=len)
            if kind is not None and (not longest or longest[0][:2] != (kind, number) or stage.renaming):
                raise self._not_emptied(stage, kind)
            following = longest[kind is not None :] or (Choice(None, number, {}),)
            steps[number] = Step(number, stage, kind, following[0].renaming)
            number = following[0].stage
        if number is None:
            raise ConditionFails("no event serves a queue")
        return list(steps.values())[list(steps).index(number) :]

    def _not_emptied(self, stage: Stage, kind: int) -> ConditionFails:
        return ConditionFails(
            f"after {stage.name}, the server may leave customers in {self._graph.types.named([kind])}"
        )

    def _verify(self, position: int, step: Step) -> None:
        """Verify that every ending of a step's stage goes on round the cycle."""
        stage, targets = step.stage, set[int]()
        if step.served is not None and (stage.batch is not None or stage.cleared):
            raise ConditionFails(f"{stage.name} serves one customer in the time of several")
        for dispatch in stage.dispatches:
            if step.served is None:
                self._follow(stage, dispatch, position + 1, step.onward)
            else:
                self._follow(stage, dispatch, position, {})
            targets |= set() if dispatch.empty is None else {dispatch.empty}
        if len(targets) > 1 or not targets.isdisjoint(self._graph.served):
            raise ConditionFails(f"what follows {stage.name} in an empty system is no walk and no rest")
        for target in targets:
            self.empty[position] = target
            onward = (*self.steps[position + 1 :], *self.steps[: position + 1])
            self.is_left |= target != next((each.number for each in onward if each.served is None), None)

    def _verify_aside(self, stage: Stage, is_service: bool) -> None:
        if is_service or stage.batch is not None:
            raise ConditionFails(f"{stage.name} has no fixed place in the server's round")
        for ending in stage.endings:
            if ending.dispatch.empty in self._graph.served:
                raise ConditionFails(f"after {stage.name}, a service may begin with nobody to serve")
            if ending.dispatch.choices:
                first = ending.dispatch.choices[0]
                if first.stage not in self.positions:
                    raise ConditionFails(f"after {stage.name}, the server does not take up its round")
                self._follow(stage, ending.dispatch, self.positions[first.stage], first.renaming)
        if (
            stage.kinds
            and len({(*self.joining(each)[:1], each.dispatch.empty) for each in stage.endings}) > 1
        ):
            raise ConditionFails(f"chance decides where the server goes after {stage.name}")

    def _follow(self, source: Stage, dispatch: Dispatch, position: int, renaming: Renaming) -> None:
        """Verify that a dispatch follows the cycle from a position on, as queue after queue is empty."""
        names: dict[int, int | None] = {kind: renaming.get(kind, kind) for kind in dispatch.kinds}
        choices = list(dispatch.choices)
        for turn in range(position, position + 4 * len(self.steps)):
            if not choices:
                return
            step = self.steps[turn % len(self.steps)]
            here = [kind for kind, name in names.items() if name == step.served]
            if step.served is None or here:
                choice = choices.pop(0)
                is_same = all(choice.renaming.get(kind, kind) == name for kind, name in names.items())
                expected = [None] if step.served is None else here
                if choice.stage != step.number or [choice.kind] != expected or not is_same:
                    break
                names.pop(choice.kind, None)  # type: ignore[arg-type]
            if step.onward:
                names = {kind: step.onward.get(name, name) for kind, name in names.items()}  # type: ignore[arg-type]
        raise ConditionFails(f"after {source.name}, where the server goes depends on which queues are empty")

    def joining(self, ending: Ending) -> tuple[int, Renaming]:
        """The position at which an ending of a stage aside joins the cycle, and the renaming on the way."""
        first = ending.dispatch.choices[0]
        return self.positions[first.stage], first.renaming

    def inflows(self, chances: Mapping[int, list[float]]) -> dict[Inflow, dict[int, float]]:
        """Each inflow, with its share of each stage aside. `chances` has those of each stage's endings."""
        inflows = defaultdict[Inflow, dict[int, float]](lambda: defaultdict(float))
        for number in self.aside:
            stage = self._graph.stages[number]
            if stage.kinds:
                position, renaming = self.joining(stage.endings[0])
                inflows[Inflow(position, stage, tuple(renaming.items()))][number] = 1.0
                continue
            for ending, chance in zip(stage.endings, chances[number], strict=True):
                if ending.offspring.kinds:
                    position, renaming = self.joining(ending)
                    customers = ending.offspring.renamed(lambda kind, names=renaming: names.get(kind, kind))  # type: ignore[misc]
                    inflows[Inflow(position, customers)][number] += chance
        return inflows
