"""A model from a file, in our language or in PRISM's."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mrp.errors import InputError, StateLimitError, located, unknown
from mrp.io.model_file import read_model
from mrp.io.prism import MODEL_SUFFIXES, PROPERTY_SUFFIXES
from mrp.io.text import PathLike, read_text
from mrp.language import limits
from mrp.model import Model, declared, overridden

_BELOW = re.compile(r": (\w+) would become -\d+ .*below its minimum")


def load(path: str | os.PathLike[str], /, **parameters: Any) -> Model:
    """Read a model file, or a PRISM model. Keywords override its parameters, and give its open constants."""
    return read(path, parameters)


def read(
    path: PathLike,
    values: Mapping[str, Any],
    properties: Iterable[PathLike] = (),
    encoding: str | None = None,
) -> Model:
    """The values may also be for the constants of these property files, or of those named like the model."""
    if not str(path).lower().endswith(MODEL_SUFFIXES):
        title, tables = read_model(path, encoding)
        return declared(overridden(tables, str(path), values), title, str(path), None)
    from mrp.io.prism import models  # builds a parser

    text, signed = read_text(path, limits.FILE_BYTES, encoding), set[str]()
    while True:
        with located(str(path)):
            tables = models.declaration(text, values, signed)
        tables["parameters"] |= _for_properties(path, values, tables["parameters"], properties)
        model = declared(tables, "", str(path), None)
        if (name := _goes_negative(model)) is None or name in signed:
            return model
        signed.add(name)


def _for_properties(
    path: PathLike, values: Mapping[str, Any], known: Mapping[str, Any], files: Iterable[PathLike]
) -> dict[str, Any]:
    if not (
        others := {key: value for key, value in values.items() if key not in known and f"{key}_" not in known}
    ):
        return {}
    from mrp.io.prism import properties

    names, stem = [], Path(path).name.partition(".")[0]
    beside = filter(Path.is_file, (Path(path).with_name(stem + suffix) for suffix in PROPERTY_SUFFIXES))
    for file in [*files] or beside:
        text = read_text(file, limits.FILE_BYTES)
        with located(str(file)):
            names += properties.constants(text)
    for key in others.keys() - names:
        with located(str(path)):
            raise unknown("constant", key, [*filter(str.isascii, known), *names])
    return others


def _goes_negative(model: Model) -> str | None:
    """An unbounded integer that does so near the start."""
    program = model._program
    try:
        _ = program.unbounded and model._survey.sample
    except (InputError, StateLimitError) as error:
        if (found := _BELOW.search(str(error))) and found[1] in [
            program.slots[k].name for k in program.unbounded
        ]:
            return found[1]
    return None
