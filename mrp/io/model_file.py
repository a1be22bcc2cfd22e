"""Reading a model file."""

import re
import tomllib
from typing import Any

from mrp.errors import InputError, located, unknown
from mrp.io.text import PathLike, read_text
from mrp.language import limits

TABLES = ("parameters", "variables", "events", "measures", "references", "results", "lines", "routes")


def read_model(path: PathLike, encoding: str | None = None) -> tuple[str, dict[str, Any]]:
    """Read a TOML model file, and return its title and its tables, whose contents are not yet checked.

    The period stands among the tables.
    """
    text = read_text(path, limits.FILE_BYTES, encoding).replace("\xa0", " ")
    # tomllib takes quadratic time.
    if re.search(rf"(?m)^\s*\[*\s*(?:[\w\"'-]+\s*\.\s*){{{limits.NESTING},}}", text):
        raise InputError(f"{path}: a key is nested more than {limits.NESTING} levels deep.")
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested too deeply.") from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
        hint = "Expressions and laws go in straight quotes, and decimals take a point."
        excerpt = f", in {shown!r}" if shown else ""
        raise InputError(f"{path} is not valid TOML: {error}{excerpt}. {hint}") from None
    name = tables.pop("name", "")
    with located(str(path)):
        if not isinstance(name, str):
            raise InputError("name must be text in quotes.")
        for key, table in tables.items():
            if key == "period":
                continue
            if key not in TABLES:
                raise unknown("table", key, (*TABLES, "name", "period"))
            if not isinstance(table, dict):
                raise InputError(f"{key} must be a table, headed [{key}].")
    return name, tables
