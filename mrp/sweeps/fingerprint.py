"""What tells one sweep from another, so that a file is resumed only by the sweep that began it."""

import hashlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mrp.catalogue import CatalogueModel
from mrp.distributions import Distribution
from mrp.distributions.scipy_laws import as_distribution
from mrp.model import Model, compiled_of

_FORMAT = 1  # of the results file
_FIRST_TABLES = ("parameters", "variables", "events", "measures")  # later ones count only if they are used
_PROBES = np.array([0.01, 0.3, 1, 3, 30])  # values of s, times the mean, whose transform tells laws apart


def fingerprints(
    model: Model | CatalogueModel, axes: Mapping[str, object], *options: object
) -> tuple[str, str]:
    """The sweep's own fingerprint, and one made from the laws' names alone, which older files carry.

    The two differ only where a name does not determine its law, or where a Series has times of its own.
    """
    named = _FORMAT, identity(model), identity(axes), *options
    transforms = [
        [f"{value:.9g}" for value in (law.mean, *law.lst(_PROBES / (law.mean or 1)))]
        for law in opaque_laws(named)
    ]
    times = _indexes([model.parameters, axes])
    return _digest((*named, *transforms, *times)), _digest(named)


def _indexes(value: object) -> list[list[str]]:
    """The labels of each Series within a value, unless they only count its items."""
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return [labels for item in items for labels in _indexes(item)]
    is_labelled = isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value)))
    return [list(map(str, value.index))] if isinstance(value, pd.Series) and is_labelled else []


def _digest(value: object) -> str:
    return "s" + hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def opaque_laws(value: object) -> list[Distribution]:
    """The laws within a value that come from scipy or from a transform: two of these may have one name."""
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return [law for item in items for law in opaque_laws(item)]
    law = as_distribution(value)
    return [law] if law is not None and ("scipy." in repr(law) or "<law" in repr(law)) else []


def identity(value: object) -> object:
    """What a model or a value is, in a form whose repr is the same in every process."""
    if isinstance(value, Model):
        tables = {
            key: table for key, table in compiled_of(value).tables.items() if table or key in _FIRST_TABLES
        }
        return {key: identity(table) for key, table in tables.items() if key != "references"}
    if isinstance(value, CatalogueModel):
        return type(value).__qualname__, identity(value.parameters)
    if isinstance(value, Mapping) or hasattr(value, "__dataclass_fields__"):
        return {
            key: identity(item)
            for key, item in (value if isinstance(value, Mapping) else vars(value)).items()
            if not (key == "copies" and item is None)  # like a later table, it counts only if it is used
        }
    if isinstance(value, list | tuple) or hasattr(value, "tolist"):
        listed = value.tolist() if hasattr(value, "tolist") else value
        return [identity(item) for item in listed] if isinstance(listed, list | tuple) else listed
    return as_distribution(value) or value
