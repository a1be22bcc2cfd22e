"""Running the points of a sweep on an executor, or on local processes once they are worth starting."""

import itertools
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from functools import cache, lru_cache, partial
from numbers import Integral

from mrp.errors import InputError, MrpError, notify
from mrp.io.sweep_file import Row
from mrp.io.transport import NotTransportable, packed, unpacked

_WORTH_PROCESSES = 6.0  # seconds of work left; starting a process costs about one
_IN_FLIGHT = 256

Solve = Callable[[Row], Row]
Finished = Generator[tuple[int, Row], None, None]
#: Solves numbered points, and yields each number with its row as it finishes.
Runner = Callable[[Solve, dict[int, Row]], Finished]


def failure(status: str, error: BaseException) -> Row:
    """The row of a point that failed, with the error on one line as its reason."""
    reason = str(error) if isinstance(error, MrpError) else f"{type(error).__name__}: {error}"
    return {"status": status, "reason": " ".join(reason.split())}


def runner(executor: Executor | None, workers: int | None) -> Runner:
    """What runs points, for the public arguments `executor` and `workers`, which it checks."""
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"workers must be at least 1; found {workers!r}.")
    if executor is None:
        return partial(locally, workers=workers)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client; found {executor!r}."
        )
    if workers is not None:
        notify("workers= has no effect beside executor=, which has workers of its own.")
    return partial(on_executor, executor.get_executor() if hasattr(executor, "get_executor") else executor)


def on_executor(executor: Executor, solve: Solve, points: dict[int, Row]) -> Finished:
    """Solve the numbered points on an executor, and yield each number and row as it finishes.

    Finished points leave `points`. If the executor itself breaks, the rest stay there, and that is raised.
    A point that does not reach a worker unchanged is solved in this process.
    """
    waiting, task = iter(list(points.items())), cache(lambda: packed(solve))
    running: dict[Future[Row], int] = {}

    def submitted(point: Row) -> Future[Row]:
        try:
            return executor.submit(_run_packed, task(), packed(point))
        except NotTransportable as error:
            refused = Future[Row]()
            refused.set_exception(error)
            return refused

    try:
        while points:
            more = itertools.islice(waiting, _IN_FLIGHT - len(running))
            running |= {submitted(point): number for number, point in more}
            done: Iterable[Future[Row]] = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                error = CancelledError() if future.cancelled() else future.exception()
                if isinstance(error, BrokenExecutor | CancelledError | KeyboardInterrupt):
                    raise error
                point = points.pop(number := running.pop(future))
                if isinstance(error, NotTransportable):
                    notify(f"the model is solved in this process, and not by the workers: {error}.")
                    yield number, solve(point)
                else:
                    yield number, future.result() if error is None else failure("failed", error)
    except (BrokenExecutor, CancelledError) as error:
        raise ExecutorBroke(
            f"the executor stopped with {len(points):,} points left ({error!r}). "
            "Run the sweep again to resume it."
        ) from None
    finally:
        for future in running:
            future.cancel()


@lru_cache(maxsize=1)
def _task(message: bytes) -> Solve:
    return unpacked(message)


def _run_packed(task: bytes, point: bytes) -> Row:
    """Rebuild the model inside the task: a Dask worker that fails to unpickle a message quits for good."""
    return _task(task)(unpacked(point))


class ExecutorBroke(MrpError):
    """The pool or cluster can run nothing more."""


def locally(solve: Solve, points: dict[int, Row], workers: int | None) -> Finished:
    """Solve the numbered points in this process, and on up to `workers` more once enough work is left."""
    import loky  # only sweeps need it

    workers = workers or loky.cpu_count()
    began, done = time.perf_counter(), 0
    while points and (
        workers == 1 or done < 2 or (time.perf_counter() - began) / done * len(points) < _WORTH_PROCESSES
    ):
        number = next(iter(points))
        yield number, solve(points.pop(number))
        done += 1
    while points:
        pool = loky.ProcessPoolExecutor(workers, env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"})
        try:
            yield from on_executor(pool, solve, points)
        except ExecutorBroke:
            # A worker died, perhaps for lack of memory: find the point, by running some alone.
            for number in list(points)[: workers + 1]:
                with loky.ProcessPoolExecutor(1) as alone:
                    try:
                        yield from on_executor(alone, solve, {number: points.pop(number)})
                    except ExecutorBroke as error:
                        yield number, failure("failed", error.__context__ or error)
        finally:
            pool.shutdown(kill_workers=True)
