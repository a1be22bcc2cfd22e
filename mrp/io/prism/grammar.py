"""Parsing PRISM text. Each expression comes out as text of our own language, with its names still marked."""

import keyword
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from mrp.errors import InputError

EXPRESSIONS = r"""
?expr: implies | implies "?" implies ":" expr -> choose
?implies: iff | implies "=>" iff
?iff: either | iff "<=>" either -> same
?either: both ("|" both)*
?both: negation ("&" negation)*
?negation: equality | "!" negation -> negated
?equality: relation | equality (EQUALS | DIFFERS) relation -> compared
?relation: sum | relation order sum -> compared
!?order: "<" | "<=" | ">" | ">="
?sum: product | product ((PLUS | MINUS) product)+ -> added
?product: power | power ((TIMES | OVER) power)+ -> multiplied
?power: unary | power "^" unary -> raised
?unary: atom | "-" unary -> minus
?atom: NUMBER -> number
    | "true" -> true
    | "false" -> false
    | NAME -> name
    | FUNCTION expr ("," expr)* ")" -> call
    | "(" expr ")"
constant: "const" [kind] NAME ["=" expr] ";"
!?kind: "int" | "double" | "bool" | "rate" | "prob"
formula: "formula" NAME "=" expr ";"
label: "label" TEXT "=" expr ";"

EQUALS: "="
DIFFERS: "!="
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
BUILT_IN: /(min|max|floor|ceil|round|pow|mod|log)/
FUNCTION.2: BUILT_IN /\s*\(/ | /func\s*\(\s*/ BUILT_IN /\s*,/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
NUMBER: /([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?/
TEXT: /"[^"\x00-\x1f]*"/
%ignore /\s+|\/\/[^\n]*|\/\*[\s\S]*?\*\//
"""
_LONGEST = 200_000  # characters in one expression
_LACKING = {
    **dict.fromkeys(
        ("mdp", "nondeterministic", "pomdp", "smg", "csg", "ma", "ctmdp", "lts"), "models with choices"
    ),
    **dict.fromkeys(("pta", "popta", "clock", "invariant"), "timed automata"),
    "system": "process algebra",
    "observables": "partial observation",
    "player": "games",
    "multi": "several objectives",
    **dict.fromkeys(("A", "E"), "path quantifiers"),
}
_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _ATOM = range(9)  # how tightly each binds
_MARKED = re.compile("\x01([^\x02]*)\x02")


class Text(NamedTuple):
    """`depth` counts the operators of properties that stand one inside another."""

    text: str
    binding: int = _ATOM
    depth: int = 0

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def named(self, meaning: Callable[[str], str]) -> str:
        return _MARKED.sub(lambda found: meaning(found[1]), self.text)

    @property
    def is_condition(self) -> bool:
        return _OR <= self.binding <= _COMPARISON


def marked(name: str) -> str:
    return f"\x01{name}\x02"


def written(form: str, *parts: Text, binding: int = _ATOM, least: int = _CHOICE) -> Text:
    """Each part stands for a {} of the form, in brackets if it binds less tightly than `least`."""
    if len(text := form.format(*(part.within(least) for part in parts))) > _LONGEST:
        raise InputError(f"an expression is longer than the limit, {_LONGEST:,} characters.")
    return Text(text, binding, max((part.depth for part in parts), default=0))


def plain(name: str) -> str:
    """A name of PRISM's as one of ours."""
    return name + "_" * (keyword.iskeyword(name.rstrip("_")) or name.rstrip("_") == "elapsed")


class Definition(NamedTuple):
    kind: str  # formula, label, or the type of a constant
    name: Token
    value: Text | None


@v_args(inline=True)
class Expressions(Transformer):
    def number(self, digits: Token) -> Text:
        return Text(repr(float(digits)).removesuffix(".0").replace("inf", "1e999"))

    def true(self) -> Text:
        return Text("1")

    def false(self) -> Text:
        return Text("0")

    def name(self, name: Token) -> Text:
        return Text(marked(name))

    def choose(self, test: Text, yes: Text, no: Text) -> Text:
        head = written("{} if {} else", yes, test, least=_OR)
        return written("{} {}", head, no, binding=_CHOICE)

    def implies(self, a: Text, b: Text) -> Text:
        return self.either(self.negated(a), b)

    def same(self, a: Text, b: Text) -> Text:
        return self.compared(a, "=", b)

    def either(self, *parts: Text) -> Text:
        return written(" or ".join(["{}"] * len(parts)), *parts, binding=_OR, least=_OR)

    def both(self, *parts: Text) -> Text:
        return written(" and ".join(["{}"] * len(parts)), *parts, binding=_AND, least=_AND)

    def negated(self, part: Text) -> Text:
        return written("not {}", part, binding=_NOT, least=_NOT)

    def compared(self, a: Text, sign: str, b: Text) -> Text:
        return written(f"{{}} {'==' if sign == '=' else sign} {{}}", a, b, binding=_COMPARISON, least=_SUM)

    def _row(self, items: tuple[Any, ...], binding: int) -> Text:
        first, form = items[0], "".join(f" {sign} {{}}" for sign in items[1::2])
        first = first._replace(binding=_ATOM) if first.binding == binding else first
        return written("{}" + form, first, *items[2::2], binding=binding, least=binding + 1)

    def added(self, *items: Any) -> Text:
        return self._row(items, _SUM)

    def multiplied(self, *items: Any) -> Text:
        return self._row(items, _PRODUCT)

    def raised(self, a: Text, b: Text) -> Text:
        return written("({} ** {})", a, b, least=_ATOM)

    def minus(self, part: Text) -> Text:
        return written("-{}", part, binding=_SIGN, least=_SIGN)

    def call(self, head: Token, *args: Text) -> Text:
        name = re.findall(r"\w+", head)[-1]
        if name in ("min", "max"):
            return written(f"{name}([{', '.join(['{}'] * len(args))}])", *args)
        forms = {
            "round": "floor({} + 0.5)",
            "pow": "({} ** {})",
            "mod": "({} % {})",
            "log": "(log({}) / log({}))",
        }
        if (count := (form := forms.get(name, name + "({})")).count("{}")) != len(args):
            raise InputError(f"line {head.line}: {name} takes {count} argument{'s' * (count > 1)}.")
        return written(form, *args, least=_ATOM if name in ("round", "pow", "mod") else _CHOICE)

    def constant(self, kind: Token | None, name: Token, value: Text | None) -> Definition:
        return Definition(str(kind or "int"), name, value)

    def formula(self, name: Token, value: Text) -> Definition:
        return Definition("formula", name, value)

    def label(self, name: Token, value: Text) -> Definition:
        return Definition("label", name, value)

    def start(self, *items: Any) -> list[Any]:
        return list(items)


def parse(parser: Lark, text: str) -> Any:
    try:
        return parser.parse(text)
    except UnexpectedInput as error:
        token = getattr(error, "token", None)
        found = (
            "the end"
            if getattr(token, "type", "") == "$END"
            else repr(str(token or text[error.pos_in_stream or 0])[:30])
        )
        line = text.split("\n")[error.line - 1] if error.line > 0 else ""
        words = re.findall(r"\w+", line[: error.column - 1 + len(token or "")])
        for word in (word for word in words[:-3:-1] if word in _LACKING):
            raise InputError(
                f"line {error.line}: `{word}` is for {_LACKING[word]}, which mrp does not have."
            ) from None
        shown = line[max(error.column - 41, 0) : error.column + 40].strip()
        raise InputError(
            f"line {error.line}, column {error.column}: did not expect {found}, in {shown!r}."
        ) from None
