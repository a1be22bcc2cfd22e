"""Solving one model at every point of a grid, on any executor, with results that survive an interruption."""

import contextlib
import csv
import hashlib
import io
import itertools
import math
import os
import time
import warnings
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd
from tqdm import tqdm

from mrp.catalogue import CatalogueModel
from mrp.errors import (
    ConvergenceError,
    InputError,
    MrpError,
    MrpWarning,
    NotUniqueError,
    UnstableError,
    located,
    unknown,
)
from mrp.files.text import PathLike, as_cell, from_cell
from mrp.laws.families import as_law
from mrp.model import Caps, Model
from mrp.solution import Events
from mrp.solving import TOLERANCE, check_tolerance
from mrp.space.cuts import parse_cuts

Row = dict[str, Any]

_STATUSES = {
    UnstableError: "unstable",
    NotUniqueError: "not unique",
    ConvergenceError: "not converged",
    InputError: "invalid",
}
_FIXED = ("status", "reason", "states", "error", "sweep")  # the last columns of every row
_MOST_POINTS = 1_000_000
_WORTH_PROCESSES = 6.0  # seconds of work left; starting a process costs about one
_IN_FLIGHT = 256
_FORMAT = 1  # of the results file; part of its fingerprint


def sweep(
    model: Model | CatalogueModel,
    grid: Mapping[str, Iterable[Any]],
    *,
    at: Events | None = None,
    tol: float = TOLERANCE,
    truncate: Caps = None,
    max_states: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    output: PathLike | None = None,
) -> pd.DataFrame:
    """A row for each point of the grid: parameters, measures, status, reason, states and error.

    A point that fails is a row with its reason. Rows are appended to the CSV file `output` as they
    finish, and the same call resumes from it. Without an `executor`, up to `workers` local processes
    are started once the work proves long enough.
    """
    check_tolerance(tol)
    axes = _axes(model, grid)
    program = (model.model if isinstance(model, CatalogueModel) else model)._program
    program.events(at or [])
    parse_cuts(program, truncate)
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1; found {workers}.")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    options = {"tol": tol, "truncate": truncate and dict(truncate), "at": at, "max_states": max_states}
    solve = partial(_solve_point, model, options)
    # The number of measures may depend on the point, so the columns are those of the extremes.
    corners = [{}, *({name: values[k] for name, values in axes.items()} for k in (0, -1))]
    measures = list(dict.fromkeys(name for corner in corners for name in _measures(model, corner)))
    columns = {name: name + "_" * (name in _FIXED) for name in axes}
    names = {name: f"{name}_mean" if name in (*_FIXED, *columns.values()) else name for name in measures}
    identity = (
        _FORMAT,
        _identity(model),
        {name: _identity(values) for name, values in axes.items()},
        at,
        tol,
        options["truncate"],
    )
    fingerprint = "s" + hashlib.sha256(repr(identity).encode()).hexdigest()[:12]

    with contextlib.ExitStack() as stack:
        header = ["point", *columns.values(), *names.values(), *_FIXED]
        journal = stack.enter_context(_Journal(output, header, fingerprint)) if output is not None else None
        rows = journal.rows if journal else {}
        left = {number: point for number, point in enumerate(points) if number not in rows}
        progress = stack.enter_context(
            tqdm(total=len(points), initial=len(rows), unit="point", disable=None, delay=0.5)
        )
        finished = _on(executor, solve, left) if executor else _locally(solve, left, workers or len(_cores()))
        for number, result in stack.enter_context(contextlib.closing(finished)):
            found = result.pop("measures", {})
            if extra := [name for name in found if name not in names]:
                result["reason"] += (
                    f" There is no column for {extra[0]}: put the largest size at an end of the grid."
                )
            rows[number] = {
                "point": number,
                **{names[k]: v for k, v in found.items() if k in names},
                **result,
                "sweep": fingerprint,
            }
            if journal:
                journal.append(
                    rows[number] | {columns[name]: _shown(value) for name, value in points[number].items()}
                )
            progress.update()
    table = pd.DataFrame(
        [
            rows[number] | {columns[k]: _shown(v) for k, v in point.items()}
            for number, point in enumerate(points)
        ],
        columns=header[1:-1],
    )
    numeric = [*names.values(), "error", "states"]
    table[numeric] = table[numeric].map(lambda value: float(value) if value != "" else math.nan)
    return table.astype({"states": "Int64"})


def _axes(model: Model | CatalogueModel, grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('the grid must map parameters to their values, like {"lam": [0.1, 0.2]}.')
    axes = {}
    for name, values in grid.items():
        with located(f"grid, {name}"):
            if name not in model.parameters:
                raise unknown("parameter", name, model.parameters)
            listed = (
                []
                if isinstance(values, str) or not isinstance(values, Iterable)
                else list(itertools.islice(values, _MOST_POINTS + 1))
            )
            if not listed:
                raise InputError("give a list of one or more values.")
        axes[name] = [value.tolist() if hasattr(value, "tolist") else value for value in listed]
    if math.prod(map(len, axes.values())) > _MOST_POINTS:
        raise InputError(f"the grid has more than {_MOST_POINTS:,} points.")
    return axes


def _measures(model: Model | CatalogueModel, point: Row) -> list[str]:
    try:
        changed = model.with_parameters(**point)
        return list((changed.model if isinstance(changed, CatalogueModel) else changed)._program.reported)
    except MrpError:
        return []


def _shown(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else str(_identity(value))


def _identity(thing: Any) -> Any:
    """What a model or a value is, in a form whose repr is the same in every process."""
    if isinstance(thing, Model):
        return {key: _identity(table) for key, table in thing._tables.items() if key != "references"}
    if isinstance(thing, CatalogueModel):
        return type(thing).__qualname__, _identity(thing.parameters)
    if isinstance(thing, Mapping) or hasattr(thing, "__dataclass_fields__"):
        return {
            key: _identity(value)
            for key, value in (thing if isinstance(thing, Mapping) else vars(thing)).items()
        }
    if isinstance(thing, list | tuple) or hasattr(thing, "tolist"):
        listed = thing.tolist() if hasattr(thing, "tolist") else thing
        return [_identity(item) for item in listed] if isinstance(listed, list | tuple) else listed
    return as_law(thing) or thing


def _solve_point(model: Model | CatalogueModel, options: Mapping[str, Any], point: Row) -> Row:
    try:
        with warnings.catch_warnings(action="ignore", category=MrpWarning):  # the row says it instead
            solution = model.with_parameters(**point).solve(**options)
        errors = solution.truncation.error.values() if solution.truncation else ()
        status = "ok" if solution.stability == "stable" else solution.stability
        reason = "" if status == "ok" else solution._context.stability.evidence
        return {
            "measures": solution.measures.to_dict(),
            "status": status,
            "reason": reason,
            "states": solution.size,
            "error": max(errors, default=0.0),
        }
    except Exception as error:  # one point must not end the run
        return _failure(_STATUSES.get(type(error), "failed"), error)


def _failure(status: str, error: BaseException) -> Row:
    return {
        "status": status,
        "reason": " ".join(
            (str(error) if isinstance(error, MrpError) else f"{type(error).__name__}: {error}").split()
        ),
    }


def _cores() -> Sequence[int]:
    return list(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)


def _on(executor: Executor, solve: Any, points: dict[int, Row]) -> Generator[tuple[int, Row], None, None]:
    """Finished points leave `points`.

    If the executor itself breaks, the rest stay there, and that is raised.
    """
    waiting, task = iter(list(points.items())), cloudpickle.dumps(solve)
    running: dict[Future[Row], int] = {}
    try:
        while points:
            running |= {
                executor.submit(_unpacked, task, point): number
                for number, point in itertools.islice(waiting, _IN_FLIGHT - len(running))
            }
            done: Iterable[Future[Row]] = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                error = CancelledError() if future.cancelled() else future.exception()
                if isinstance(error, BrokenExecutor | CancelledError | KeyboardInterrupt):
                    raise error
                del points[number := running.pop(future)]
                yield number, future.result() if error is None else _failure("failed", error)
    except (BrokenExecutor, CancelledError) as error:
        raise ExecutorBroke(
            f"the executor stopped with {len(points):,} points left ({error!r}). "
            "Run the sweep again to resume it."
        ) from None
    finally:
        for future in running:
            future.cancel()


def _unpacked(task: bytes, point: Row) -> Row:
    """The model is rebuilt inside the task: a Dask worker that fails to unpickle a message quits for good."""
    return cloudpickle.loads(task)(point)


class ExecutorBroke(MrpError):
    """The pool or cluster can run nothing more."""


def _locally(solve: Any, points: dict[int, Row], workers: int) -> Generator[tuple[int, Row], None, None]:
    from loky import ProcessPoolExecutor as Pool

    began, done = time.perf_counter(), 0
    while points and (
        workers == 1 or done < 2 or (time.perf_counter() - began) / done * len(points) < _WORTH_PROCESSES
    ):
        number = next(iter(points))
        yield number, solve(points.pop(number))
        done += 1
    while points:
        pool = Pool(workers, env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"})
        try:
            yield from _on(pool, solve, points)
        except ExecutorBroke:
            # A worker died, perhaps for lack of memory: find the point, by running some alone.
            for number in list(points)[: workers + 1]:
                with Pool(1) as alone:
                    future = alone.submit(solve, points.pop(number))
                    yield (
                        number,
                        future.result()
                        if (error := future.exception()) is None
                        else _failure("failed", error),
                    )
        finally:
            pool.shutdown(kill_workers=True)


class _Journal(contextlib.AbstractContextManager["_Journal"]):
    """The results file: one whole line for each finished point, each carrying the sweep's fingerprint."""

    def __init__(self, path: PathLike, header: list[str], fingerprint: str) -> None:
        self._header = header
        self.rows: dict[int, Row] = {}
        try:
            data = Path(path).read_bytes() if Path(path).exists() else b""
            whole = data[: data.rfind(b"\n") + 1]  # a line cut short by an interruption is done again
            lines = list(csv.reader(io.StringIO(whole.decode("utf-8-sig", errors="replace"))))
            ours = (
                [from_cell(cell) for cell in lines[0]] == header
                if lines
                else self._line(header).startswith(data)
            )
            if not ours or any(
                len(line) != len(header) or line[-1] != fingerprint or not line[0].isdigit()
                for line in lines[1:]
                if line
            ):
                raise InputError(
                    f"{path} holds something else: the results of a different model, grid or tolerance, "
                    "perhaps. Choose another file."
                )
            self.rows = {
                int(line[0]): dict(zip(header, map(from_cell, line), strict=True))
                for line in lines[1:]
                if line
            }
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115
            self._file.truncate(len(whole))
        except (OSError, csv.Error) as error:
            raise InputError(f"cannot use {path} for results: {getattr(error, 'strerror', error)}.") from None
        if not lines:
            self._file.write(self._line(header))

    @staticmethod
    def _line(cells: Iterable[Any]) -> bytes:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(
            as_cell(" ".join(c.splitlines())) if isinstance(c, str) else c for c in cells
        )
        return text.getvalue().encode()

    def append(self, row: Row) -> None:
        self._file.write(self._line(row.get(name, "") for name in self._header))

    def __exit__(self, *details: object) -> None:
        self._file.close()
