"""Just-in-time compilation of inner loops by numba, loaded only when the work repays its start-up."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from types import ModuleType
from typing import Any, TypeVar

from mrp.arrays import Array, Sparse

_Result = TypeVar("_Result")

_WORTH_COMPILING = 400_000  # interpreted loop steps that take as long as loading numba

_interpreted = 0  # such steps so far in this process


@cache
def _numba() -> ModuleType:
    """Import numba, which then prints a line on standard error to explain the wait when it compiles."""
    import numba
    from numba.core import event

    class Notice(event.Listener):
        is_due = True

        def on_start(self, compilation: event.Event) -> None:
            if self.is_due and compilation.data["dispatcher"].py_func.__module__.startswith("mrp."):
                self.is_due = False
                print(
                    "mrp: compiling inner loops for this machine, which is done only once.", file=sys.stderr
                )

        def on_end(self, compilation: event.Event) -> None:
            pass

    event.register("numba:compile", Notice())
    return numba


class _ForgivingCache:
    """numba's cache of one function, in which a damaged file or a full disk is only a miss."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *key: object) -> object:
        try:
            return self._cache.load_overload(*key)
        except Exception:  # unpickling a damaged file may raise anything
            with suppress(OSError):
                self._cache.flush()  # so that the new code takes its place
            return None

    def save_overload(self, *entry: object) -> None:
        with suppress(Exception):
            self._cache.save_overload(*entry)


@cache
def compiled(
    function: Callable[..., _Result], is_lean: bool = False, is_inner: bool = False
) -> Callable[..., _Result]:
    """Compile `function`, caching it beside its source or, failing that, in the user's cache folder.

    One that `is_lean` makes no arrays and has short loops. It counts no references, and is not vectorised.
    One that `is_inner` compiles sooner, and must be called only by compiled code.
    """
    # Otherwise sums may be reordered, so that they vectorise. NaN and infinity always keep their meaning.
    fast = {"contract"} if is_lean else {"contract", "reassoc"}
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fast,
        "_nrt": not is_lean,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": is_inner,
    }
    try:
        dispatcher = _numba().njit(function, cache=True, **options)
    except RuntimeError:  # no folder can be written at all
        return _numba().njit(function, **options)
    if hasattr(dispatcher, "_cache"):  # it has none if compiling is switched off
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    return dispatcher


lean = partial(compiled, is_lean=True)
inner = partial(compiled, is_lean=True, is_inner=True)


def is_worth_compiling(steps: float) -> bool:
    """Count work that compiled code would have spared. True once that has cost as much as loading it."""
    global _interpreted
    _interpreted += int(steps)
    return _interpreted > _WORTH_COMPILING


def run(function: Callable[..., _Result], steps: float, *args: object, is_lean: bool = False) -> _Result:
    """Call `function`, whose loops take about `steps` steps, interpreted for as long as that is cheaper."""
    if is_worth_compiling(steps):
        return compiled(function, is_lean)(*args)
    return function(*args)


def unsigned(matrix: Sparse) -> tuple[Array, ...]:
    """A sparse matrix's pointers, indices and data. Unsigned indices spare compiled loops a check."""
    return *(index.view(f"u{index.itemsize}") for index in (matrix.indptr, matrix.indices)), matrix.data
