"""Parsing a PRISM model into its statements."""

from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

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


_Expression = TypeVar("_Expression", Text, str)


class Variable(NamedTuple):
    """A variable's declaration. An unbounded int has no `low` or `high`, and `start` is its `init`."""

    name: Token
    low: Text | None
    high: Text | None
    start: Text | None


class Command(NamedTuple, Generic[_Expression]):
    """A guarded command, `[action] guard -> weight : update + ...`, with a (weight, update) for each branch.

    Its expressions are Text as parsed, and str once their names are resolved.
    """

    line: int
    action: str
    guard: _Expression
    branches: list[tuple[_Expression, dict[str, _Expression]]]


class Module(NamedTuple):
    """A module: its variables and commands, or else the `base` module that it copies with names `renamed`."""

    name: Token
    items: Sequence[Variable | Command[Text]] = ()
    base: Token | None = None
    renamed: Mapping[str, str] = {}


class Rewards(NamedTuple):
    """A reward structure, whose name may be empty."""

    name: str
    items: Sequence[tuple[str | None, Text]]  # each with its action, or None for a state


@v_args(inline=True)
class _Statements(Expressions):
    """The Lark transformer for a model file, with a method for each rule of the grammar."""

    def type(self, word: Token) -> Token:
        """Return the keyword that declares the model a DTMC or a CTMC."""
        return word

    def variable(self, name: Token, low: Text, high: Text, start: Text | None) -> Variable:
        """Parse `name : [low..high] init start;`."""
        return Variable(name, low, high, start)

    def boolean(self, name: Token, start: Text | None) -> Variable:
        """Parse `name : bool init start;` as a variable from 0 to 1."""
        return Variable(name, Text("0"), Text("1"), start)

    def integer(self, name: Token, start: Text | None) -> Variable:
        """Parse `name : int init start;` as an unbounded variable."""
        return Variable(name, None, None, start)

    def shared(self, variable: Variable) -> Variable:
        """Parse a global variable."""
        return variable

    def assignment(self, name: Token, value: Text) -> tuple[Token, Text]:
        """Parse `(name' = value)`."""
        return name, value

    def update(self, *pairs: tuple[Token, Text]) -> dict[str, Text]:
        """Collect simultaneous assignments as each variable's new value."""
        if len(new_values := {name.rstrip("' \t\n"): value for name, value in pairs}) < len(pairs):
            raise InputError(f"line {pairs[0][0].line}: one update sets a variable twice.")
        return new_values

    def branch(self, weight: Text, update: dict[str, Text]) -> tuple[Text, dict[str, Text]]:
        """Parse `weight : update`, where the weight is a probability or a rate."""
        return weight, update

    def sure(self, update: dict[str, Text]) -> tuple[Text, dict[str, Text]]:
        """Parse an update with no weight, as a branch of weight 1."""
        return Text("1"), update

    def command(
        self, bracket: Token, action: Token | None, guard: Text, *branches: tuple[Text, dict[str, Text]]
    ) -> Command[Text]:
        """Parse `[action] guard -> branches;`. The bracket gives the line's number."""
        return Command(bracket.line or 0, str(action or ""), guard, list(branches))

    def module(self, name: Token, *items: Variable | Command[Text]) -> Module:
        """Parse `module name ... endmodule`."""
        return Module(name, items)

    def renaming(self, name: Token, base: Token, *names: Token) -> Module:
        """Parse `module name = base [old=new, ...] endmodule`."""
        return Module(name, (), base, dict(zip(map(str, names[::2]), map(str, names[1::2]), strict=True)))

    def reward(self, guard: Text, value: Text) -> tuple[None, Text]:
        """Parse the state reward `guard : value;`."""
        return None, self.choose(guard, value, Text("0"))

    def prize(self, bracket: Token, action: Token | None, guard: Text, value: Text) -> tuple[str, Text]:
        """Parse the transition reward `[action] guard : value;`."""
        return str(action or ""), self.choose(guard, value, Text("0"))

    def rewards(self, name: Token | None, *items: tuple[str | None, Text]) -> Rewards:
        """Parse `rewards "name" ... endrewards`."""
        return Rewards((name or "").strip('"'), items)

    def init(self, condition: Text) -> Text:
        """Parse `init condition endinit`, the set of initial states."""
        return condition


PARSER = Lark(_GRAMMAR + EXPRESSIONS, parser="lalr", transformer=_Statements())
