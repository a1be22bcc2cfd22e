"""What tells one sweep from another, so that a file is resumed only by the sweep that began it."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mrp.catalogue import CatalogueModel
from mrp.distributions import Distribution
from mrp.distributions.scipy_laws import as_distribution
from mrp.model import Model, compiled_of

_FORMAT = 1  # of the results file
_FIRST_TABLES = ("parameters", "variables", "events", "measures")  # later ones count only if they are used
_PROBES = np.array([0.01, 0.3, 1, 3, 30])  # values of s, times the mean, whose transform tells laws apart


def fingerprints(*parts: Any) -> tuple[str, str]:
    """The sweep's own fingerprint, and one made from the laws' names alone, which older files carry.

    The two differ only where a name does not determine its law.
    """
    model, axes, *options = parts
    named = _FORMAT, identity(model), identity(axes), *options
    transforms = [
        [f"{value:.9g}" for value in (law.mean, *law.lst(_PROBES / (law.mean or 1)))]
        for law in opaque_laws(named)
    ]
    return _digest((*named, *transforms)), _digest(named)


def _digest(thing: Any) -> str:
    return "s" + hashlib.sha256(repr(thing).encode()).hexdigest()[:12]


def opaque_laws(thing: Any) -> list[Distribution]:
    """The laws in it that come from scipy or from a transform: two of these may have one name."""
    if isinstance(thing, Mapping | list | tuple):
        items = thing.values() if isinstance(thing, Mapping) else thing
        return [law for item in items for law in opaque_laws(item)]
    law = as_distribution(thing)
    return [law] if law is not None and ("scipy." in repr(law) or "<law" in repr(law)) else []


def identity(thing: Any) -> Any:
    """What a model or a value is, in a form whose repr is the same in every process."""
    if isinstance(thing, Model):
        tables = {
            key: table for key, table in compiled_of(thing).tables.items() if table or key in _FIRST_TABLES
        }
        return {key: identity(table) for key, table in tables.items() if key != "references"}
    if isinstance(thing, CatalogueModel):
        return type(thing).__qualname__, identity(thing.parameters)
    if isinstance(thing, Mapping) or hasattr(thing, "__dataclass_fields__"):
        return {
            key: identity(value)
            for key, value in (thing if isinstance(thing, Mapping) else vars(thing)).items()
            if not (key == "copies" and value is None)  # a later word too
        }
    if isinstance(thing, list | tuple) or hasattr(thing, "tolist"):
        listed = thing.tolist() if hasattr(thing, "tolist") else thing
        return [identity(item) for item in listed] if isinstance(listed, list | tuple) else listed
    return as_distribution(thing) or thing
