"""Generated models with known answers, by the thousand."""

import collections
import signal
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import row, table

_HARD_MODELS = {  # how many of each family
    "twenty_orders": 1000,
    "long_clock": 600,
    "valleys": 200,
    "rare_phase": 100,
    "general_service": 100,
    "joint_mode": 25,
    "slow_modes": 25,
}
_ORDINARY_MODELS = {
    "station": 80,
    "cycle": 80,
    "slots": 60,
    "network": 40,
    "fates": 60,
    "medley": 40,
    "stock": 60,
    "shifts": 40,
    "route": 40,
}
_ORDINARY_PATIENCE = 8
_KNOWN_MODELS = 72  # of each family whose stability is known
_PATIENCE = (
    30  # seconds for all the questions to one model: processor time, which a busy machine leaves alone
)


class _Late(BaseException):
    """Not an Exception, so that nothing on the way catches it."""


def _interrupt(_, frame):
    # numba crashes on an exception while it unboxes an argument, or boxes a result.
    if frame.f_globals.get("__name__") in ("ctypes", "numba.core.serialize"):
        signal.setitimer(signal.ITIMER_PROF, 0.01)
    else:
        raise _Late


def _within(seconds, outcomes, late):
    """The outcomes that come within so many seconds, and then the one that says `late` if any did not."""
    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGPROF, _interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    found = []
    try:
        found.extend(outcomes)
    except _Late:
        found.append(late)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return found


def _outcomes(name, seed):
    from tests.trust import hard

    return _within(_PATIENCE, hard.outcomes(getattr(hard, name), seed), ("", "late", ""))


def _checks(name, seed):
    from tests.trust import ordinary

    late = ordinary.Outcome("", "", "late", "")
    return _within(_ORDINARY_PATIENCE, ordinary.outcomes(getattr(ordinary, name), seed), late)


def _proved(name, seed):
    from tests.lyapunov import known

    began = time.perf_counter()
    return *known.outcome(getattr(known, name), seed), time.perf_counter() - began


def proofs():
    """Verdicts and bounds on models with known answers, at loads from 0.5 to 0.99, and at 1.001 and 1.01."""
    from tests.lyapunov.known import FAMILIES

    columns = "right", "undecided", "wrong", "bounded", "estimated", "missed"
    table("family", "models", *columns, "slowest, s")
    with ProcessPoolExecutor() as pool:
        for name in (family.__name__ for family in FAMILIES):
            found = list(pool.map(_proved, [name] * _KNOWN_MODELS, range(_KNOWN_MODELS)))
            counts = collections.Counter(word for *words, _ in found for word in words)
            row(name, len(found), *(counts[word] for word in columns), max(each[-1] for each in found))


def hard_models():
    """Each analysis against 120-digit arithmetic, on models that were made to be hard."""
    table("family", "models", "right", "refused", "wrong", f"models stopped after {_PATIENCE} s")
    wrong = []
    with ProcessPoolExecutor() as pool:
        for name, models in _HARD_MODELS.items():
            seeds, counts = range(models), collections.Counter()
            for seed, found in enumerate(pool.map(_outcomes, [name] * len(seeds), seeds)):
                counts.update(verdict for _, verdict, _ in found)
                wrong += [(name, seed, *outcome) for outcome in found if outcome[1] == "wrong"]
            row(name, models, *(counts[word] for word in ("right", "refused", "wrong", "late")))
    for outcome in wrong:
        print(*outcome)


def ordinary_models():
    """Every kind of question to small generated models, by the solver against each other route."""
    routes = "simulator", "derived", "identity"
    table("family", "models", *routes, "refused", "wrong", f"models stopped after {_ORDINARY_PATIENCE} s")
    wrong = []
    with ProcessPoolExecutor() as pool:
        for name, models in _ORDINARY_MODELS.items():
            seeds, counts = range(models), collections.Counter()
            for seed, found in enumerate(pool.map(_checks, [name] * models, seeds)):
                counts.update(each.route if each.verdict == "right" else each.verdict for each in found)
                wrong += [(name, seed, *each) for each in found if each.verdict == "wrong"]
            row(name, models, *(counts[word] for word in (*routes, "refused", "wrong", "late")))
    for outcome in wrong:
        print(*outcome)
