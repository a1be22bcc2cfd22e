"""numba, loaded only when the work is worth its start-up time."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

_WORTH_COMPILING = 400_000  # interpreted loop steps that take as long as loading numba

_interpreted = 0  # such steps so far in this process


@cache
def _numba() -> Any:
    """With a line on standard error when it first compiles, since nothing else explains that wait."""
    import numba
    from numba.core import event

    class Notice(event.Listener):
        is_due = True

        def on_start(self, happening: Any) -> None:
            if self.is_due and happening.data["dispatcher"].py_func.__module__.startswith("mrp."):
                self.is_due = False
                print(
                    "mrp: compiling inner loops for this machine, which is done only once.", file=sys.stderr
                )

        def on_end(self, happening: Any) -> None:
            pass

    event.register("numba:compile", Notice())
    return numba


@cache
def compiled(
    function: Callable[..., Any], is_lean: bool = False, is_inner: bool = False
) -> Callable[..., Any]:
    """`function` compiled, and cached beside its source or, failing that, in the user's cache folder.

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
        return _numba().njit(function, cache=True, **options)
    except RuntimeError:  # no folder can be written at all
        return _numba().njit(function, **options)


lean = partial(compiled, is_lean=True)
inner = partial(compiled, is_lean=True, is_inner=True)


def is_worth_compiling(steps: float) -> bool:
    """Count work that compiled code would have spared. True once that has cost as much as loading it."""
    global _interpreted
    _interpreted += int(steps)
    return _interpreted > _WORTH_COMPILING


def run(function: Callable[..., Any], steps: float, *args: Any, is_lean: bool = False) -> Any:
    """Call `function`, interpreted for as long as that is cheaper."""
    return (compiled(function, is_lean) if is_worth_compiling(steps) else function)(*args)


def unsigned(matrix: Any) -> tuple[Any, ...]:
    """A sparse matrix's pointers, indices and data. Unsigned indices spare compiled loops a check."""
    return *(index.view(f"u{index.itemsize}") for index in (matrix.indptr, matrix.indices)), matrix.data
