import math

import numpy as np
import pytest
from pytest import approx

import mrp
from chains import WuChen

# The theoretical entries of the paper's tables, as printed. R = 10 and t_w / t_s = 0.05.
TABLES = {
    (5, 0.0066): (
        "0.1046 0.01549 0.002353 0.01065",
        "0.0708 0.6605 0.2161 0.0460 0.0063 0.0004",
        "0.0897 0.0757 0.0663 0.0584 0.6394",
        "0.0000 0.7055 0.2339 0.0525 0.0076 0.0005",
    ),
    (7, 0.0046): (
        "0.08045 0.01083 0.002294 0.008219",
        "0.0670 0.6278 0.2315 0.0601 0.0118 0.0017 0.0002 0.0000",
        "0.0715 0.0628 0.0565 0.0510 0.0462 0.0420 0.6034",
        "0.0000 0.6665 0.2493 0.0678 0.0140 0.0021 0.0002 0.0000",
    ),
    (5, 0.0505): (
        "1.805 0.005592 0.1266 0.1866",
        "0.0059 0.0694 0.1767 0.2932 0.3041 0.1506",
        "0.5941 0.2126 0.0905 0.0424 0.0548",
        "0.0000 0.0574 0.1509 0.2734 0.3248 0.1935",
    ),
    (7, 0.0316): (
        "1.457 0.003497 0.1110 0.1511",
        "0.0031 0.0366 0.0950 0.1757 0.2435 0.2422 0.1554 0.0485",
        "0.5525 0.2233 0.1017 0.0500 0.0264 0.0149 0.0282",
        "0.0000 0.0300 0.0791 0.1534 0.2292 0.2534 0.1863 0.0687",
    ),
}


@pytest.mark.parametrize(("queues", "rate"), TABLES)
def test_tables_1_and_2_to_the_last_printed_digit(queues, rate):
    loop = WuChen(queues, rate)
    means = rate * np.array([loop.mean_response, loop.mean_walk, loop.mean_cycle, loop.mean_busy_cycle])
    for values, printed in zip((means, loop.p, loop.w, loop.c1), TABLES[queues, rate], strict=True):
        for value, text in zip(values, printed.split(), strict=True):
            assert abs(value - float(text)) <= 10.0 ** -len(text.partition(".")[2])


@pytest.mark.parametrize("rate", [1e-5, 0.001, 0.5])
def test_a_hundred_queues_keep_the_balance_relation(rate):
    loop = WuChen(100, rate)
    p, empty = loop.p.to_numpy(), np.diag(loop.Z)
    assert p.min() >= 0 and p.sum() == approx(1) and loop.P.sum(axis=1).to_numpy() == approx(1)
    full = 9 * (p * empty)[:-1]
    rounding = 1e-15 * p[1:] + 1e-200  # of 1 - empty, just below
    assert (np.abs((p * (1 - empty))[1:] - full) <= 1e-9 * full + rounding).all()


def test_the_papers_matrix_x_is_not_stochastic():
    loop, i = WuChen(), np.arange(6)
    gamma = np.triu((-9.0) ** (i - i[:, None])) * (i < 5)
    x = gamma @ loop.P0.to_numpy() + (np.eye(6) - gamma) @ loop.P1.to_numpy()
    assert x.min() < 0 and loop.p.to_numpy() @ x == approx(loop.p.to_numpy())


def test_one_queue_has_a_closed_form():
    first_wait = 0.05 / -math.expm1(-0.1 * 0.05) - 10
    rows = WuChen(1, 0.1, 4).compare().rows
    assert rows.loc["mean_response"][:2].tolist() == approx([first_wait + 1 + 3 * 1.05] * 2)
    assert WuChen(1, 0.1, 4).response_given_length(7) == approx(first_wait + 1 + 6 * 1.05)


def test_messages_of_one_character():
    rows = WuChen(2, 0.1, 1).compare().rows.dropna()
    assert (
        rows["chain"].to_numpy() == approx(rows["reference"].to_numpy(), abs=1e-3)
        and rows["chain"]["p[2]"] == 0
    )


def test_a_very_short_walk_tends_to_the_machine_repair_model():
    weights = np.cumprod([1, 3 * 0.1, 2 * 0.1, 0.1])
    assert WuChen(3, 10, 1000, 1e-5, 1e-13).utilization == approx(1 - 1 / weights.sum(), rel=1e-3)


def test_the_designers_question():
    assert WuChen(7).arrival_rate_for(0.90035403505) == approx(0.0316, rel=1e-8)


def test_past_the_size_that_fits_the_reference_is_null():
    result = WuChen(30, 0.003).compare()
    assert result.agree and result.rows["reference"].isna().all() and "2^31 states" in result.notes[0]
    assert WuChen(30, 0.003).check().ok


def test_the_exact_loop_obeys_the_papers_identity_6():
    exact = WuChen(10, 0.01).compare().rows["reference"]
    assert exact["mean_response"] == approx(100 * (exact["mean_walk"] + 1) - 100, rel=1e-9)


def test_the_exact_loop_is_refused_only_if_its_matrix_is_truly_too_large(monkeypatch):
    """An empty loop leads to all 2^8 patterns, but each row has only 1.5^8 entries on average."""

    def matrix(limit):
        monkeypatch.setattr("mrp.regenerative.process._MOST_ENTRIES", limit)
        return WuChen(8, arrival_rate=0.03).model.embed(["walk", "quantum"]).P

    assert matrix(40_000).sum(axis=1) == approx(1)
    with pytest.raises(mrp.StateLimitError, match="entries"):
        matrix(2_000)
