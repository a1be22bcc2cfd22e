"""The one truncation loop, on a timeline that is lengthened or refined as an analysis needs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from mrp.engines.interface import SolverOptions
from mrp.engines.varying.translation import markovian
from mrp.errors import ConvergenceError, InputError
from mrp.inhomogeneous.flow import Unresolved
from mrp.inhomogeneous.setting import Setting
from mrp.inhomogeneous.timeline import BeyondHorizon, Timeline, last_scheduled, timeline_of
from mrp.language.nodes import TIME, Node
from mrp.language.program import Program
from mrp.statespace.cuts import parse_cuts
from mrp.statespace.explore import StateSpace
from mrp.statespace.search import MAX_STATES
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.iterates import Analysis, Iterate
from mrp.truncation.model_structure import ModelStructure

Result = TypeVar("Result")

_MOST_REFINEMENTS, _MOST_EXTENSIONS = 3, 200
_MOST_GROWTH = 1.0  # a cap at most doubles, since the work grows much faster than the states


class Growing:
    """The settings of a program on ever larger truncations, with a timeline that also suits some expressions.

    The cuts absorb what would cross them, unless they `reflect` it. `verdict` gives the model's stability.
    """

    def __init__(
        self,
        program: Program,
        watched: Sequence[Node],
        options: SolverOptions,
        verdict: Callable[[], str],
        reflect: bool = False,
    ) -> None:
        self.program, self.options, self._watched = program, options, watched
        self._verdict, self._reflect = verdict, reflect
        self._given = parse_cuts(program, options.truncate)
        if timed := [cut.label for cut in self._given if TIME in cut.node.reads]:
            raise InputError(f"{program.source}: the cap on {timed[0]} must not depend on time.")
        self._horizon, self._refinements = 0.0, 0
        self._truncation: AdaptiveTruncation | None = None
        self._setting: Setting | None = None

    def _begin(self, horizon: float) -> None:
        """Start again on a timeline with this horizon, from the cuts that have been reached."""
        self._horizon, timeline = horizon, timeline_of(self.program, self._watched, horizon)
        for _ in range(self._refinements):
            timeline = timeline.refined()
        self._model, earlier = markovian(self.program, timeline), self._truncation
        # Each state counts once for each sample, so the limit is that for a finite model.
        limit = self.options.max_states or MAX_STATES
        self._truncation = AdaptiveTruncation(
            ModelStructure(self._model.program), self._given, self._verdict, limit, _MOST_GROWTH
        )
        if earlier is not None:
            self._truncation.cuts = earlier.cuts

    @property
    def truncation(self) -> AdaptiveTruncation:
        """The truncation on the present timeline."""
        assert self._truncation is not None
        return self._truncation

    @property
    def timeline(self) -> Timeline:
        """The present timeline."""
        return self._model.timeline

    def analysis(self, of_setting: Callable[[Setting], Iterate[Result]]) -> Analysis[Result]:
        """The analysis of a space, which keeps its setting for any later one."""

        def analysis(space: StateSpace, last: Iterate[object] | None) -> Iterate[Result]:
            if self._setting is None or self._setting.space is not space:
                cuts = [] if self._reflect else self.truncation.automatic(space.active_cuts)
                self._setting = Setting(self._model, space, cuts)
            return of_setting(self._setting)

        return analysis

    def retried(self, attempt: Callable[[], Result], horizon: float | None) -> Result:
        """The result of an attempt on a timeline that reaches at least a horizon, which may not be known."""
        if horizon is None:
            horizon = last_scheduled([*self.program.dynamics, *self._watched]) or 1.0
        if self._truncation is None or (horizon > self._horizon and not self.timeline.is_complete):
            self._begin(horizon)
        for _ in range(_MOST_EXTENSIONS):
            try:
                return attempt()
            except BeyondHorizon as beyond:
                self._begin(beyond.time)
            except Unresolved:
                if self._refinements == _MOST_REFINEMENTS:
                    break
                self._refinements += 1
                self._begin(self._horizon)
        raise ConvergenceError(
            f"{self.program.source}: the rates change too sharply with time, or for too long, to be "
            "followed. Use the simulator."
        )

    def converged(
        self,
        of_setting: Callable[[Setting], Iterate[Result]],
        horizon: float | None,
        what: str,
        tol: float | None = None,
    ) -> Iterate[Result]:
        """The iterate on a truncation that is large enough. A miss is a ConvergenceError about `what`."""
        analysis, tol = self.analysis(of_setting), tol or self.options.tol / 2
        return self.retried(
            lambda: self.truncation.converged(analysis, tol, what, lambda result: None), horizon
        )

    def like(self, program: Program, watched: Sequence[Node]) -> "Growing":
        """Another, with the same options."""
        return Growing(program, watched, self.options, self._verdict, self._reflect)
