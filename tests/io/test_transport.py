"""What goes to a worker arrives unchanged, and a damaged cache of compiled code costs only time."""

import copy
import math
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx
from scipy import stats

import mrp
from mrp.io.transport import packed
from tests.helpers import combined

LOGNORMAL = stats.exp(stats.Normal(mu=-0.5, sigma=0.3))


def mean_number(first, second, lam=0.5):
    """Pollaczek and Khinchine."""
    return lam * first + lam**2 * second / (2 * (1 - lam * first))


@pytest.mark.parametrize(
    ("law", "moments"),
    [
        (LOGNORMAL, (math.exp(-0.455), math.exp(-0.82))),
        (stats.make_distribution(stats.gamma)(a=2) / 2, (1, 1.5)),
    ],
)
def test_scipys_newer_laws_survive(law, moments):
    queue = combined("queue", service=law)
    with ThreadPoolExecutor(1) as pool:
        assert mrp.sweep(combined("queue"), {"service": [law]}, executor=pool)["n"][0] == approx(
            mean_number(*moments)
        )
    for other in (pickle.loads(pickle.dumps(queue)), copy.deepcopy(queue)):
        assert other.evaluate("mean(service)") == approx(moments[0])


class Forgetful(mrp.Law):
    """An exponential law that comes back from pickling with a mean of 1."""

    def __init__(self, scale=1.0):
        self.scale = scale

    def __reduce__(self):
        return Forgetful, ()

    def _moment(self, k):
        return math.factorial(k) * self.scale**k

    def _lst(self, s):
        return 1 / (1 + s * self.scale)


def test_a_law_that_changes_on_the_way_is_solved_at_home():
    with ThreadPoolExecutor(1) as pool, pytest.warns(mrp.MrpWarning, match="in this process"):
        table = mrp.sweep(combined("queue", service=Forgetful(0.4)), {"lam": [0.5]}, executor=pool)
    assert table["n"][0] == approx(0.25)


def test_workers_beside_an_executor_are_noticed():
    with ThreadPoolExecutor(1) as pool, pytest.warns(mrp.MrpWarning, match="workers"):
        mrp.sweep(combined("queue"), {"lam": [0.5]}, executor=pool, workers=2)
    with pytest.raises(mrp.InputError, match="executor must be"):
        mrp.sweep(combined("queue"), {"lam": [0.5]}, executor=2)


def test_a_progress_bar_holds_no_semaphore():
    code = "import mrp.display, sys; mrp.display.ProgressBar(disable=True); "
    code += "print('multiprocessing.synchronize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_a_damaged_cache_is_a_miss_and_is_then_mended(tmp_path):
    source = tmp_path / "loop.py"
    source.write_text(
        "from mrp.numerics.compiled import compiled\n"
        "def twice(x):\n    return 2 * x\n"
        "print(compiled(twice)(21), sum(compiled(twice).stats.cache_hits.values()))\n"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run(
            [sys.executable, source], env=environment, capture_output=True, text=True
        ).stdout

    assert run() == "42 0\n"
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert (run(), run()) == ("42 0\n", "42 1\n")


def test_a_transformed_law_keeps_its_parameters_in_a_fresh_process():
    laws = stats.truncate(stats.Normal(mu=1.0, sigma=0.5), lb=0.25), 2 * stats.Uniform(a=0.1, b=0.6)
    code = "import sys; from mrp.io.transport import unpacked; a, b = unpacked(sys.stdin.buffer.read()); "
    run = subprocess.run(
        [sys.executable, "-c", code + "print(a.lb, b.scale)"], input=packed(laws), capture_output=True
    )
    assert run.stdout.split() == [b"0.25", b"2.0"]
