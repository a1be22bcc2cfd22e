"""A chain, or a renewal process, fitted to a log."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from mrp.arrays import Array
from mrp.display import Printable
from mrp.distributions import Distribution
from mrp.distributions.families import exponential
from mrp.errors import ConvergenceError, InputError, abridged, check_confidence, located, notify, unknown
from mrp.io.logs import Log, read_log
from mrp.markov.chains import ContinuousChain, MarkovChain
from mrp.markov.fitting.intervals import DRAWS, estimate
from mrp.markov.fitting.laws import FEW, check_family, eligible, ranked
from mrp.markov.fitting.sojourns import Sample, Stays, Way
from mrp.markov.renewal import MarkovRenewalProcess

KINDS = {
    "probabilities": "probabilities",
    "probability": "probabilities",
    "rates": "rates",
    "rate": "rates",
    "renewal": "renewal",
}
_MOST_TABULATED = 10_000  # states


class Memory(NamedTuple):
    """Pearson's test that the next state does not depend on the one before this."""

    statistic: float
    freedom: int
    p_value: float


def _memory(states: Array, is_last: Array, size: int) -> Memory:
    inner = np.flatnonzero(~is_last[:-2] & ~is_last[1:-1])
    (pasts, past), (nexts, following) = (
        np.unique(states[inner + 1] * size + states[inner + k], return_inverse=True) for k in (0, 2)
    )
    cells, seen = np.unique(past * len(nexts) + following, return_counts=True)
    row, column = np.divmod(cells, max(len(nexts), 1))
    totals = np.bincount(states[inner + 1], minlength=size)
    expected = np.bincount(past)[row] * np.bincount(following)[column] / totals[pasts[row] // size]
    rows, columns = (
        np.maximum(np.bincount(pairs // size, minlength=size) - 1, 0) for pairs in (pasts, nexts)
    )
    statistic, freedom = float(np.sum(seen * (seen / expected - 1))), int(rows @ columns)
    return Memory(statistic, freedom, float(special.chdtrc(freedom, abs(statistic))) if freedom else np.nan)


def _joint(finished: list[Sample], unfinished: Sample, family: str | None) -> Stays:
    """Each way's family is chosen with its share of the unfinished stays, which a first fit of all finds."""
    options = [eligible(sample, family) for sample in finished]
    shares = [unfinished.weights] * len(finished)
    if family is None and len(finished) > 1 and len(unfinished.lengths):
        first = [
            Way("weibull" if "weibull" in names else names[0], sample)
            for names, sample in zip(options, finished, strict=True)
        ]
        try:
            shares = list(Stays(first, unfinished).shares)
        except ConvergenceError:
            shares = list(Stays([Way("exponential", sample) for sample in finished], unfinished).shares)
    ways = []
    for names, sample, share in zip(options, finished, shares, strict=True):
        own = Sample(unfinished.lengths[share > 0], share[share > 0])
        best = ranked([Way(name, sample) for name in names], own)[0] if len(names) > 1 else None
        ways.append(best.ways[0] if best else Way(names[0], sample))
        ways[-1].start = best.point if best else ways[-1].start
    return Stays(ways, unfinished)


class Fit(Printable):
    """The likeliest `chain`, and how well the data determine it.

    A move that was never seen is taken to be impossible. `memory` tests whether the previous state matters.
    """

    def __init__(self, log: Log, kind: str, family: str | None, confidence: float) -> None:
        self.kind, self.confidence = kind, confidence
        self._labels, size = log.labels.rename("state"), len(log.labels)
        is_entry = np.append(True, log.is_last[:-1] | (np.diff(log.states) != 0) | (kind == "probabilities"))
        entries = np.flatnonzero(is_entry)
        states, is_last = log.states[entries], log.is_last[np.append(entries[1:], len(is_entry)) - 1]
        moves = np.flatnonzero(~is_last)
        if not len(moves):
            raise InputError(
                "no unit is seen to move, so there is nothing to fit. Are the columns the right ones?"
            )
        pairs, which, self._counts = np.unique(
            states[moves] * size + states[moves + 1], return_inverse=True, return_counts=True
        )
        self._sources, self._targets = np.divmod(pairs, size)
        self._exits = np.bincount(self._sources, self._counts, size)
        self.memory, self._units = _memory(states, is_last, size), int(is_last.sum())
        self._stays: list[Stays] = []
        if kind != "probabilities":
            assert log.times is not None
            ends = np.append(entries[1:], len(is_entry)) - is_last
            lengths = log.times[ends] - log.times[entries]
            self._exposure = np.bincount(states, lengths, size)
            if len(brief := self._labels[(self._exposure == 0) & (self._exits > 0)]):
                raise InputError(
                    f"no time is ever spent in {brief[0]!r}. Give finer times, or fit probabilities."
                )
        if kind == "renewal":
            finished = _grouped(lengths[moves], which, len(pairs))
            going = is_last & (lengths > 0)
            unfinished = _grouped(lengths[going], states[going], size)
            for state in np.unique(self._sources):
                with located(f"the stays in {self._labels[state]!r}"):
                    own = [finished[k] for k in np.flatnonzero(self._sources == state)]
                    self._stays.append(_joint(own, unfinished[state], family))
        self.chain = self._drawn(None)
        self._warn(log)

    def _warn(self, log: Log) -> None:
        for mask, text in (
            (self._exits == 0, "no unit is seen to leave {}, which was taken to be absorbing."),
            (
                (self._exits > 0) & (self._exits < FEW),
                f"fewer than {FEW} moves are seen from {{}}, "
                "so those estimates and their intervals are rough.",
            ),
        ):
            if mask.any():
                notify(text.format(abridged(list(map(repr, self._labels[mask].tolist())))))
        if self.kind == "probabilities" and log.times is not None:
            gaps = np.diff(log.times)[~log.is_last[:-1]]
            if gaps.max() > 1.5 * gaps.min():
                notify(
                    f"each row was taken as one step, but they lie from {gaps.min():g} to "
                    f"{gaps.max():g} apart. "
                    "If the times matter, fit rates (--kind rates)."
                )

    def _weights(self, random: np.random.Generator | None) -> tuple[Array, list[Distribution]]:
        """For each move that was seen: the likeliest values, or a draw from those that the data allow."""
        if self._stays:
            points = [(fit, fit.point if random is None else fit.draw(random)) for fit in self._stays]
            return np.concatenate([fit.chances(x) for fit, x in points]), [
                law for fit, x in points for law in fit.laws(x)
            ]
        counts = self._counts if random is None else random.gamma(self._counts)
        totals = self._exposure if self.kind == "rates" else np.bincount(self._sources, counts)
        return counts / totals[self._sources], []

    def _drawn(self, random: np.random.Generator | None) -> Any:
        (weights, laws), labels = self._weights(random), self._labels
        matrix = sparse.csr_array((weights, (self._sources, self._targets)), (len(labels),) * 2)
        if self.kind == "rates":
            return ContinuousChain(matrix, labels)
        chain = MarkovChain(matrix + sparse.diags_array(1.0 * (self._exits == 0)), labels)
        if not laws:
            return chain
        sojourns = dict(zip(self._pairs, laws, strict=True))
        typical = float(f"{self._exposure.sum() / self._counts.sum():.1g}")
        resting = exponential(mean=typical)  # of a state that is never left, for which any law would do
        return MarkovRenewalProcess(chain, lambda source, target: sojourns.get((source, target), resting))

    @cached_property
    def _pairs(self) -> pd.MultiIndex:
        return pd.MultiIndex([self._labels] * 2, [self._sources, self._targets], names=["from", "to"])

    @property
    def counts(self) -> pd.DataFrame:
        """How often each move was seen, with a row for each state that moves start from."""
        if (size := len(self._labels)) > _MOST_TABULATED:
            raise InputError(f"a table of {size:,} states is too large. Use the column count of intervals.")
        counts = sparse.coo_array((self._counts, (self._sources, self._targets)), (size, size)).toarray()
        return pd.DataFrame(counts, self._labels.rename("from"), self._labels.rename("to"))

    @cached_property
    def intervals(self) -> pd.DataFrame:
        """For each move seen: its `count`, and the `value`, `low` and `high` of its probability or rate.

        A renewal process also has its `law`.
        """
        (values, laws), counts = self._weights(None), self._counts
        levels = np.array([[1 - self.confidence], [1 + self.confidence]]) / 2
        if laws:
            random = np.random.default_rng(0)
            draws = [
                np.concatenate([fit.chances(fit.draw(random)) for fit in self._stays]) for _ in range(2000)
            ]
            low, high = np.quantile(draws, levels[:, 0], axis=0)
        elif self.kind == "rates":  # Jeffreys' intervals
            low, high = special.gammaincinv(counts + 0.5, levels) / self._exposure[self._sources]
        else:
            others = self._exits[self._sources] - counts
            low, high = special.betaincinv(counts + 0.5, others + 0.5, levels)
            high = np.where(others > 0, high, 1.0)
        table = pd.DataFrame({"count": counts, "value": values, "low": low, "high": high}, self._pairs)
        return table.assign(law=laws) if laws else table

    def estimate(self, function: Callable[[Any], Any], draws: int = DRAWS, seed: Any = 0) -> Any:
        """The `value`, `low` and `high` of any number or table that is computed from the chain."""
        return estimate(self.chain, self._drawn, self.confidence, function, draws, seed)

    def _blocks(self) -> list[str | pd.DataFrame]:
        statistic, freedom, p = self.memory
        verdict = (
            "The previous state seems to matter"
            if p < 0.05
            else "There is no sign that the previous state matters"
        )
        return [
            f"{self.chain._title}, from {self._counts.sum():,} moves of {self._units:,} "
            f"unit{'s' * (self._units > 1)}. "
            f"{'Rates' if self.kind == 'rates' else 'Probabilities'}, "
            f"with {100 * self.confidence:g}% intervals:",
            self.intervals.apply(
                lambda column: column.map("{:.4g}".format) if column.dtype == float else column
            ),
            f"{verdict} (chi-squared {statistic:.1f} on {freedom} degrees of freedom, p = {p:.2g})."
            if freedom
            else "These moves allow no test of whether the previous state matters.",
        ]


def _grouped(lengths: Array, groups: Array, count: int) -> list[Sample]:
    ends = np.cumsum(np.bincount(groups, minlength=count))[:-1]
    return list(map(Sample.of, np.split(lengths[np.argsort(groups, kind="stable")], ends)))


def fit_chain(
    data: Any, *, unit: Any = None, time: Any = None, state: Any = None, kind: str = "probabilities",
    family: str | None = None, confidence: float = 0.95, dayfirst: bool | None = None,
    encoding: str | None = None, table: str | int | None = None,
) -> Fit:  # fmt: skip
    """Fit "probabilities", "rates" or a "renewal" process to a file, a DataFrame or a list of sequences.

    `unit`, `time` and `state` name the columns. A row says that a unit entered a state at that time, or was
    still in it. A unit's last row ends its observation. `family` is that of each transition's law, as in
    `fit_law`.

    >>> fit_chain([list("aab" * 10 + "a")]).chain.P.toarray().tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """
    if kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    if family is not None and kind != "renewal":
        raise InputError("a family of laws needs the kind renewal.")
    check_family(family)
    check_confidence(confidence)
    columns = {"unit": unit, "time": time, "state": state}
    log = read_log(data, columns, KINDS[kind] != "probabilities", dayfirst, encoding, table)
    return Fit(log, KINDS[kind], family, confidence)
