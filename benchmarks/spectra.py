"""Spectral gaps of large sparse chains, against their closed forms."""

import math

from benchmarks.harness import measure, row, table


def _ring(size, back):
    import numpy as np
    from scipy import sparse

    return sparse.csr_array(
        sparse.diags_array(
            [1.0, 1.0, back, back], offsets=[1, 1 - size, -1, size - 1], shape=(size, size), dtype=np.float64
        )
    )


def _gap(shape, size, back):
    """The relative error of the gap of a ring, or of a torus with sides of this size."""
    from scipy import sparse

    import mrp

    rates = _ring(size, back)
    chain = mrp.ContinuousChain(rates if shape == "ring" else sparse.kronsum(rates, rates))
    return abs(chain.spectral_gap / (2 * (1 + back) * math.sin(math.pi / size) ** 2) - 1)


def _stationary(shape, size, back):
    from scipy import sparse

    import mrp

    rates = _ring(size, back)
    return mrp.ContinuousChain(rates if shape == "ring" else sparse.kronsum(rates, rates)).stationary().size


def spectral_gaps():
    """Walks that step on at rate 1, and back at another. The time is beside that of a stationary vector."""
    table("chain", "states", "rate back", "s", "times the stationary vector", "relative error")
    for shape, size, back in (("ring", 200_000, 1.0), ("ring", 200_000, 0.5), ("torus", 300, 1.0)):
        gap, stationary = (
            measure(job, shape, size, back, warm=(shape, 50, back)) for job in (_gap, _stationary)
        )
        row(shape, stationary.value, back, gap.seconds, gap.seconds / stationary.seconds, f"{gap.value:.0e}")
