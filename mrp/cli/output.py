"""A result as JSON, or as text."""

import json
import math
import textwrap
from argparse import Namespace
from collections.abc import Mapping

import pandas as pd


def plain(value: object) -> object:
    """A value in the types that JSON has. Infinity and NaN, which it lacks, become null."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


def show(options: Namespace, data: Mapping[str, object], *text: object) -> None:
    """Print `data` under --json, and otherwise the paragraphs of `text`."""
    if options.json:
        print(json.dumps(plain(data), indent=2, default=str))
        return
    opening = [textwrap.fill(options.about, 100)] if options.about else []
    print("\n\n".join(map(str, [*opening, *text])))
