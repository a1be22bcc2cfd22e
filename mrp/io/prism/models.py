"""A PRISM model as a declaration.

Constants and formulas become parameters, and labels and rewards measures. A reward on a transition is
earned at the rate, or with the chance, of that transition, which changes no expectation.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from lark import Token

from mrp.errors import InputError, unknown
from mrp.io.prism.grammar import Definition, Text, parse, plain
from mrp.io.prism.statements import PARSER, Command, Module, Rewards, Variable
from mrp.language import limits

_MOST_LISTED = 200  # ways for the modules to move together, beyond which each draws its own


def _sum(terms: Sequence[str]) -> str:
    return f"sum([{', '.join(terms)}])"


def _product(factors: Sequence[str]) -> str:
    return " * ".join(f"({factor})" for factor in factors if factor != "1") or "1"


def _all(tests: Sequence[str]) -> str:
    return " and ".join(f"({test})" for test in tests)


class _Reader:
    """`signed` names the unbounded integers that go below 0. Each is kept as two, of which one is 0."""

    def __init__(self, items: list[Any], values: Mapping[str, Any], signed: Collection[str]) -> None:
        self._items, self._values, self._signed = items, values, signed
        self.parameters: dict[str, Any] = {}
        self.variables: dict[str, dict[str, str]] = {}
        self._taken: set[str] = set()
        self._formulas = {
            str(d.name): d.value for d in self._of(Definition) if d.kind == "formula" and d.value
        }
        self._copies: dict[tuple[str, str], str] = {}
        self._owners: dict[str, str] = {}
        self._wide: set[str] = set()
        self.commands = defaultdict[str, dict[str, list[Command]]](dict)  # by action, then by module
        types = self._of(Token)
        if len(types) != 1:
            raise InputError(
                "begin with one of `ctmc` and `dtmc`. Without it, PRISM reads an `mdp`, which has choices."
            )
        self.is_discrete = types[0] in ("dtmc", "probabilistic")

    def _of(self, kind: type) -> list[Any]:
        return [item for item in self._items if isinstance(item, kind)]

    def _declare(self, name: str, line: Any) -> str:
        if (name := plain(name)) in self._taken:
            raise InputError(f"line {line}: {name} is declared twice.")
        self._taken.add(name)
        return name

    def _helper(self, wish: str, value: str) -> str:
        """A parameter of our own. No name in a PRISM file has this letter, which stands for `auxiliary`."""
        name = f"\N{GREEK SMALL LETTER ALPHA}{len(self.parameters)}_{wish}"
        self.parameters[name] = value
        return name

    def _meaning(self, module: Module | None, name: str) -> str:
        """Formulas are expanded before a module is renamed."""
        if module is None or not module.renamed or name not in self._formulas:
            return plain(module.renamed.get(name, name) if module else name)
        if (key := (str(module.name), name)) not in self._copies:
            self._copies[key] = plain(name)  # if it reads itself, that is reported as a circle
            self._copies[key] = self._helper(name, self._text(self._formulas[name], module))
        return self._copies[key]

    def _text(self, given: Text, module: Module | None = None) -> str:
        return given.named(partial(self._meaning, module))

    def read(self) -> None:
        missing = []
        for kind, name, value in (each for each in self._of(Definition) if each.kind != "label"):
            given = self._values.get(name, self._values.get(plain(name)))
            missing += [str(name)] * (given is None and value is None)
            if kind == "int" and isinstance(given, float) and given % 1:
                raise InputError(f"line {name.line}: {name} is an int, so it cannot be {given}.")
            own = value and self._text(value)
            self.parameters[self._declare(name, name.line)] = _number(own) if given is None else given
        if missing:
            flags = " ".join(f"--set {name}=..." for name in missing)
            raise InputError(
                f"these constants are open: {', '.join(missing)}. Give each a value, as in {flags}."
            )
        for variable in self._of(Variable):
            self._variable(variable, None)
        modules: dict[str, Module] = {}
        for module in self._of(Module):
            if modules.setdefault(module.name, module) is not module:
                raise InputError(f"line {module.name.line}: module {module.name} is declared twice.")
        for module in modules.values():
            if module.base is not None and (module.base not in modules or modules[module.base].base):
                raise InputError(f"line {module.name.line}: {module.base} is no module that is written out.")
            self._module(module, modules[module.base or module.name].items)
        for module, commands in (pair for by_module in self.commands.values() for pair in by_module.items()):
            for command in commands:
                self._check_updates(module, command)

    def _variable(self, variable: Variable, module: Module | None) -> None:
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
        if variable.start and self._of(Text):
            raise InputError(f"line {variable.name.line}: {name} has `init`, but so has the model. Keep one.")
        if variable.low or name not in self._signed:
            self.variables[name] = texts | (
                {} if variable.low else {"min": f"min(0, {texts.get('start', 0)})"}
            )
            self.variables[name].setdefault("start", self.variables[name]["min"] if variable.low else "0")
            return
        self._wide.add(name)
        for part, sign in ((f"{name}_above", ""), (f"{name}_below", "-")):
            self.variables[self._declare(part, variable.name.line)] = {
                "start": f"max({sign}({texts.get('start', 0)}), 0)"
            }
        self.parameters[name] = f"{name}_above - {name}_below"

    def _module(self, module: Module, items: Sequence[Any]) -> None:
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

    def _check_updates(self, module: str, command: Command) -> None:
        for name in (name for _, update in command.branches for name in update):
            if name not in self._owners:
                raise InputError(f"line {command.line}: {unknown('variable', name, self._owners)}")
            if self._owners[name] not in (module, "") or (
                not self._owners[name] and len(self.commands[command.action]) > 1 and command.action
            ):
                whose = (
                    f"belongs to {self._owners[name]}"
                    if self._owners[name]
                    else "is global, and the command synchronises"
                )
                raise InputError(f"line {command.line}: {module} cannot set {name}, which {whose}.")

    def _groups(self, action: str) -> list[list[Command]]:
        """A move takes one command from each group."""
        groups = list(self.commands.get(action, {}).values())
        return groups if action or not groups else [[command for group in groups for command in group]]

    def _pace(self, action: str, counting: bool = False) -> str:
        """The total rate of an action's moves; or the number of its choices, which is their total chance."""

        def of(command: Command) -> str:
            return "1" if counting or self.is_discrete else _sum([weight for weight, _ in command.branches])

        sums = [_sum([f"({of(c)}) if ({c.guard}) else 0" for c in group]) for group in self._groups(action)]
        return _product(sums) if sums else "0"

    def _then(self, *updates: Mapping[str, str]) -> str:
        """All at once."""
        pairs = []
        for name, value in (pair for update in updates for pair in update.items()):
            halves = [(f"{name}_above", f"max({value}, 0)"), (f"{name}_below", f"max(-({value}), 0)")]
            pairs += halves if name in self._wide else [(name, value)]
        return (
            f"[{', '.join(name for name, _ in pairs)}] = [{', '.join(value for _, value in pairs)}]"
            if pairs
            else ""
        )

    def _listed(self, groups: list[list[Command]], choices: str) -> Iterator[tuple[str, dict[str, Any]]]:
        for commands in itertools.product(*groups):
            place, when = ",".join(str(c.line) for c in commands), _all([c.guard for c in commands])
            ways = [
                (_product([weight for weight, _ in way]), self._then(*(update for _, update in way)))
                for way in itertools.product(*(command.branches for command in commands))
            ]
            if self.is_discrete:
                outcomes = [{"probability": chance, "then": then} for chance, then in ways]
                yield place, {"when": when, "probability": f"1 / {choices}", "outcomes": outcomes}
            for rate, then in () if self.is_discrete else ways:
                yield place, {"when": when, "rate": rate, "then": then}

    def _drawn(self, action: str, groups: list[list[Command]], choices: str) -> dict[str, Any]:
        """Given that the action happens, each module picks its own way."""
        names, values = [], []
        for group in groups:
            ways = [
                (f"({weight}) if ({c.guard}) else 0", update) for c in group for weight, update in c.branches
            ]
            changed = list(dict.fromkeys(name for _, update in ways for name in update))
            if self._wide.intersection(changed):
                raise InputError(
                    f"line {group[0].line}: too many modules synchronise on {action} for an int below 0."
                )
            # In discrete time, chances that do not sum to 1 must stay a mistake.
            parts = (
                [f"1 if ({c.guard}) else 0" for c in group]
                if self.is_discrete
                else [weight for weight, _ in ways]
            )
            total = self._helper("total", _sum(parts))
            options = ", ".join(
                f"[{', '.join(update.get(name, name) for name in changed)}]" for _, update in ways
            )
            names += changed
            values += [
                f"choice([{options}], [{', '.join(f'({weight}) / {total}' for weight, _ in ways)}])"
            ] * bool(changed)
        timing = (
            {"probability": f"{self._pace(action)} / {choices}"}
            if self.is_discrete
            else {"rate": self._pace(action)}
        )
        then = f"[{', '.join(names)}] = {' + '.join(values)}" if names else ""
        return {"when": self._pace(action, counting=True), **timing, "then": then}

    def events(self, choices: str) -> dict[str, Any]:
        """Each is named after its action and the lines of its commands."""
        events: dict[str, Any] = {}
        for action in self.commands:
            groups = self._groups(action)
            count = math.prod(sum(len(command.branches) for command in group) for group in groups)
            is_many = len(groups) > 1 and count > _MOST_LISTED
            found = (
                [(str(groups[0][0].line), self._drawn(action, groups, choices))]
                if is_many
                else self._listed(groups, choices)
            )
            seen = defaultdict[str, int](int)
            for place, event in found:
                seen[place] += 1
                events[f"{action or 'command'}[line {place}{f' #{seen[place]}' * (seen[place] > 1)}]"] = event
                if len(events) > limits.EVENTS:
                    raise InputError(f"the model has more than {limits.EVENTS:,} events.")
        return events

    def tables(self) -> dict[str, Any]:
        choices = self._helper(
            "choices", _sum([self._pace(action, counting=True) for action in self.commands])
        )
        labels = {d.name.strip('"'): self._text(d.value) for d in self._of(Definition) if d.kind == "label"}
        rewards = {}
        for number, (name, items) in enumerate(self._of(Rewards), 1):
            in_state = _sum([self._text(value) for action, value in items if action is None])
            share = f" / {choices}" * self.is_discrete
            earned = [
                f"(({self._text(value)}) * {pace}{share} if {pace} else 0)"
                for action, value in items
                if action is not None
                for pace in [self._helper("pace", self._pace(action))]
            ]
            rewards[name or f"reward {number}"] = in_state, _sum([in_state, *earned])
        measures = {name: both for name, (_, both) in rewards.items()}
        measures |= {name + " holds" * (name in measures): text for name, text in labels.items()}
        labels.setdefault("deadlock", f"{choices} == 0")
        starts = [self._text(condition) for condition in self._of(Text)]
        events, helpers = self.events(choices), [name for name in self.parameters if not name.isascii()]
        known = {"labels": labels, "rewards": rewards, "init": _all(starts), "helpers": helpers}
        known |= {"choices": choices} if self.is_discrete else {}
        tables = {"variables": self.variables, "events": events, "measures": measures, "prism": known}
        return tables | {"parameters": self.parameters}


def _number(text: Any) -> Any:
    try:
        return text if not text[:1].isdigit() else int(text) if text.isdigit() else float(text)
    except (ValueError, TypeError):
        return text


def declaration(text: str, values: Mapping[str, Any], signed: Collection[str] = ()) -> dict[str, Any]:
    """The tables. `values` gives the open constants, and may replace others."""
    reader = _Reader(parse(PARSER, text), values, signed)
    try:
        reader.read()
        return reader.tables()
    except RecursionError:
        raise InputError(f"formulas are nested more than {limits.NESTING} levels deep.") from None
