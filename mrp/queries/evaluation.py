"""Answers from the solver. Leaves that can share a solution, or one pass through time, do."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrp.answer import Answer, series
from mrp.distributions import Distribution
from mrp.engines.finite.all_states import Statewise
from mrp.engines.finite.model_process import Condition, Finite
from mrp.engines.phases import extrapolation
from mrp.engines.phases.richardson import PhaseApproximations
from mrp.engines.solution import Context, Solution, View
from mrp.engines.truncated import passage_times, state_distributions, stationary
from mrp.engines.truncated.rewards import Total, totals
from mrp.errors import ConvergenceError, InputError, NotUniqueError, located
from mrp.language.evaluation import Frame
from mrp.language.functions import Value, labelled
from mrp.language.nodes import ONE, ZERO, Node, apply, const, intern, substitute
from mrp.language.program import Program
from mrp.language.ranges import Ranges
from mrp.markov.chains import check_discount, check_time
from mrp.numerics.laplace_inversion import TOLERANCE
from mrp.queries.parser import FIRST_LEAF, Leaf, Reader
from mrp.stability.report import Stability
from mrp.statespace.cuts import Cut
from mrp.statespace.explore import defined
from mrp.truncation.adaptive import AdaptiveTruncation
from mrp.truncation.model_structure import ModelStructure

_ROUNDING = 4e-16
_FINEST = 1e-12  # the tolerance for leaves whose errors the arithmetic magnifies
_LINES = ("wait", "response")
_PASSAGE = 0.1  # of the tolerance, for the cuts of a passage


class Source(ABC):
    """Gives the leaves of questions to one program, and then the questions themselves."""

    def __init__(self, program: Program) -> None:
        self.program, self.reader = program, Reader(program)
        self.known: dict[int, Any] = {}  # by slot

    @abstractmethod
    def _found(self, leaves: Sequence[Leaf]) -> Sequence[Any]:
        """Of leaves whose arguments are constants."""

    @abstractmethod
    def _combined(self, root: Node) -> Answer: ...

    @abstractmethod
    def law(self, leaf: Leaf) -> Distribution: ...

    def _fixed(self, leaf: Leaf) -> Leaf:
        """With the values of the leaves that it reads put in."""
        values = {slot: const(float(np.ravel(found)[0])) for slot, found in self.known.items()}
        inner = leaf.node.value
        node = (
            intern("law", value=self._fixed(inner))
            if isinstance(inner, Leaf)
            else substitute(leaf.node, values)
        )
        stop, discount, number = (
            substitute(each, values) for each in (leaf.stop, leaf.discount, leaf.number)
        )
        return replace(leaf, node=node, stop=stop, discount=discount, number=number)

    def _find_leaves(self) -> None:
        while waiting := {
            leaf: n.value for leaf, n in self.reader.leaves.items() if n.value not in self.known
        }:
            ready = [leaf for leaf in waiting if inputs(leaf).issubset(self.known)]
            found = self._found([self._fixed(leaf) for leaf in ready])
            self.known |= zip([waiting[leaf] for leaf in ready], found, strict=True)

    def answers(self, roots: Mapping[Any, Node]) -> dict[Any, Answer]:
        self._find_leaves()
        found = {label: self._combined(root) for label, root in roots.items()}
        if undefined := [label for label, answer in found.items() if answer != answer]:
            raise InputError(
                f"{self.program.source}: {undefined[0]} is undefined. Look for a division by zero."
            )
        return found

    def ask(self, questions: Any, name: str = "question") -> Any:
        """An Answer, a Law, or a Series for a list."""
        is_single = not isinstance(questions, list | tuple)
        read: dict[str, Value] = {}
        for text in [questions] if is_single else questions:
            value = self.reader.read(text)
            read[text] = value
        if is_single and isinstance(value, Node) and value.is_law:
            self._find_leaves()
            return self.law(self._fixed(value.value)) if isinstance(value.value, Leaf) else value.value
        if laws := [text for text, value in read.items() if isinstance(value, Node) and value.is_law]:
            raise InputError(
                f"{self.program.source}: {laws[0]} is a law. Ask for its mean(), or for it alone."
            )
        found = self.answers(
            {k: node for text, value in read.items() for k, node in labelled(text, value).items()}
        )
        if is_single and isinstance(value, Node):
            return found[questions]
        axis, points = self.reader.listed or ("", [])
        if is_single and len(points) == len(found):
            return series(list(found.values()), pd.Index(points, name=axis), questions)
        return series(list(found.values()), pd.Index(list(found), name=name), "value")


def combined(root: Node, leaves: Mapping[int, Answer]) -> Answer:
    """Arithmetic on answers, whose errors go through it as intervals."""
    if root.op == "var":
        return leaves[root.value]
    known = {slot: leaves[slot] for slot in root.reads}
    value = float(
        Frame(np.zeros((0, 1)), extra={s: np.array([x]) for s, x in known.items()}).numbers(root)[0]
    )
    low, high, _ = Ranges({s: (x - x.error, x + x.error) for s, x in known.items()}).interval(root)
    error = max(value - low, high - value) + _ROUNDING * abs(value) if math.isfinite(value) else 0.0
    return Answer(value, error, all(x.is_proved for x in known.values()))


def inputs(leaf: Leaf) -> set[int]:
    return {slot for node in leaf.nodes for slot in node.reads if slot <= FIRST_LEAF}


def view_of(leaf: Leaf, label: str) -> View:
    return View(leaf.node, label, leaf.text, leaf.actions, leaf.before, leaf.kind == "throughput")


def stopped(program: Program, leaf: Leaf) -> tuple[Program, Node]:
    """The model and the expression of a total, with `until` made part of both."""
    if leaf.stop is ZERO:
        return program, leaf.node
    return program.frozen(leaf.stop), leaf.node if leaf.actions else apply("if", leaf.stop, ZERO, leaf.node)


def check_numbers(program: Program, leaf: Leaf) -> None:
    with located(f"{program.source}, {leaf.text}"):
        check_discount(leaf.discount.value)
        if leaf.kind == "instant" or leaf.number.value != math.inf:
            check_time(leaf.number.value, whole=program.discrete)


@dataclass(frozen=True)
class Setting:
    """A model, and how it is to be solved."""

    structure: ModelStructure
    stability: Callable[[], Stability]
    cuts: list[Cut]
    tol: float
    max_states: int | None = None
    prove: bool | None = None
    ladder: PhaseApproximations | None = None


class Solver(Source):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting.structure.program)
        self.setting = setting
        self._passage, self.solution = cache(self._passage), cache(self.solution)  # type: ignore[method-assign]
        self._rung, self._sojourn = cache(self._rung), cache(self._sojourn)  # type: ignore[method-assign]

    def _rung(self, order: int) -> "Solver":
        setting, tol = self.setting, extrapolation.rung_tolerance(self.setting.tol)
        assert setting.ladder is not None
        return Solver(
            replace(setting, structure=setting.ladder.structure(order), tol=tol, prove=False, ladder=None)
        )

    def _limits(self, ladder: PhaseApproximations, leaves: Sequence[Leaf]) -> list[Answer]:
        def beside(leaf: Leaf) -> list[Leaf]:
            is_timed = (
                leaf.kind in ("instant", "total", "cdf")
                and getattr(leaf.node.value, "kind", "") not in _LINES
            )
            return [replace(leaf, number=const(t)) for t in ladder.beside(leaf.number.value) if is_timed]

        def find(order: int, asked: list[Leaf]) -> list[Answer]:
            return self._rung(order)._found(asked)

        others, setting = list(map(beside, leaves)), self.setting
        return extrapolation.within(ladder, find, list(leaves), others, setting.tol, setting.max_states)

    def answers(self, roots: Mapping[Any, Node]) -> dict[Any, Answer]:
        found, tol = super().answers(roots), self.setting.tol
        composite = [a for label, a in found.items() if roots[label].op != "var" and math.isfinite(a)]
        excess = max((a.error / (tol * max(1, abs(a))) for a in composite), default=0.0)
        if (
            1 < excess < math.inf and tol > _FINEST and not (self.setting.cuts or self.setting.ladder)
        ):  # the arithmetic magnified errors
            finer = Solver(replace(self.setting, tol=max(tol / (4 * excess), _FINEST)))
            finer.reader = self.reader
            with suppress(ConvergenceError):
                found = Source.answers(finer, roots)
        if self.setting.prove and (unproved := [label for label, a in found.items() if not a.is_proved]):
            raise ConvergenceError(
                f"{self.program.source}: the error of {unproved[0]} is only estimated.",
                found[unproved[0]],
                found[unproved[0]].error,
            )
        return found

    def _combined(self, root: Node) -> Answer:
        return combined(root, self.known)

    def _find_leaves(self) -> None:
        """A leaf that reads others is at least as uncertain as they are."""
        super()._find_leaves()
        for leaf, node in self.reader.leaves.items():
            if shares := [self.known[slot].error / (abs(self.known[slot]) or 1) for slot in inputs(leaf)]:
                own = self.known[node.value]
                self.known[node.value] = Answer(own, own.error + 4 * sum(shares) * abs(own), False)

    def _found(self, leaves: Sequence[Leaf]) -> list[Answer]:
        if self.setting.ladder:
            return self._limits(self.setting.ladder, leaves)
        found = self._long_run([leaf for leaf in leaves if leaf.kind in ("mean", "throughput")])
        for leaf in (leaf for leaf in leaves if leaf.is_statewise):
            check_numbers(self.program, replace(leaf, number=leaf.after))
            found[leaf] = self._statewise.picked(leaf) if leaf.scene else self._statewise.at_start(leaf)
        batches = defaultdict[tuple[Leaf, bool], list[Leaf]](list)
        for leaf in (leaf for leaf in leaves if leaf not in found):
            batches[replace(leaf, number=ZERO), leaf.number.value == math.inf].append(leaf)
        for batch in batches.values():
            how = self._in_time if batch[0].kind in ("instant", "total") else self._of_law
            found |= zip(batch, how(batch), strict=True)
        return [found[leaf] for leaf in leaves]

    @cached_property
    def _statewise(self) -> Statewise:
        return Statewise(Finite.whole(self.setting.structure, self.setting.cuts))

    def _growth(self, program: Program) -> AdaptiveTruncation:
        setting = self.setting
        structure = setting.structure if program is self.program else ModelStructure(program)
        return AdaptiveTruncation(
            structure, setting.cuts, lambda: setting.stability().verdict, setting.max_states
        )

    def solution(self, views: tuple[View, ...], may_prove: bool = True) -> Solution:
        setting = self.setting
        context = Context(self.program.source, setting.stability(), views=views)
        return stationary.solve(
            setting.structure,
            context,
            setting.cuts,
            setting.tol,
            "auto",
            setting.max_states,
            None,
            may_prove and setting.prove,
        )

    def _long_run(self, leaves: Sequence[Leaf]) -> dict[Leaf, Answer]:
        views = unique_views(leaves)
        try:
            return {
                leaf: self.solution(views)._answer(view) for leaf, view in zip(leaves, views, strict=True)
            }
        except NotUniqueError:
            if any(view.actions is not None for view in views):
                raise
        # The long run depends on chance, so average over it.
        limit = state_distributions.limit(self._growth(self.program))
        frame = Frame(limit.index.to_frame().to_numpy().T, rows := np.flatnonzero(limit))
        values = {
            leaf: limit.to_numpy()[rows] * defined(self.program, leaf.node, leaf.text, frame)
            for leaf in leaves
        }
        return {
            leaf: Answer(each.sum(), self.setting.tol * np.abs(each).sum(), False)
            for leaf, each in values.items()
        }

    def _in_time(self, batch: Sequence[Leaf]) -> list[Answer]:
        for leaf in batch:
            check_numbers(self.program, leaf)
        program, node = stopped(self.program, leaf)
        asked = Total(
            replace(view_of(leaf, leaf.text), node=node),
            leaf.discount.value,
            leaf.kind == "instant",
            leaf.stop if leaf.must_end else None,
        )
        return totals(
            self._growth(program), asked, np.array([each.number.value for each in batch]), self.setting.tol
        )

    def law(self, leaf: Leaf) -> Distribution:
        if ladder := self.setting.ladder:
            may_jump = leaf.kind not in _LINES
            return extrapolation.LimitLaw(
                ladder, lambda k: self._rung(k).law(leaf), self.setting.tol, may_jump
            )
        if leaf.kind == "time_to":
            return self._passage(leaf)
        if leaf.kind in _LINES:
            return self._sojourn(leaf.line, leaf.kind == "response")
        names = [self.program.actions[number].name for number in leaf.actions or ()]
        return self.solution(unique_views([replace(leaf, kind="throughput")])).interval(names)

    def _sojourn(self, line: str, is_whole: bool) -> Distribution:
        return self.solution((View(self.program.line(line).count, line),), False)._sojourn(line, is_whole)

    def _passage(self, leaf: Leaf) -> Distribution:
        # A finite model need not be explored past the target. In an infinite one, a proof needs it as it is.
        stop = leaf.stop if self.program.unbounded else apply("if", leaf.node, ONE, leaf.stop)
        growth = self._growth(self.program if stop is ZERO else self.program.frozen(stop))
        return passage_times.passage_time(
            growth, Condition(leaf.node, leaf.text), self.setting.prove, _PASSAGE * self.setting.tol
        )

    def _of_law(self, batch: Sequence[Leaf]) -> list[Answer]:
        given, tol = batch[0].node.value, max(self.setting.tol, TOLERANCE / 10)
        law = self.law(given) if isinstance(given, Leaf) else given
        with located(f"{self.program.source}, {batch[0].text}"):
            return law._answers(batch[0].kind, np.array([leaf.number.value for leaf in batch]), tol)


def unique_views(leaves: Iterable[Leaf]) -> tuple[View, ...]:
    views: list[View] = []
    for leaf in leaves:
        is_taken = any(view.label == leaf.text for view in views)
        views.append(view_of(leaf, f"{leaf.text} ({len(views)})" if is_taken else leaf.text))
    return tuple(views)
