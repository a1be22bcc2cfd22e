"""Sending an object to another process, and verifying that its laws arrive unchanged.

Ordinary pickling alters scipy's newer random variables without a word: a `Normal` comes back as the standard
one, and the marker for an argument that was not given is no longer recognised. Both are mended here. Since
any other law may have such a fault, each travels with some of its values, which are compared on arrival.
"""

import io
import pickle
import sys
from typing import Any

import cloudpickle
import numpy as np

from mrp.arrays import Array
from mrp.distributions import Law
from mrp.errors import MrpError

_SCIPY = "scipy.stats._distribution_infrastructure"
_PROBES = np.array([0.3, 1.0, 3.0])  # multiples of a law's mean
_SAME = 1e-9  # relative: another machine may round differently


class NotTransportable(MrpError):
    """An object cannot be sent to another process, or did not arrive as it was sent."""


def _not_given() -> object:
    import scipy.stats  # noqa: F401

    return getattr(sys.modules.get(_SCIPY), "_null", object())


def _blank(kind: type) -> object:
    return object.__new__(kind)


class _Pickler(cloudpickle.Pickler):
    """It notes the `laws` that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.laws: list[object] = []

    def reducer_override(self, item: object) -> object:
        if _SCIPY in sys.modules and type(item) is object and item is _not_given():
            return _not_given, ()
        is_newer = hasattr(type(item), "iccdf")
        if is_newer or isinstance(item, Law) or type(item).__name__.endswith("_frozen"):
            self.laws.append(item)
        if not is_newer:
            return super().reducer_override(item)
        # A class gets a property for each parameter only when it is first called, as it may not be there.
        names = [name for name in getattr(item, "_parameters", ()) if hasattr(item, name)]
        return _blank, (type(item),), vars(item) | {name: getattr(item, name) for name in names}


def _dumped(item: object) -> tuple[bytes, list[object]]:
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(item)
    return file.getvalue(), pickler.laws


def _values(law: Any) -> Array:
    """A few numbers that tell a law, ours or scipy's, from another."""
    with np.errstate(all="ignore"):
        if isinstance(law, Law):
            return np.append(law.mean, law.lst(_PROBES / (law.mean if 0 < law.mean < np.inf else 1)))
        mean = law.mean()
        return np.append(mean, [law.cdf(share * mean) for share in _PROBES])


def packed(item: object) -> bytes:
    """The bytes from which `unpacked` rebuilds an object. Raises NotTransportable."""
    try:
        laws = _dumped(item)[1]
        return _dumped((item, laws, [_values(law) for law in laws]))[0]
    except Exception as error:  # a user's object may raise anything
        raise NotTransportable(f"it cannot be sent to another process ({error})") from None


def unpacked(message: bytes) -> Any:
    """The object that was `packed`. Raises NotTransportable unless its laws are as they were."""
    try:
        item, laws, sent = pickle.loads(message)
        arrived, names = [_values(law) for law in laws], [repr(law) for law in laws]
    except Exception as error:
        raise NotTransportable(f"it cannot be rebuilt in another process ({error})") from None
    for name, before, after in zip(names, sent, arrived, strict=True):
        if not np.allclose(before, after, _SAME, 0, equal_nan=True):
            raise NotTransportable(f"a law changed on its way to another process, where it is {name}")
    return item
