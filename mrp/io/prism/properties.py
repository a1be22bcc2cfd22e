"""PRISM's properties as questions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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


class _Property(NamedTuple):
    title: str | None
    value: Text


class _Span(NamedTuple):
    after: Text | None = None
    within: Text | None = None


def _deeper(found: Text) -> Text:
    return found._replace(depth=found.depth + 1)


@v_args(inline=True)
class _Properties(Expressions):
    def property(self, title: Token | None, value: Text) -> _Property:
        return _Property(title and title.rsplit('"', 1)[0][1:], value)

    def asked(self) -> None:
        return None

    def limit(self, *parts: Any) -> tuple[Any, ...]:
        return parts

    old = limit

    def operator(self, letter: Token, limit: Any, value: Text, old: Any) -> Text:
        found = _deeper(value if limit is None else self.compared(value, *limit))
        return found if old is None else self.filter(old[1] or letter.update(value="state"), found, old[0])

    def rewarded(self, letter: Token, which: Token | None, limit: Any, value: Text, old: Any) -> Text:
        text = value.text.replace(" \x02", f" {which or 1}\x02")
        return self.operator(letter, limit, value._replace(text=text), old)

    def filter(self, kind: Token, value: Text, among: Text | None) -> Text:
        if kind not in _FILTERS:
            raise InputError(f"line {kind.line}: {unknown('filter', str(kind), _FILTERS)}")
        return written(_FILTERS[kind] + "({}, among={})", value, among or Text("1"))._replace(depth=0)

    def steady(self, condition: Text) -> Text:
        return written("mean({})", condition)

    def next(self, condition: Text) -> Text:
        return written("after_a_jump({})", condition)

    def bound(self, order: str, time: Text) -> _Span:
        if order in ("<", ">"):
            time = self.added(time, "-" if order == "<" else "+", Text(marked(_STEP)))
        return _Span(within=time) if order[0] == "<" else _Span(after=time)

    def instant(self, time: Text) -> _Span:
        return _Span(time, time)

    def between(self, *times: Text) -> _Span:
        return _Span(*times)

    def until(self, holds: Text | None, span: _Span | None, goal: Text) -> Text:
        after, within = span or _Span()
        if holds is None and after is not None and after == within:
            return written("mean({}, t={})", goal, after)
        given = {"unless": holds and self.negated(holds), "after": after, "within": within}
        parts = {word: value for word, value in given.items() if value is not None}
        return written("chance({}" + "".join(f", {word}={{}}" for word in parts) + ")", goal, *parts.values())

    def eventually(self, span: _Span | None, goal: Text) -> Text:
        return self.until(None, span, goal)

    def always(self, span: _Span | None, holds: Text) -> Text:
        return written("(1 - {})", self.until(None, span, self.negated(holds)))

    def unless(self, holds: Text, span: _Span | None, goal: Text) -> Text:
        return written(
            "(1 - {})", self.until(self.negated(goal), span, self.negated(self.either(holds, goal)))
        )

    def long_run(self) -> Text:
        return Text(f"mean({marked(_REWARD)})")

    def reaching(self, goal: Text) -> Text:
        return written(f"total({marked(_REWARD)}, reaching={{}})", goal)

    def cumulative(self, time: Text | None) -> Text:
        return (
            written(f"total({marked(_REWARD)}, t={{}})", time) if time else Text(f"total({marked(_REWARD)})")
        )

    def at_time(self, time: Text) -> Text:
        return written(f"mean({marked(_STATE_REWARD)}, t={{}})", time)


_PARSER = Lark(EXPRESSIONS + _GRAMMAR, parser="lalr", transformer=_Properties())


class Context(NamedTuple):
    """What a property can name in a model.

    `labels` has "init", and a reward has its part for states first.
    """

    labels: Mapping[str, str]
    rewards: Mapping[str, tuple[str, str]]
    is_discrete: bool
    has_one_start: bool

    def meaning(self, name: str) -> str:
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
        return f"({self.rewards[title][name.startswith(_REWARD)]})"

    def question(self, value: Text) -> str:
        """Where values are needed in more states than one, all are found, and that of the start is picked."""
        if value.depth > 1 or (value.depth and not self.has_one_start):
            pick = "lowest" if value.is_condition else "common"
            value = written(f"{pick}({{}}, among={marked(_INIT)})", value)
        return value.named(self.meaning)


def question(text: str, context: Context) -> str:
    match parse(_PARSER, text):
        case [_Property(value=value)]:
            return context.question(value)
    raise InputError("give one property here. Several go in a list, or in a file whose name ends in .props.")


def constants(text: str) -> list[str]:
    """The names of those that a property file declares."""
    return [str(item.name) for item in parse(_PARSER, text) if isinstance(item, Definition)]


def file(text: str, context: Context, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The parameters that a property file adds to those `given`, and its questions by name."""
    questions: dict[str, str] = {}
    parameters, labels = {}, dict(context.labels)
    context = context._replace(labels=labels)
    for item in parse(_PARSER, text):
        if isinstance(item, _Property):
            questions[item.title or f"property {len(questions) + 1}"] = question = context.question(
                item.value
            )
            labels.setdefault(item.title or "", question)
        elif item.kind == "label":
            labels[item.name.strip('"')] = item.value.named(context.meaning)
        elif plain(item.name) not in given:
            if item.value is None:
                raise InputError(
                    f"line {item.name.line}: {item.name} is open. Give it a value: --set {item.name}=..."
                )
            parameters[plain(item.name)] = item.value.named(context.meaning)
    return parameters, questions
