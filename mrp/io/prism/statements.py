"""Parsing a PRISM model into its statements."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lark import Lark, Token, v_args

from mrp.errors import InputError
from mrp.io.prism.grammar import EXPRESSIONS, Expressions, Text

_GRAMMAR = r"""
start: (type | constant | formula | label | global | module | renaming | rewards | init)*
!type: "dtmc" | "ctmc" | "probabilistic" | "stochastic"
global: "global" variable -> shared
module: "module" NAME (variable | command)* "endmodule"
renaming: "module" NAME "=" NAME "[" NAME "=" NAME ("," NAME "=" NAME)* "]" "endmodule"
variable: NAME ":" "[" expr ".." expr "]" ["init" expr] ";"
    | NAME ":" "bool" ["init" expr] ";" -> boolean
    | NAME ":" "int" ["init" expr] ";" -> integer
command: OPEN [NAME] "]" expr "->" (sure | branch ("+" branch)*) ";"
sure: update
branch: expr ":" update
update: "true" | assignment ("&" assignment)*
assignment: "(" PRIMED "=" expr ")"
rewards: "rewards" [TEXT] (reward | prize)* "endrewards"
reward: expr ":" expr ";"
prize: OPEN [NAME] "]" expr ":" expr ";"
init: "init" expr "endinit"
OPEN: "["
PRIMED.2: /[A-Za-z_][A-Za-z0-9_]*\s*'/
"""


class Variable(NamedTuple):
    name: Token
    low: Text | None
    high: Text | None
    start: Text | None


class Command(NamedTuple):
    """Its parts are Text as parsed, and str once their names are settled."""

    line: int
    action: str
    guard: Any
    branches: list[tuple[Any, dict[str, Any]]]


class Module(NamedTuple):
    name: Token
    items: Sequence[Variable | Command] = ()
    base: Token | None = None
    renamed: Mapping[str, str] = {}


class Rewards(NamedTuple):
    name: str
    items: Sequence[tuple[str | None, Text]]  # each with its action, or None for a state


@v_args(inline=True)
class _Statements(Expressions):
    def type(self, word: Token) -> Token:
        return word

    def variable(self, *parts: Any) -> Variable:
        return Variable(*parts)

    def boolean(self, name: Token, start: Text | None) -> Variable:
        return Variable(name, Text("0"), Text("1"), start)

    def integer(self, name: Token, start: Text | None) -> Variable:
        return Variable(name, None, None, start)

    def shared(self, variable: Variable) -> Variable:
        return variable

    def assignment(self, name: Token, value: Text) -> tuple[Token, Text]:
        return name, value

    def update(self, *pairs: tuple[Token, Text]) -> dict[str, Text]:
        if len(found := {name.rstrip("' \t\n"): value for name, value in pairs}) < len(pairs):
            raise InputError(f"line {pairs[0][0].line}: one update sets a variable twice.")
        return found

    def branch(self, weight: Text, update: dict[str, Text]) -> tuple[Text, dict[str, Text]]:
        return weight, update

    def sure(self, update: dict[str, Text]) -> tuple[Text, dict[str, Text]]:
        return Text("1"), update

    def command(self, bracket: Token, action: Token | None, guard: Text, *branches: Any) -> Command:
        return Command(bracket.line or 0, str(action or ""), guard, list(branches))

    def module(self, name: Token, *items: Any) -> Module:
        return Module(name, items)

    def renaming(self, name: Token, base: Token, *names: Token) -> Module:
        return Module(name, (), base, dict(zip(map(str, names[::2]), map(str, names[1::2]), strict=True)))

    def reward(self, guard: Text, value: Text) -> tuple[None, Text]:
        return None, self.choose(guard, value, Text("0"))

    def prize(self, bracket: Token, action: Token | None, guard: Text, value: Text) -> tuple[str, Text]:
        return str(action or ""), self.choose(guard, value, Text("0"))

    def rewards(self, name: Token | None, *items: Any) -> Rewards:
        return Rewards((name or "").strip('"'), items)

    def init(self, condition: Text) -> Text:
        return condition


PARSER = Lark(_GRAMMAR + EXPRESSIONS, parser="lalr", transformer=_Statements())
