"""From the words on a command line to a model, caps and a grid."""

import math
import re
from argparse import Namespace
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TypedDict, cast

from mrp import catalogue
from mrp.catalogue import CatalogueModel
from mrp.engines.interface import Caps
from mrp.errors import InputError, located, unknown
from mrp.io.chain_files import is_model_file
from mrp.io.schedules import read_schedule
from mrp.loading import read
from mrp.markov.chains import ContinuousChain, MarkovChain
from mrp.markov.labelled import LabelledProcess
from mrp.markov.loading import read_chain
from mrp.markov.renewal import MarkovRenewalProcess
from mrp.model import Model
from mrp.queries.prism_properties import is_file

Declared = Model | CatalogueModel
Given = MarkovChain | ContinuousChain | MarkovRenewalProcess
Value = int | float | str


class SizeLimits(TypedDict):
    """The keywords that bound a state space."""

    truncate: Caps
    max_states: int | None


def value(text: str) -> Value:
    """A number where the text is one, and otherwise the text, for the model language to read."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def pairs(flag: str, texts: list[str], last: bool = False) -> dict[str, str]:
    """Split each NAME=VALUE of a repeated flag at its first equals sign, or else at its `last`."""
    by_name = {}
    for text in texts:
        name, _, rest = text.rpartition("=") if last else text.partition("=")
        if not name.strip() or not rest.strip():
            raise InputError(f"--{flag} {text}: write it as NAME=VALUE.")
        by_name[name.strip()] = rest
    return by_name


def settings(options: Namespace) -> dict[str, Value]:
    """The values under --set. One that is written @FILE is the schedule in that file."""
    values = {name: value(text) for name, text in pairs("set", options.set).items()}
    for name, given in values.items():
        if isinstance(given, str) and given.startswith("@"):
            protect_input(options, given[1:])
            values[name] = read_schedule(given[1:], name, options.encoding)
    return values


def protect_input(options: Namespace, file: str | None = None) -> None:
    """Refuse an --output that would overwrite the input, or another `file` that is read."""
    path = Path(file or options.model)
    if options.output and path.exists() and Path(options.output).exists() and path.samefile(options.output):
        raise InputError(f"--output {options.output} is the input file. Choose another name.")


def subject(options: Namespace) -> Declared | Given:
    """What the command is about: a catalogue model, a model file with its --set values, or a matrix."""
    name, values = options.model, settings(options)
    path, entries = Path(name), catalogue.entries() if "." not in options.model else {}
    protect_input(options)
    if name.replace("_", "-") in entries and not path.is_file():
        with located(name):
            model = entries[name.replace("_", "-")].load()().with_parameters(**values)
        options.about = model.about
        return model
    if entries and "/" not in name and not path.exists():
        raise InputError(f"there is no file {name}, and {unknown('catalogue model', name, entries)}")
    if is_model_file(path):
        return read(name, values, filter(is_file, getattr(options, "questions", ())), options.encoding)
    for flag in ("set", "at", "truncate", "of", "boundary"):
        if getattr(options, flag):
            raise InputError(f"--{flag} needs a model file, but {name} is a matrix.")
    return read_chain(name, kind=options.kind, encoding=options.encoding, table=options.table)


def declared(options: Namespace) -> Declared:
    """The model that the command is about. A matrix is refused."""
    if isinstance(model := subject(options), LabelledProcess):
        raise InputError(
            f"{options.model} is a matrix, and this command needs a model file or a catalogue name."
        )
    return model


def size(options: Namespace) -> SizeLimits:
    """The values of --truncate and --max-states."""
    caps = {name: value(text) for name, text in pairs("truncate", options.truncate, last=True).items()}
    # A cap that is no whole number is refused where the caps are read.
    return {"truncate": cast(Caps, caps or None), "max_states": options.max_states}


def grid(options: Namespace) -> dict[str, list[Value]]:
    """The values of each parameter under --vary."""
    if not options.vary:
        raise InputError("give at least one --vary NAME=LOW:HIGH:COUNT or --vary NAME=A,B,C.")
    return {
        name: _steps(name, text) if ":" in text else _items(text)
        for name, text in pairs("vary", options.vary).items()
    }


def start(options: Namespace) -> dict[str, Value] | None:
    """The starting values under --start, if any."""
    return {name: value(text) for name, text in pairs("start", options.start).items()} or None


def ranges(options: Namespace) -> dict[str, Sequence[Value]]:
    """The range of each parameter under --over. LOW:HIGH is continuous, and LOW..HIGH whole numbers."""
    if not options.over:
        raise InputError("give at least one --over NAME=LOW:HIGH, NAME=LOW..HIGH or NAME=A,B,C.")
    by_name: dict[str, Sequence[Value]] = {}
    for name, text in pairs("over", options.over).items():
        if whole := re.fullmatch(r"\s*(-?\d+)\s*\.\.\s*(-?\d+)\s*", text):
            by_name[name] = range(int(whole[1]), int(whole[2]) + 1)
        elif text.count(":") == 1:
            by_name[name] = tuple(map(value, text.split(":")))
        else:
            by_name[name] = _steps(name, text) if ":" in text else _items(text)
    return by_name


def _steps(name: str, text: str) -> list[Value]:
    """The evenly spaced values of LOW:HIGH:COUNT."""
    try:
        low, high, count = map(Decimal, text.split(":"))  # in decimal, so that 0.3 is not 0.30000000000000004
        if not (math.isfinite(low) and math.isfinite(high) and 1 <= count <= 10**6 and count == int(count)):
            raise ValueError
    except (ValueError, InvalidOperation):
        raise InputError(
            f"--vary {name}={text}: write LOW:HIGH:COUNT, with a whole COUNT, like 0.1:0.9:9."
        ) from None
    steps = [low + (high - low) * k / max(count - 1, Decimal(1)) for k in range(int(count))]
    return [int(step) if all(s == int(s) for s in steps[:2]) else float(step) for step in steps]


def _items(text: str) -> list[Value]:
    """The values of a list, split at the commas outside brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [value(item) for item in items]
