"""`Outputs`: several rewards of a regenerative process, as the methods in the time domain take them."""

from typing import NamedTuple

from mrp.arrays import Sparse


class Outputs(NamedTuple):
    """As [tangible state, reward]: the `rates` of earning, and what a clock's `firing` there earns."""

    rates: Sparse
    firing: Sparse
    is_steep: bool = False  # some are so large that even the tiniest probabilities need their digits

    @property
    def largest_rate(self) -> float:
        """The most that any of them earns in a unit of time, in modulus."""
        return float(abs(self.rates).max())
