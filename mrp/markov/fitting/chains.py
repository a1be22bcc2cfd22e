"""Maximum likelihood estimation of a Markov chain or a Markov renewal process from observed paths.

Let n_ij count the moves from i to j, n_i be their sum over j, and T_i be the time spent in i, unfinished
stays included. The estimates are

    p_ij = n_ij / n_i    in discrete time (Anderson and Goodman, 1957),
    q_ij = n_ij / T_i    in continuous time (Albert, 1962).

Each has Jeffreys' interval: quantiles of Beta(n_ij + 1/2, n_i - n_ij + 1/2), or of Gamma(n_ij + 1/2) / T_i.
For a function of the whole chain, rows are drawn from Dirichlet(n_ij), or rates from Gamma(n_ij) / T_i.

In a renewal process an unfinished stay may yet end by any transition, so each state's probabilities and laws
are fitted together, by `sojourns`. The Markov property is tested against second-order dependence by
Pearson's chi-squared test (Anderson and Goodman, 1957).
"""

from collections.abc import Callable, Hashable, Iterable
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
from mrp.io.text import PathLike
from mrp.markov.chains import ContinuousChain, MarkovChain
from mrp.markov.fitting.intervals import DRAWS, Seed, estimate
from mrp.markov.fitting.laws import FEW, check_family, eligible_families, ranked_fits
from mrp.markov.fitting.sojourns import Sample, SojournFit, Transition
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
    """Pearson's chi-squared test that, given the present state, the next does not depend on the previous.

    Attributes
    ----------
    statistic : float
        The chi-squared statistic.
    freedom : int
        Its degrees of freedom, which are 0 if the data allow no test.
    p_value : float
        A small value is evidence against the Markov property. It is NaN if there is no test.
    """

    statistic: float
    freedom: int
    p_value: float


def _test_memory(states: Array, is_last: Array, size: int) -> Memory:
    """Test independence in each state's contingency table of previous against next state, and pool them."""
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
    statistic = float(np.sum(seen * (seen / expected - 1)))
    freedom = int(rows @ columns)
    p_value = float(special.chdtrc(freedom, abs(statistic))) if freedom else np.nan
    return Memory(statistic, freedom, p_value)


def _fit_sojourns(finished: list[Sample], unfinished: Sample, family: str | None) -> SojournFit:
    """Fit the probabilities and laws of the transitions out of one state, given a sample for each.

    Each transition's family is chosen by AIC with its expected share of the unfinished stays. A preliminary
    joint fit finds those shares.
    """
    options = [eligible_families(sample, family) for sample in finished]
    shares = [unfinished.weights] * len(finished)
    if family is None and len(finished) > 1 and len(unfinished.lengths):
        preliminary = [
            Transition("weibull" if "weibull" in names else names[0], sample)
            for names, sample in zip(options, finished, strict=True)
        ]
        try:
            shares = list(SojournFit(preliminary, unfinished).shares)
        except ConvergenceError:
            shares = list(
                SojournFit([Transition("exponential", sample) for sample in finished], unfinished).shares
            )
    transitions = []
    for names, sample, share in zip(options, finished, shares, strict=True):
        censored = Sample(unfinished.lengths[share > 0], share[share > 0])
        best = (
            ranked_fits([Transition(name, sample) for name in names], censored)[0] if len(names) > 1 else None
        )
        transitions.append(best.transitions[0] if best else Transition(names[0], sample))
        transitions[-1].start = best.point if best else transitions[-1].start
    return SojournFit(transitions, unfinished)


class Fit(Printable):
    """A chain fitted to observations by maximum likelihood, and how well the data determine it.

    `fit_chain` makes one. A move that was never seen is taken to be impossible, and a state that was never
    left to be absorbing.

    Parameters
    ----------
    log : Log
        The observations, in the order of units and then of time.
    kind : {"probabilities", "rates", "renewal"}
        What to fit.
    family : str or None
        The family of a renewal process's sojourn laws, or None to choose each by AIC.
    confidence : float
        The level of the intervals.

    Attributes
    ----------
    chain : MarkovChain, ContinuousChain or MarkovRenewalProcess
        The maximum likelihood estimate.
    counts : pandas.DataFrame
        How often each move was seen.
    intervals : pandas.DataFrame
        The estimate and interval of each move's probability or rate.
    memory : Memory
        Pearson's test of whether the previous state matters: `statistic`, `freedom` and `p_value`.
    kind : str
        "probabilities", "rates" or "renewal".
    confidence : float
        The level of the intervals.
    """

    def __init__(self, log: Log, kind: str, family: str | None, confidence: float) -> None:
        self.kind, self.confidence = kind, confidence
        self._labels = log.labels.rename("state")
        size = len(log.labels)
        # In discrete time each row is a step. Otherwise a row that repeats the state continues the stay.
        is_entry = np.append(True, log.is_last[:-1] | (np.diff(log.states) != 0) | (kind == "probabilities"))
        entries = np.flatnonzero(is_entry)
        states = log.states[entries]
        is_last = log.is_last[np.append(entries[1:], len(is_entry)) - 1]
        moves = np.flatnonzero(~is_last)
        if not len(moves):
            raise InputError(
                "no unit is seen to move, so there is nothing to fit. Are the columns the right ones?"
            )
        pairs, pair_of_move, self._counts = np.unique(
            states[moves] * size + states[moves + 1], return_inverse=True, return_counts=True
        )
        self._sources, self._targets = np.divmod(pairs, size)
        self._exits = np.bincount(self._sources, self._counts, size)
        self.memory = _test_memory(states, is_last, size)
        self._units = int(is_last.sum())
        self._sojourn_fits: list[SojournFit] = []
        if kind != "probabilities":
            assert log.times is not None
            ends = np.append(entries[1:], len(is_entry)) - is_last
            lengths = log.times[ends] - log.times[entries]
            self._exposure = np.bincount(states, lengths, size)
            if len(instantaneous := self._labels[(self._exposure == 0) & (self._exits > 0)]):
                raise InputError(
                    f"no time is ever spent in {instantaneous[0]!r}. Give finer times, or fit probabilities."
                )
        if kind == "renewal":
            finished = _grouped(lengths[moves], pair_of_move, len(pairs))
            is_censored = is_last & (lengths > 0)
            unfinished = _grouped(lengths[is_censored], states[is_censored], size)
            for state in np.unique(self._sources):
                with located(f"the stays in {self._labels[state]!r}"):
                    samples = [finished[k] for k in np.flatnonzero(self._sources == state)]
                    self._sojourn_fits.append(_fit_sojourns(samples, unfinished[state], family))
        self.chain = self._build_chain(None)
        self._warn(log)

    def _warn(self, log: Log) -> None:
        """Warn of states that are never or seldom left, and of steps that are unevenly spaced in time."""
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
        """Return the probability or rate of each move seen and, for a renewal process, its law.

        They are the maximum likelihood estimates if `random` is None, and otherwise a posterior draw.
        """
        if self._sojourn_fits:
            points = [(fit, fit.point if random is None else fit.draw(random)) for fit in self._sojourn_fits]
            chances = np.concatenate([fit.chances(point) for fit, point in points])
            laws = [law for fit, point in points for law in fit.laws(point)]
            return chances, laws
        counts = self._counts if random is None else random.gamma(self._counts)
        totals = self._exposure if self.kind == "rates" else np.bincount(self._sources, counts)
        return counts / totals[self._sources], []

    def _build_chain(self, random: np.random.Generator | None) -> Any:
        """Build the maximum likelihood chain if `random` is None, and otherwise a posterior draw.

        Its class depends on `kind`, which a type checker cannot follow.
        """
        weights, laws = self._weights(random)
        labels = self._labels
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
        """The labels (from, to) of the moves that were seen."""
        return pd.MultiIndex([self._labels] * 2, [self._sources, self._targets], names=["from", "to"])

    @property
    def counts(self) -> pd.DataFrame:
        """The table of how often each move was seen, from the row's state to the column's.

        Raises
        ------
        InputError
            If there are more than 10,000 states. Use the column `count` of `intervals` then.
        """
        if (size := len(self._labels)) > _MOST_TABULATED:
            raise InputError(f"a table of {size:,} states is too large. Use the column count of intervals.")
        counts = sparse.coo_array((self._counts, (self._sources, self._targets)), (size, size)).toarray()
        return pd.DataFrame(counts, self._labels.rename("from"), self._labels.rename("to"))

    @cached_property
    def intervals(self) -> pd.DataFrame:
        """The table of estimates, with a row for each move (from, to) that was seen.

        The columns are the move's `count`, and the `value`, `low` and `high` of its probability or rate,
        with Jeffreys' intervals. A renewal process also has the move's `law`, and its intervals come from
        the normal approximation to the likelihood.
        """
        values, laws = self._weights(None)
        counts = self._counts
        levels = np.array([[1 - self.confidence], [1 + self.confidence]]) / 2
        if laws:
            random = np.random.default_rng(0)
            draws = [
                np.concatenate([fit.chances(fit.draw(random)) for fit in self._sojourn_fits])
                for _ in range(2000)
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

    def estimate(
        self, function: Callable[[Any], object], draws: int = DRAWS, seed: Seed = 0
    ) -> pd.Series | pd.DataFrame:
        """Estimate any number or table that is computed from the chain, with an interval.

        The interval is between quantiles of the function over chains drawn at random: with Dirichlet rows,
        with gamma rates or, for a renewal process, from the normal approximation to the likelihood.

        Parameters
        ----------
        function : callable
            Takes a chain of the same class as `chain`, and returns a number, an array or a table.
        draws : int, default 400
            How many chains to draw: at least 2 / (1 - confidence).
        seed : int, numpy.random.Generator or None, default 0
            The seed of the draws.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The `value` at the fitted chain, and the ends `low` and `high` of its interval: a Series for one
            number, and otherwise a table with a row for each.

        Raises
        ------
        InputError
            If there are too few draws, or the function does not return numbers.

        Examples
        --------
        >>> import mrp
        >>> fit = mrp.fit_chain([list("aab" * 10 + "a")])
        >>> share = fit.estimate(lambda chain: chain.stationary()["b"], draws=50)
        >>> round(float(share["value"]), 3)
        0.333
        """
        return estimate(self.chain, self._build_chain, self.confidence, function, draws, seed)

    def _blocks(self) -> list[str | pd.DataFrame]:
        """Return the parts of the printed report: a heading, the intervals, and the test of memory."""
        statistic, freedom, p = self.memory
        verdict = (
            "The previous state seems to matter"
            if p < 0.05
            else "There is no sign that the previous state matters"
        )
        return [
            f"{self.chain!r}, from {self._counts.sum():,} moves of {self._units:,} "
            f"{'units' if self._units > 1 else 'unit'}. "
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
    """Split the lengths by their group numbers, from 0 to `count` - 1, into a sample for each group."""
    ends = np.cumsum(np.bincount(groups, minlength=count))[:-1]
    return list(map(Sample.of, np.split(lengths[np.argsort(groups, kind="stable")], ends)))


def fit_chain(
    data: PathLike | pd.DataFrame | Iterable[object],
    *,
    unit: Hashable = None,
    time: Hashable = None,
    state: Hashable = None,
    kind: str = "probabilities",
    family: str | None = None,
    confidence: float = 0.95,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    table: str | int | None = None,
) -> Fit:
    """Fit a Markov chain or a Markov renewal process to observed paths, by maximum likelihood.

    A row of the data says that a unit entered a state at that time, or was still in it. A unit's last row
    ends its observation. Units are taken to be alike and independent, with each change logged as it happens.

    Parameters
    ----------
    data : path, pandas.DataFrame or list of sequences
        A CSV, TSV or xlsx file, or a table. Or else one sequence for each unit: of states, of (time, state)
        pairs, or a Series of states indexed by time.
    unit, time, state : hashable, optional
        The headings of the columns. Usual ones, such as "id", "date" and "status", are found. Dates count
        in days.
    kind : {"probabilities", "rates", "renewal"}, default "probabilities"
        Whether to fit a `MarkovChain`, in which each row is one step, a `ContinuousChain`, or a
        `MarkovRenewalProcess`. The last two need times.
    family : {"exponential", "gamma", "weibull", "lognormal"}, optional
        For "renewal", the family of every transition's sojourn law. By default each is the best by AIC.
    confidence : float, default 0.95
        The level of the intervals.
    dayfirst : bool, optional
        Whether 01/02/2025 is the first of February. It is needed only if no date shows the order.
    encoding : str, optional
        The file's encoding, which is detected by default.
    table : str or int, optional
        The sheet of a workbook, by name or by number from 1.

    Returns
    -------
    Fit
        The fitted `chain`, with counts, intervals and a test of the Markov property.

    Raises
    ------
    InputError
        If an argument is invalid, the data cannot be read or are ambiguous, or no unit is seen to move.
    ConvergenceError
        If the likelihood of a state's sojourn laws has no maximum.

    References
    ----------
    T. W. Anderson and L. A. Goodman (1957). Statistical inference about Markov chains. Annals of
    Mathematical Statistics 28, 89-110.

    Examples
    --------
    >>> import mrp
    >>> mrp.fit_chain([list("aab" * 10 + "a")]).chain.P.toarray().tolist()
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
