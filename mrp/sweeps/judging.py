"""One point of an optimisation: the goal there, and whether the constraints hold, given the errors."""

import ast
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrp.catalogue import CatalogueModel, compiled
from mrp.engines.asking import Questions
from mrp.engines.compiled_model import CompiledModel, Start
from mrp.engines.interface import SolverOptions
from mrp.engines.selection import choose_engine
from mrp.errors import ConvergenceError, InputError, MrpWarning
from mrp.io.sweep_file import Row
from mrp.language import syntax
from mrp.language.functions import scalar
from mrp.language.nodes import COMPARISONS, ZERO, Node, apply, conjuncts, const, intern, rewrite
from mrp.model import Model
from mrp.queries.parser import QuestionParser
from mrp.sweeps.grid import STATUSES
from mrp.sweeps.running import failure

NOTABLE = (
    1e-7  # a relative error that is more than the solvers' usual one, so that a tie within it is doubtful
)
_INSIDE = 1e-8  # the relative slack that a search aims to leave in a constraint
_LOOSER = (1e-6, 1e-3)  # tolerances to fall back on
_APPROXIMATE = 1e-4, 0.5  # where clocks are approximated: the error to aim at, and that to accept
_ROUNDING = 4e-16  # relative, of the two sides of a comparison


def judge_point(
    model: Model | CatalogueModel,
    goal: str,
    constraints: Sequence[str],
    start: Start,
    options: SolverOptions,
    point: Row,
) -> Row:
    """The row of one point: the goal, whether it is feasible, and the slack in each constraint.

    If the tolerance is out of reach, the row has the answers at a larger one, with their errors.
    """
    tolerances = [options.tol, *(tol for tol in _LOOSER if tol > options.tol)]
    for tol in tolerances:
        within_reach = replace(
            options, tol=tol, phase_aim=max(tol, _APPROXIMATE[0]), phase_limit=max(tol, _APPROXIMATE[1])
        )
        try:
            with warnings.catch_warnings(action="ignore", category=MrpWarning):
                varied = compiled(model.with_parameters(**point)).starting_at(start)
                return _judged(varied, goal, constraints, within_reach)
        except Exception as error:  # one point must not end the search
            row = failure(STATUSES.get(type(error), "failed"), error)
            if not isinstance(error, ConvergenceError):
                break
    return row


def _judged(model: CompiledModel, goal: str, constraints: Sequence[str], options: SolverOptions) -> Row:
    questions = Questions(choose_engine(model, options), QuestionParser(model.program))
    objective = scalar(questions.parser.read(goal))
    conditions = [test for text in constraints for test in _tests(questions.parser, text)]
    value = questions.answers({goal: objective})[goal]
    doubts = [0.0]

    def settled(node: Node) -> Node:
        """A comparison whose two sides are within their errors of each other, decided as for equal sides."""
        if node.op not in COMPARISONS:
            return node
        left, right = map(questions.combine, node.args)
        size, error = abs(left) + abs(right), left.error + right.error
        rounding = _band(left, right) if node.op == "eq" else _ROUNDING * size
        if not abs(left - right) <= error + rounding < np.inf:
            return node
        doubts.append(error / (size or 1))
        return const(COMPARISONS[node.op](0, 0))

    is_feasible = all(abs(questions.combine(rewrite(condition, settled))) > 0 for condition in conditions)
    slacks = [slack for test in conditions for slack in _slacks(questions, test)]
    return {
        "value": value,
        "status": "ok" if is_feasible else "infeasible",
        "reason": "",
        "slacks": np.array(slacks),
        "is_borderline": max(doubts) > NOTABLE,
    }


def _tests(parser: QuestionParser, text: str) -> list[Node]:
    """The parts of a constraint that must all hold.

    A comparison keeps its two sides even if they read only parameters, so that it has a slack.
    """
    whole = scalar(parser.read(text))
    try:
        tree = syntax.expression(text)
    except InputError:  # it is a property in PRISM's language
        return conjuncts(whole)
    if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
        return [test for part in tree.values for test in _tests(parser, ast.unparse(part))]
    if not isinstance(tree, ast.Compare):
        return conjuncts(whole)
    sides = [scalar(parser.read(ast.unparse(side))) for side in (tree.left, *tree.comparators)]
    return [
        intern(syntax.RELATIONS[type(op)], pair[::-1] if isinstance(op, ast.Gt | ast.GtE) else pair)
        for op, pair in zip(tree.ops, itertools.pairwise(sides), strict=True)
    ]


def _band(left: float, right: float) -> float:
    """By how much the two sides of an equation may differ, since no search can make them equal."""
    return _INSIDE * (abs(left) + abs(right) if left and right else 1.0)


def _slacks(questions: Questions, test: Node) -> list[float]:
    """For one part of a constraint, what a search keeps at least 0, so that it holds beyond doubt."""
    if test.op not in ("lt", "le", "eq"):
        return [questions.combine(apply("ne", test, ZERO)) - 0.5]
    left, right = map(questions.combine, test.args)
    if test.op == "eq":
        return [_band(left, right) / 2 + side * (right - left) for side in (-1, 1)]
    margin = _INSIDE * (abs(left) + abs(right)) + 2 * (left.error + right.error)
    return [right - left - margin]
