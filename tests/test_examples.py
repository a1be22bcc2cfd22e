"""Each file in examples/ against a result worked out without the solver."""

import math

import numpy as np
from pytest import approx
from scipy import integrate, linalg, special, stats

import mrp
from tests.helpers import ROOT


def measures(name, **parameters):
    return mrp.load(ROOT / "examples" / f"{name}.toml", **parameters).solve().measures


def test_the_call_centre_has_a_product_form():
    n = np.arange(200)
    weights = np.cumprod([1, *(5 / (np.minimum(n, 22) / 4 + np.maximum(n - 22, 0) / 2)[1:])])
    found, p = measures("call_centre"), weights / weights.sum()
    assert [found["must_wait"], found["mean_wait"]] == approx([p[22:].sum(), p[22:] @ n[:-22] / 5])


def test_the_repair_shop_follows_takacs_formula():
    repair = stats.lognorm(math.log(1 + 1.2**2) ** 0.5, scale=4 / (1 + 1.2**2) ** 0.5)
    lst = np.array([repair.expect(lambda t, k=k: math.exp(-k * t / 50)) for k in range(1, 8)])
    busy_period = 4 * special.comb(7, range(8)) @ np.cumprod([1, *((1 - lst) / lst)])
    assert measures("repair_shop")["mechanic_busy"] == approx(busy_period / (busy_period + 50 / 8))


def test_age_replacement_is_a_renewal_reward_ratio():
    life = stats.gamma(4, scale=25)
    up = integrate.quad(life.sf, 0, 50)[0]
    assert measures("age_replacement")["availability"] == approx(up / (up + life.sf(50) + 8 * life.cdf(50)))


def test_the_inventory_loses_the_excess_of_lead_time_demand():
    lost = stats.poisson(8).expect(lambda demand: np.maximum(demand - 8, 0))
    assert measures("inventory")["fill_rate"] == approx(20 / (20 + lost))


def test_the_buffer_holds_k_records_until_the_next_or_the_timeout():
    stays = stats.poisson(5).sf(range(7))  # in mean gaps between records, for 1 to 7 held
    assert measures("timeout_buffer")["mean_delay"] == approx(stays @ range(1, 8) / (1 + stays.sum()) / 0.5)


def test_the_retrial_queue_has_its_known_mean_and_law():
    assert measures("retrial_queue")["retrying"] == approx(0.6 * (0.6 + 0.6 / 0.5) / 0.4)
    assert mrp.load(ROOT / "examples" / "retrial_queue.toml").compare().agree


def test_the_link_is_a_geo_geo_1_queue_when_slots_fade_independently():
    assert measures("slotted_link", fade=0.2, recover=0.8)["backlog"] == approx(0.5 * 0.5 / 0.3)
    assert measures("slotted_link")["sending"] == approx(0.5)


def test_triage_follows_cobhams_formula():
    residual = (0.2 * 0.48 + 0.5 * (0.09 + 0.04 / 12) + 0.0625) / 2
    free = 1 - np.cumsum([0, 0.12, 0.15, 0.25])
    assert measures("triage")[:3].tolist() == approx(residual / (free[:-1] * free[1:]))


def test_bursts_have_the_dispersion_of_a_two_phase_mmpp():
    link = mrp.load(ROOT / "examples" / "bursty_arrivals.toml")
    mean_rate, variance = 0.25 * 2 + 0.75 * 0.2, 0.25 * 0.75 * 1.8**2
    assert link.ask("dispersion") == approx(1 + 2 * variance / 0.4 / mean_rate)


def test_the_roster_meets_its_service_level_in_each_half_hour():
    day, n = mrp.load(ROOT / "examples" / "call_centre_day.toml"), np.arange(120)
    x, levels = 1.0 * (n == 0), []
    for calls, agents in zip(day.parameters["volumes"], day.parameters["staff"], strict=True):
        rates = np.diag([float(calls)] * 119, 1) + np.diag(10.0 * np.minimum(n[1:], agents), -1)
        five_minutes = linalg.expm((rates - np.diag(rates.sum(axis=1))) / 12)
        for _ in range(3):
            levels.append((x := x @ five_minutes) @ stats.poisson.sf(n - agents, 10 * agents / 180))
            x = x @ five_minutes
    assert min(levels) > 0.8
    assert day.ask("cdf(wait(queue, t=checks), target)").tolist() == approx(levels, abs=1e-9)


def test_the_web_request_takes_two_or_three_exponential_times():
    found = mrp.load(ROOT / "examples" / "web_request.toml").ask(["mean_latency", "p99"])
    phases = np.array([[-140, 140, 0], [0, -40, 12], [0, 0, -32]])
    assert found["mean_latency"] == approx(1 / 140 + 1 / 40 + 0.3 / 32)
    assert linalg.expm(phases * found["p99"])[0].sum() == approx(0.01)
