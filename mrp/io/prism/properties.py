"""Translating PRISM's properties into mrp's questions.

The logics are PCTL (Hansson and Jonsson, 1994) and CSL (Aziz, Sanwal, Singhal and Brayton, 1996), with
rewards. The operator P becomes a `chance` or a transient `mean`, S a long-run `mean`, and R a `mean` or a
`total`. The path formulas G and W are found as complements of U.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from lark import Lark, Token, v_args

from mrp.errors import InputError, unknown
from mrp.io.prism.grammar import (
    EXPRESSIONS,
    Definition,
    Expressions,
    Text,
    marked,
    parse,
    plain,
    written,
)

_GRAMMAR = r"""
start: (constant | formula | label | property ";"?)*
property: [TITLE] expr
%extend atom: TEXT -> name
    | CHANCE limit "[" path [old] "]" -> operator
    | STEADY limit "[" steady [old] "]" -> operator
    | REWARD ["{" (TEXT | NUMBER) "}"] _EXTREME? limit "[" earning [old] "]" -> rewarded
    | "filter" "(" NAME "," expr ["," expr] ")" -> filter
limit: _ASKED -> asked
    | order sum
old: "{" expr "}" ["{" NAME "}"]
steady: expr
path: "X" expr -> next
    | "F" [span] expr -> eventually
    | "G" [span] expr -> always
    | expr "U" [span] expr -> until
    | expr "W" [span] expr -> unless
span: order sum -> bound
    | "=" sum -> instant
    | "[" expr "," expr "]" -> between
earning: "S" -> long_run
    | "F" expr -> reaching
    | "C" ["<=" sum] -> cumulative
    | "I" "=" expr -> at_time
CHANCE.2: /P(min|max)?(?=\s*(=\s*\?|[<>]))/
STEADY.2: /(S|LRA)(?=\s*(=\s*\?|[<>]))/
REWARD.2: /R(min|max)?(?=\s*(=\s*\?|[<>{]))/
_EXTREME: "min" | "max"
_ASKED: /=\s*\?/
TITLE.2: /"[^"\x00-\x1f]*"\s*:/
"""
# Marks that only the model can fill in. No name of the user's begins so.
_STEP, _REWARD, _STATE_REWARD, _INIT = "@step", "@reward ", "@state ", '"init"'
_FILTERS = {"min": "lowest", "forall": "lowest", "max": "highest", "exists": "highest", "state": "common"}


_Threshold: TypeAlias = tuple[str, Text]  # the sign and the bound, as in P>=0.9
_BraceFilter: TypeAlias = tuple[Text, Token | None]  # the states, and min or max, as in {x=0}{max}


class _Property(NamedTuple):
    title: str | None
    value: Text


class _Span(NamedTuple):
    """The time interval of a path formula. An end that is None is unbounded."""

    after: Text | None = None
    within: Text | None = None


def _deeper(value: Text) -> Text:
    """Count one more level of nested P, S or R operators."""
    return value._replace(depth=value.depth + 1)


@v_args(inline=True)
class _Properties(Expressions):
    """The Lark transformer for properties, with a method for each rule of the grammar."""

    def property(self, title: Token | None, value: Text) -> _Property:
        """Parse a property, with its optional `"title":`."""
        return _Property(title and title.rsplit('"', 1)[0][1:], value)

    def asked(self) -> None:
        """Parse `=?`, which asks for the value and so sets no threshold."""
        return None

    def limit(self, sign: str, bound: Text) -> _Threshold:
        """Parse an operator's threshold, such as `>= 0.9`."""
        return sign, bound

    def old(self, among: Text, extreme: Token | None) -> _BraceFilter:
        """Parse a filter in PRISM's older syntax, `{states}{min}`."""
        return among, extreme

    def operator(
        self, letter: Token, limit: _Threshold | None, value: Text, old: _BraceFilter | None
    ) -> Text:
        """Translate the operator P or S, applying any threshold and filter to its value."""
        result = _deeper(value if limit is None else self.compared(value, *limit))
        if old is None:
            return result
        among, extreme = old
        return self.filter(extreme or letter.update(value="state"), result, among)

    def rewarded(
        self,
        letter: Token,
        which: Token | None,
        limit: _Threshold | None,
        value: Text,
        old: _BraceFilter | None,
    ) -> Text:
        """Translate the operator R for the reward structure `which`, by default the first."""
        text = value.text.replace(" \x02", f" {which or 1}\x02")
        return self.operator(letter, limit, value._replace(text=text), old)

    def filter(self, kind: Token, value: Text, among: Text | None) -> Text:
        """Translate `filter(kind, value, among)`, which reduces a value over a set of states."""
        if kind not in _FILTERS:
            raise InputError(f"line {kind.line}: {unknown('filter', str(kind), _FILTERS)}")
        return written(_FILTERS[kind] + "({}, among={})", value, among or Text("1"))._replace(depth=0)

    def steady(self, condition: Text) -> Text:
        """Translate the body of S: the long-run probability of a condition."""
        return written("mean({})", condition)

    def next(self, condition: Text) -> Text:
        """Translate `X condition`: the probability that it holds after the next transition."""
        return written("after_a_jump({})", condition)

    def bound(self, order: str, time: Text) -> _Span:
        """Parse a one-sided time bound. In discrete time a strict one moves by a step."""
        if order in ("<", ">"):
            time = self.added(time, "-" if order == "<" else "+", Text(marked(_STEP)))
        return _Span(within=time) if order[0] == "<" else _Span(after=time)

    def instant(self, time: Text) -> _Span:
        """Parse the time bound `=time`."""
        return _Span(time, time)

    def between(self, *times: Text) -> _Span:
        """Parse the time bound `[first, last]`."""
        return _Span(*times)

    def until(self, holds: Text | None, span: _Span | None, goal: Text) -> Text:
        """Translate `holds U goal`: the probability of reaching the goal in the span while `holds`."""
        after, within = span or _Span()
        if holds is None and after is not None and after == within:
            return written("mean({}, t={})", goal, after)
        options = {"unless": holds and self.negated(holds), "after": after, "within": within}
        parts = {word: value for word, value in options.items() if value is not None}
        return written("chance({}" + "".join(f", {word}={{}}" for word in parts) + ")", goal, *parts.values())

    def eventually(self, span: _Span | None, goal: Text) -> Text:
        """Translate `F goal`, which is `true U goal`."""
        return self.until(None, span, goal)

    def always(self, span: _Span | None, holds: Text) -> Text:
        """Translate `G holds`, the complement of `F !holds`."""
        return written("(1 - {})", self.until(None, span, self.negated(holds)))

    def unless(self, holds: Text, span: _Span | None, goal: Text) -> Text:
        """Translate the weak until `holds W goal`, the complement of `!goal U !(holds | goal)`."""
        return written(
            "(1 - {})", self.until(self.negated(goal), span, self.negated(self.either(holds, goal)))
        )

    def long_run(self) -> Text:
        """Translate `R [S]`: the long-run average reward."""
        return Text(f"mean({marked(_REWARD)})")

    def reaching(self, goal: Text) -> Text:
        """Translate `R [F goal]`: the expected reward until the goal is reached."""
        return written(f"total({marked(_REWARD)}, reaching={{}})", goal)

    def cumulative(self, time: Text | None) -> Text:
        """Translate `R [C<=time]`: the expected reward up to a time, or in total if none is given."""
        return (
            written(f"total({marked(_REWARD)}, t={{}})", time) if time else Text(f"total({marked(_REWARD)})")
        )

    def at_time(self, time: Text) -> Text:
        """Translate `R [I=time]`: the expected state reward at an instant."""
        return written(f"mean({marked(_STATE_REWARD)}, t={{}})", time)


_PARSER = Lark(EXPRESSIONS + _GRAMMAR, parser="lalr", transformer=_Properties())


class Context(NamedTuple):
    """The labels and reward structures of a model, and the facts about it that a property depends on.

    `labels` includes "init". Each of the `rewards` is a pair of expressions: the state reward alone, and
    that together with the transition rewards.
    """

    labels: Mapping[str, str]
    rewards: Mapping[str, tuple[str, str]]
    is_discrete: bool
    has_one_start: bool

    def meaning(self, name: str) -> str:
        """Return the expression for a marked name: a label, a reward, the time step or an identifier."""
        if name == _STEP:
            return str(int(self.is_discrete))
        if name.startswith('"'):
            if name[1:-1] not in self.labels:
                raise unknown("label", name[1:-1], self.labels)
            return f"({self.labels[name[1:-1]]})"
        if not name.startswith("@"):
            return plain(name)
        which, names = name.split(" ", 1)[1], list(self.rewards)
        title = (
            names[int(which) - 1] if which.isdigit() and 0 < int(which) <= len(names) else which.strip('"')
        )
        if title not in self.rewards:
            raise unknown("reward", title, names)
        state_reward, whole_reward = self.rewards[title]
        return f"({whole_reward if name.startswith(_REWARD) else state_reward})"

    def question(self, value: Text) -> str:
        """Return a translated property as a question, with its names resolved.

        With nested operators or several initial states, values are found in all states, and the initial
        ones are picked.
        """
        if value.depth > 1 or (value.depth and not self.has_one_start):
            pick = "lowest" if value.is_condition else "common"
            value = written(f"{pick}({{}}, among={marked(_INIT)})", value)
        return value.named(self.meaning)


def question(text: str, context: Context) -> str:
    """Translate the text of one property into a question."""
    match parse(_PARSER, text):
        case [_Property(value=value)]:
            return context.question(value)
    raise InputError("give one property here. Several go in a list, or in a file whose name ends in .props.")


def constants(text: str) -> list[str]:
    """List the names of the constants, formulas and labels that a property file defines."""
    return [str(item.name) for item in parse(_PARSER, text) if isinstance(item, Definition)]


def file(text: str, context: Context, given: Mapping[str, object]) -> tuple[dict[str, str], dict[str, str]]:
    """Translate a property file into the parameters that it adds to those `given`, and questions by name."""
    questions: dict[str, str] = {}
    parameters: dict[str, str] = {}
    labels = dict(context.labels)
    context = context._replace(labels=labels)
    for item in parse(_PARSER, text):
        if isinstance(item, _Property):
            question = context.question(item.value)
            questions[item.title or f"property {len(questions) + 1}"] = question
            labels.setdefault(item.title or "", question)
            continue
        assert isinstance(item, Definition)
        if item.kind == "label":
            assert item.value is not None
            labels[item.name.strip('"')] = item.value.named(context.meaning)
        elif plain(item.name) not in given:
            if item.value is None:
                raise InputError(
                    f"line {item.name.line}: {item.name} is open. Give it a value: --set {item.name}=..."
                )
            parameters[plain(item.name)] = item.value.named(context.meaning)
    return parameters, questions
