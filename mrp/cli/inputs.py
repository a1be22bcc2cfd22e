"""From the words on a command line to a model, caps and a grid."""

import math
import re
from argparse import Namespace
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from mrp import catalogue
from mrp.catalogue import CatalogueModel
from mrp.errors import InputError, located, unknown
from mrp.io.chain_files import is_model_file
from mrp.loading import read
from mrp.markov.labelled import LabelledProcess
from mrp.markov.loading import read_chain
from mrp.model import Model
from mrp.queries.prism_properties import is_file

Declared = Model | CatalogueModel


def value(text: str) -> Any:
    """A number where the text is one, and otherwise the text, for the model language to read."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def pairs(flag: str, given: list[str], last: bool = False) -> dict[str, str]:
    found = {}
    for text in given:
        name, _, rest = text.rpartition("=") if last else text.partition("=")
        if not name.strip() or not rest.strip():
            raise InputError(f"--{flag} {text}: write it as NAME=VALUE.")
        found[name.strip()] = rest
    return found


def protect_input(options: Namespace) -> None:
    path = Path(options.model)
    if options.output and path.exists() and Path(options.output).exists() and path.samefile(options.output):
        raise InputError(f"--output {options.output} is the input file. Choose another name.")


def subject(options: Namespace) -> Declared | LabelledProcess:
    name, values = options.model, {key: value(text) for key, text in pairs("set", options.set).items()}
    path, entries = Path(name), catalogue.entries() if "." not in options.model else {}
    protect_input(options)
    if name.replace("_", "-") in entries and not path.is_file():
        with located(name):
            found = entries[name.replace("_", "-")].load()().with_parameters(**values)
        options.about = found.about
        return found
    if entries and "/" not in name and not path.exists():
        raise InputError(f"there is no file {name}, and {unknown('catalogue model', name, entries)}")
    if is_model_file(path):
        return read(name, values, filter(is_file, getattr(options, "questions", ())), options.encoding)
    for flag in ("set", "at", "truncate", "of", "boundary"):
        if getattr(options, flag):
            raise InputError(f"--{flag} needs a model file, but {name} is a matrix.")
    return read_chain(name, kind=options.kind, encoding=options.encoding, table=options.table)


def declared(options: Namespace) -> Declared:
    if isinstance(found := subject(options), LabelledProcess):
        raise InputError(
            f"{options.model} is a matrix, and this command needs a model file or a catalogue name."
        )
    return found


def size(options: Namespace) -> dict[str, Any]:
    """The keywords that bound a state space."""
    caps = {name: value(text) for name, text in pairs("truncate", options.truncate, last=True).items()}
    return {"truncate": caps or None, "max_states": options.max_states}


def grid(options: Namespace) -> dict[str, list[Any]]:
    if not options.vary:
        raise InputError("give at least one --vary NAME=LOW:HIGH:COUNT or --vary NAME=A,B,C.")
    return {
        name: _steps(name, text) if ":" in text else _items(text)
        for name, text in pairs("vary", options.vary).items()
    }


def start(options: Namespace) -> dict[str, Any] | None:
    return {name: value(text) for name, text in pairs("start", options.start).items()} or None


def ranges(options: Namespace) -> dict[str, Any]:
    """LOW:HIGH is continuous, and LOW..HIGH is the whole numbers."""
    if not options.over:
        raise InputError("give at least one --over NAME=LOW:HIGH, NAME=LOW..HIGH or NAME=A,B,C.")
    found: dict[str, Any] = {}
    for name, text in pairs("over", options.over).items():
        if whole := re.fullmatch(r"\s*(-?\d+)\s*\.\.\s*(-?\d+)\s*", text):
            found[name] = range(int(whole[1]), int(whole[2]) + 1)
        elif text.count(":") == 1:
            found[name] = tuple(map(value, text.split(":")))
        else:
            found[name] = _steps(name, text) if ":" in text else _items(text)
    return found


def _steps(name: str, text: str) -> list[Any]:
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


def _items(text: str) -> list[Any]:
    """Split at the commas outside brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [value(item) for item in items]
