import itertools
import math

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

from chains import Han

LAM, MU, CAP = 0.3, 0.8, 14
NODES, WEIGHTS = np.polynomial.legendre.leggauss(30)


def nodes(low, high):
    return (low + high) / 2 + (high - low) / 2 * NODES, (high - low) / 2 * WEIGHTS


def lemma(i, j, t):
    """Lemma 3.3, for service uniform on (0.5, 1.5) and h_0 = exp(-x / 2) (2 + j2) / (3 + j1 + j2)."""
    (i1, i2, i3), (j1, j2, j3) = i, j
    if i3:
        return lemma((i1, i2 + 1, 0), j, t)
    if i1:
        returned, arrived = i2 - j2, j1 - i1 + 1 + j2 - i2
        if t <= 0.5 or returned < 0 or arrived < 0:
            return 0.0
        x, weights = nodes(0.5, min(t, 1.5))
        departs = np.exp(-x / 2) * (2 + j2) / (3 + j1 + j2)

        def poisson(k, mean):
            return np.exp(-mean) * mean**k / math.factorial(k)

        second = poisson(returned, MU * x) if j2 else special.gammainc(i2, MU * x) if i2 else 1
        return weights @ ((1 - departs if j3 else departs) * second * poisson(arrived, LAM * x))

    def then(left):
        return LAM * lemma((1, i2, 0), j, left) + (MU * lemma((1, i2 - 1, 0), j, left) if i2 else 0)

    rate = LAM + MU * bool(i2)
    if t == math.inf:
        return then(t) / rate
    pieces = [nodes(max(low, 0), high) for low, high in ((0, t - 1.5), (t - 1.5, t - 0.5)) if high > 0]
    return sum(w * math.exp(-rate * s) * then(t - s) for piece in pieces for s, w in zip(*piece, strict=True))


@pytest.mark.parametrize("t", [0.4, 1.1, 2.5, math.inf])
def test_the_kernel_is_lemma_3_3_entry_by_entry(t):
    process = Han(LAM, "uniform(0.5, 1.5)", MU, "exp(-elapsed / 2) * (2 + q2) / (3 + q1 + q2)").embed(
        truncate={"q1": CAP, "q2": CAP}
    )
    built, place = (process.P if t == math.inf else process.kernel(t)).toarray(), process.chain.states.get_loc
    inner = list(itertools.product(range(4), range(3), range(2)))
    for i, j in itertools.product(inner, inner):
        assert built[place(i), place(j)] == approx(lemma(i, j, t), abs=1e-12), (i, j)


def test_the_criterion_names_the_unreachable_states():
    report = Han(service="deterministic(1)", depart="1 if q1 == 2 and q2 == 1 else 0.6").check()
    assert report.facts == {"criterion": False, "unreachable": [(2, 1, 1)]}
    assert (
        report.irreducible
        and (2, 1, 1) not in report.recurrent_classes[0]
        and (2, 1, 0) in report.recurrent_classes[0]
    )


def test_the_criterion_integrates_over_the_service():
    assert Han(service="uniform(0, 2)", depart="elapsed < 1").check().facts["criterion"]
    assert Han(service="uniform(0, 1)", depart="elapsed < 1").unreachable(0) == [(0, 0, 1)]


def test_theorem_3_5_return_times_lie_on_no_lattice():
    report = Han(service="deterministic(1)").check()
    assert (report.lattice, report.period, report.ok) == (False, 1, True)


def test_certain_departure_is_mg1():
    result = Han(0.5, "erlang(2, 1)", depart=1).compare()
    assert result.agree and result.rows.loc["mean_q1"].tolist() == [
        approx(0.875),
        approx(0.875),
        approx(0, abs=1e-9),
        "Pollaczek-Khinchine",
    ]


def test_the_output_interval_in_product_form():
    def after_idle(rate):
        return 1 - (rate * math.exp(-2) - math.exp(-2 * rate)) / (rate - 1)

    expected = 0.5 * stats.expon.cdf(2) + 0.225 * after_idle(0.3) + 0.275 * after_idle(1.1)
    assert Han().output_interval().cdf(2) == approx(expected, abs=1e-9)
