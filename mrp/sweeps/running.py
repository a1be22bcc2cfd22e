"""Running the points of a sweep on an executor, or on local processes once they are worth starting."""

import itertools
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait

import cloudpickle

from mrp.errors import MrpError
from mrp.io.sweep_file import Row

_WORTH_PROCESSES = 6.0  # seconds of work left; starting a process costs about one
_IN_FLIGHT = 256


def failure(status: str, error: BaseException) -> Row:
    """The row of a point that failed, with the error on one line as its reason."""
    reason = str(error) if isinstance(error, MrpError) else f"{type(error).__name__}: {error}"
    return {"status": status, "reason": " ".join(reason.split())}


def on_executor(
    executor: Executor, solve: Callable[[Row], Row], points: dict[int, Row]
) -> Generator[tuple[int, Row], None, None]:
    """Solve the numbered points on an executor, and yield each number and row as it finishes.

    Finished points leave `points`. If the executor itself breaks, the rest stay there, and that is raised.
    """
    waiting, task = iter(list(points.items())), cloudpickle.dumps(solve)
    running: dict[Future[Row], int] = {}
    try:
        while points:
            running |= {
                executor.submit(_run_pickled, task, point): number
                for number, point in itertools.islice(waiting, _IN_FLIGHT - len(running))
            }
            done: Iterable[Future[Row]] = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                error = CancelledError() if future.cancelled() else future.exception()
                if isinstance(error, BrokenExecutor | CancelledError | KeyboardInterrupt):
                    raise error
                del points[number := running.pop(future)]
                yield number, future.result() if error is None else failure("failed", error)
    except (BrokenExecutor, CancelledError) as error:
        raise ExecutorBroke(
            f"the executor stopped with {len(points):,} points left ({error!r}). "
            "Run the sweep again to resume it."
        ) from None
    finally:
        for future in running:
            future.cancel()


def _run_pickled(task: bytes, point: Row) -> Row:
    """Rebuild the model inside the task: a Dask worker that fails to unpickle a message quits for good."""
    return cloudpickle.loads(task)(point)


class ExecutorBroke(MrpError):
    """The pool or cluster can run nothing more."""


def locally(
    solve: Callable[[Row], Row], points: dict[int, Row], workers: int | None
) -> Generator[tuple[int, Row], None, None]:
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
                    future = alone.submit(solve, points.pop(number))
                    error = future.exception()
                    yield number, future.result() if error is None else failure("failed", error)
        finally:
            pool.shutdown(kill_workers=True)
