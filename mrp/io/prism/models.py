"""Translating a PRISM model, a DTMC or a CTMC, into the tables of a model file.

Modules synchronise on shared actions: a joint move takes one enabled command from each module that has the
action, and its rate or probability is the product of theirs. A DTMC chooses uniformly among its enabled
combinations of commands.

Constants and formulas become parameters, and labels and rewards become measures. A reward on a transition is
earned at the rate, or with the probability, of that transition, which changes no expectation.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from lark import Token

from mrp.errors import InputError, unknown
from mrp.io.prism.grammar import Definition, Text, parse, plain
from mrp.io.prism.statements import PARSER, Command, Module, Rewards, Variable
from mrp.language import limits

_MOST_LISTED = 200  # ways for the modules to move together, beyond which each draws its own
_Statement = TypeVar("_Statement")


def _sum(terms: Sequence[str]) -> str:
    """Write the sum of expressions."""
    return f"sum([{', '.join(terms)}])"


def _product(factors: Sequence[str]) -> str:
    """Write the product of expressions, leaving out factors of 1."""
    return " * ".join(f"({factor})" for factor in factors if factor != "1") or "1"


def _all(tests: Sequence[str]) -> str:
    """Write the conjunction of conditions."""
    return " and ".join(f"({test})" for test in tests)


class _Reader:
    """Translates the statements of one model: call `read`, and then `tables`.

    `values` sets constants. `signed` names the unbounded integers that go below 0. Each of those is kept as
    two variables, its positive and negative parts.
    """

    def __init__(self, items: list[object], values: Mapping[str, object], signed: Collection[str]) -> None:
        self._items, self._values, self._signed = items, values, signed
        self.parameters: dict[str, object] = {}
        self.variables: dict[str, dict[str, str]] = {}
        self._taken: set[str] = set()
        self._formulas = {
            str(d.name): d.value for d in self._statements(Definition) if d.kind == "formula" and d.value
        }
        self._copies: dict[tuple[str, str], str] = {}
        self._owners: dict[str, str] = {}
        self._split: set[str] = set()
        self.commands = defaultdict[str, dict[str, list[Command[str]]]](dict)  # by action, then by module
        types = self._statements(Token)
        if len(types) != 1:
            raise InputError(
                "begin with one of `ctmc` and `dtmc`. Without it, PRISM reads an `mdp`, which has choices."
            )
        self.is_discrete = types[0] in ("dtmc", "probabilistic")

    def _statements(self, kind: type[_Statement]) -> list[_Statement]:
        """List the top-level statements of one class."""
        return [item for item in self._items if isinstance(item, kind)]

    def _declare(self, name: str, line: int | None) -> str:
        """Reserve an identifier, which must be new, and return its name in mrp."""
        if (name := plain(name)) in self._taken:
            raise InputError(f"line {line}: {name} is declared twice.")
        self._taken.add(name)
        return name

    def _auxiliary(self, stem: str, value: str) -> str:
        """Add an auxiliary parameter with this value, and return its name.

        The name begins with a Greek alpha, which no name in a PRISM file has.
        """
        name = f"\N{GREEK SMALL LETTER ALPHA}{len(self.parameters)}_{stem}"
        self.parameters[name] = value
        return name

    def _meaning(self, module: Module | None, name: str) -> str:
        """Resolve an identifier as a module sees it, after any renaming.

        Formulas are expanded before a module is renamed, so a renamed module gets its own copy of each.
        """
        if module is None or not module.renamed or name not in self._formulas:
            return plain(module.renamed.get(name, name) if module else name)
        if (key := (str(module.name), name)) not in self._copies:
            self._copies[key] = plain(name)  # if it reads itself, that is reported as a circle
            self._copies[key] = self._auxiliary(name, self._text(self._formulas[name], module))
        return self._copies[key]

    def _text(self, expression: Text, module: Module | None = None) -> str:
        """Return an expression with its names resolved, globally or as a module sees them."""
        return expression.named(partial(self._meaning, module))

    def read(self) -> None:
        """Collect and check the constants, formulas, variables and commands."""
        missing = []
        for kind, name, value in (each for each in self._statements(Definition) if each.kind != "label"):
            override = self._values.get(name, self._values.get(plain(name)))
            if override is None and value is None:
                missing.append(str(name))
            if kind == "int" and isinstance(override, float) and override % 1:
                raise InputError(f"line {name.line}: {name} is an int, so it cannot be {override}.")
            default = self._text(value) if value else None
            self.parameters[self._declare(name, name.line)] = (
                _number(default) if override is None else override
            )
        if missing:
            flags = " ".join(f"--set {name}=..." for name in missing)
            raise InputError(
                f"these constants are open: {', '.join(missing)}. Give each a value, as in {flags}."
            )
        for variable in self._statements(Variable):
            self._variable(variable, None)
        modules: dict[str, Module] = {}
        for module in self._statements(Module):
            if modules.setdefault(module.name, module) is not module:
                raise InputError(f"line {module.name.line}: module {module.name} is declared twice.")
        for module in modules.values():
            if module.base is not None and (module.base not in modules or modules[module.base].base):
                raise InputError(f"line {module.name.line}: {module.base} is no module that is written out.")
            self._module(module, modules[module.base or module.name].items)
        for by_module in self.commands.values():
            for module_name, commands in by_module.items():
                for command in commands:
                    self._check_updates(module_name, command)

    def _variable(self, variable: Variable, module: Module | None) -> None:
        """Declare a variable of a module, or a global one if `module` is None."""
        name = self._declare(
            module.renamed.get(variable.name, variable.name) if module else variable.name,
            (module or variable).name.line,
        )
        self._owners[name] = str(module.name) if module else ""
        texts = {
            key: self._text(each, module)
            for key, each in zip(("min", "max", "start"), variable[1:], strict=True)
            if each
        }
        if variable.start and self._statements(Text):
            raise InputError(f"line {variable.name.line}: {name} has `init`, but so has the model. Keep one.")
        if variable.low or name not in self._signed:
            if not variable.low:
                texts["min"] = f"min(0, {texts.get('start', 0)})"
            texts.setdefault("start", texts["min"] if variable.low else "0")
            self.variables[name] = texts
            return
        self._split.add(name)
        for part, sign in ((f"{name}_above", ""), (f"{name}_below", "-")):
            self.variables[self._declare(part, variable.name.line)] = {
                "start": f"max({sign}({texts.get('start', 0)}), 0)"
            }
        self.parameters[name] = f"{name}_above - {name}_below"

    def _module(self, module: Module, items: Sequence[Variable | Command[Text]]) -> None:
        """Declare a module's variables, and file its commands by action, with their names resolved."""
        text = partial(self._text, module=module)
        for item in items:
            if isinstance(item, Variable):
                self._variable(item, module)
                continue
            branches = [
                (
                    text(weight),
                    {plain(module.renamed.get(name, name)): text(value) for name, value in update.items()},
                )
                for weight, update in item.branches
            ]
            action = module.renamed.get(item.action, item.action)
            self.commands[action].setdefault(str(module.name), []).append(
                Command(item.line, action, text(item.guard), branches)
            )

    def _check_updates(self, module: str, command: Command[str]) -> None:
        """Raise InputError if a command sets an unknown variable, or one that its module may not set."""
        for name in (name for _, update in command.branches for name in update):
            if name not in self._owners:
                raise InputError(f"line {command.line}: {unknown('variable', name, self._owners)}")
            owner = self._owners[name]  # empty for a global variable
            synchronises = bool(command.action) and len(self.commands[command.action]) > 1
            is_allowed = owner == module if owner else not synchronises
            if not is_allowed:
                reason = f"belongs to {owner}" if owner else "is global, and the command synchronises"
                raise InputError(f"line {command.line}: {module} cannot set {name}, which {reason}.")

    def _groups(self, action: str) -> list[list[Command[str]]]:
        """Group an action's commands so that a move takes one command from each group.

        A named action has a group for each module. Commands with no action interleave, so they form one.
        """
        groups = list(self.commands.get(action, {}).values())
        return groups if action or not groups else [[command for group in groups for command in group]]

    def _total_rate(self, action: str, counting: bool = False) -> str:
        """Write the total rate of an action's enabled moves.

        With `counting`, or in discrete time, it is the number of enabled combinations of commands.
        """

        def command_weight(command: Command[str]) -> str:
            return "1" if counting or self.is_discrete else _sum([weight for weight, _ in command.branches])

        sums = [
            _sum([f"({command_weight(c)}) if ({c.guard}) else 0" for c in group])
            for group in self._groups(action)
        ]
        return _product(sums) if sums else "0"

    def _assignment(self, *updates: Mapping[str, str]) -> str:
        """Write the updates as one simultaneous assignment."""
        pairs = []
        for update in updates:
            for name, value in update.items():
                if name in self._split:
                    pairs += [(f"{name}_above", f"max({value}, 0)"), (f"{name}_below", f"max(-({value}), 0)")]
                else:
                    pairs.append((name, value))
        if not pairs:
            return ""
        return f"[{', '.join(name for name, _ in pairs)}] = [{', '.join(value for _, value in pairs)}]"

    def _enumerated_events(
        self, groups: list[list[Command[str]]], choices: str
    ) -> Iterator[tuple[str, dict[str, object]]]:
        """Yield the events of every combination of commands, each with the lines of its commands.

        `choices` names the number of combinations that are enabled, over all actions.
        """
        for commands in itertools.product(*groups):
            place, when = ",".join(str(c.line) for c in commands), _all([c.guard for c in commands])
            moves = [
                (
                    _product([weight for weight, _ in combination]),
                    self._assignment(*(update for _, update in combination)),
                )
                for combination in itertools.product(*(command.branches for command in commands))
            ]
            if self.is_discrete:
                outcomes = [{"probability": chance, "then": then} for chance, then in moves]
                yield place, {"when": when, "probability": f"1 / {choices}", "outcomes": outcomes}
            else:
                for rate, then in moves:
                    yield place, {"when": when, "rate": rate, "then": then}

    def _factored_event(
        self, action: str, groups: list[list[Command[str]]], choices: str
    ) -> dict[str, object]:
        """Write an action as one event, in which each module draws its own branch independently."""
        names, values = [], []
        for group in groups:
            moves = [
                (f"({weight}) if ({c.guard}) else 0", update) for c in group for weight, update in c.branches
            ]
            changed = list(dict.fromkeys(name for _, update in moves for name in update))
            if self._split.intersection(changed):
                raise InputError(
                    f"line {group[0].line}: too many modules synchronise on {action} for an int below 0."
                )
            # In discrete time, chances that do not sum to 1 must stay a mistake.
            parts = (
                [f"1 if ({c.guard}) else 0" for c in group]
                if self.is_discrete
                else [weight for weight, _ in moves]
            )
            total = self._auxiliary("total", _sum(parts))
            options = ", ".join(
                f"[{', '.join(update.get(name, name) for name in changed)}]" for _, update in moves
            )
            names += changed
            if changed:
                chances = ", ".join(f"({weight}) / {total}" for weight, _ in moves)
                values.append(f"choice([{options}], [{chances}])")
        timing = (
            {"probability": f"{self._total_rate(action)} / {choices}"}
            if self.is_discrete
            else {"rate": self._total_rate(action)}
        )
        then = f"[{', '.join(names)}] = {' + '.join(values)}" if names else ""
        return {"when": self._total_rate(action, counting=True), **timing, "then": then}

    def events(self, choices: str) -> dict[str, dict[str, object]]:
        """Return the table of events, each named after its action and the lines of its commands."""
        events: dict[str, dict[str, object]] = {}
        for action in self.commands:
            groups = self._groups(action)
            count = math.prod(sum(len(command.branches) for command in group) for group in groups)
            is_many = len(groups) > 1 and count > _MOST_LISTED
            action_events = (
                [(str(groups[0][0].line), self._factored_event(action, groups, choices))]
                if is_many
                else self._enumerated_events(groups, choices)
            )
            seen = defaultdict[str, int](int)
            for place, event in action_events:
                seen[place] += 1
                ordinal = f" #{seen[place]}" if seen[place] > 1 else ""
                events[f"{action or 'command'}[line {place}{ordinal}]"] = event
                if len(events) > limits.EVENTS:
                    raise InputError(f"the model has more than {limits.EVENTS:,} events.")
        return events

    def tables(self) -> dict[str, object]:
        """Return the tables of the model, and under "prism" what its properties can refer to."""
        choices = self._auxiliary(
            "choices", _sum([self._total_rate(action, counting=True) for action in self.commands])
        )
        labels = {
            d.name.strip('"'): self._text(d.value)
            for d in self._statements(Definition)
            if d.kind == "label" and d.value
        }
        rewards = {}
        for number, (name, items) in enumerate(self._statements(Rewards), 1):
            in_state = _sum([self._text(value) for action, value in items if action is None])
            share = f" / {choices}" if self.is_discrete else ""
            earned = [
                f"(({self._text(value)}) * {pace}{share} if {pace} else 0)"
                for action, value in items
                if action is not None
                for pace in [self._auxiliary("pace", self._total_rate(action))]
            ]
            rewards[name or f"reward {number}"] = in_state, _sum([in_state, *earned])
        measures = {name: both for name, (_, both) in rewards.items()}
        measures |= {f"{name} holds" if name in measures else name: text for name, text in labels.items()}
        labels.setdefault("deadlock", f"{choices} == 0")
        starts = [self._text(condition) for condition in self._statements(Text)]
        events = self.events(choices)
        helpers = [name for name in self.parameters if not name.isascii()]
        for_properties = {"labels": labels, "rewards": rewards, "init": _all(starts), "helpers": helpers}
        if self.is_discrete:
            for_properties["choices"] = choices
        tables = {
            "variables": self.variables,
            "events": events,
            "measures": measures,
            "prism": for_properties,
        }
        return tables | {"parameters": self.parameters}


def _number(text: str | None) -> int | float | str | None:
    """Convert an unsigned numeral to a number, and leave any other expression as it is."""
    if text is None or not text[:1].isdigit():
        return text
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def declaration(text: str, values: Mapping[str, object], signed: Collection[str] = ()) -> dict[str, Any]:
    """Translate the text of a PRISM model into the tables of a model file.

    `values` gives the open constants, and may replace others. `signed` names the unbounded integers that go
    below 0.
    """
    reader = _Reader(parse(PARSER, text), values, signed)
    try:
        reader.read()
        return reader.tables()
    except RecursionError:
        raise InputError(f"formulas are nested more than {limits.NESTING} levels deep.") from None
