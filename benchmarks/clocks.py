"""The accuracy that is reached where general clocks run side by side."""

import time

import numpy as np
from scipy import stats

import mrp
from benchmarks.harness import row, table

_LOAD = 0.8
_LEVELS = 400  # of the reference, beyond which lies a probability far below 1e-30
_TOLERANCES = {2: [1e-7], 3: [1e-5], 5: [1e-3, 1e-4], 10: [3e-2, 1e-3]}  # by the number of servers


def _crommelin(servers):
    """The mean number in M/D/c. One service time later, all who were in service have left."""
    levels = np.arange(_LEVELS)
    moves = stats.poisson.pmf(levels - np.maximum(levels - servers, 0)[:, None], _LOAD * servers)
    balance = moves.T - np.eye(_LEVELS)
    balance[-1] = 1
    return levels @ np.linalg.solve(balance, levels == _LEVELS - 1)


def several_servers():
    """The mean number in M/D/c at load 0.8, against Crommelin's chain. Errors are relative to that mean."""
    table("servers", "tol", "met", "stated error", "true error", "s")
    for servers, tolerances in _TOLERANCES.items():
        events = {
            "arrive": {"rate": _LOAD * servers, "then": "n += 1"},
            "serve": {"after": "deterministic(1)", "copies": f"min(n, {servers})", "then": "n -= 1"},
        }
        exact = _crommelin(servers)
        for tol in tolerances:
            began, met = time.perf_counter(), "yes"
            try:
                solution = mrp.Model(variables={"n": {}}, events=events).solve(tol)
            except mrp.ConvergenceError as shortfall:
                solution, met = shortfall.best, "no"
            errors = solution.truncation.error["n"] / exact, abs(solution.mean("n") / exact - 1)
            row(
                servers, f"{tol:.0e}", met, *(f"{error:.0e}" for error in errors), time.perf_counter() - began
            )
