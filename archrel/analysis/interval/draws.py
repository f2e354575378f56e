"""Random draws of the uncertain inputs, for the lower or the upper limit of a confidence interval.

There are three kinds of input: a part, which is any failure probability that was observed as failures in
trials; a row of transition counts; and a growth curve that was fitted to failure data.

A prior on each of many parts would add a pseudo-count of failures to each, and their sum would swamp the
data. So the counts are used as they were observed, with no prior weight, and each limit adds one observation
where it moves the result most. For a sum of rare failures this gives the gamma interval of Fay and Feuer, and
for a single part the exact interval of Clopper and Pearson.

Where parts are redundant, one failure alone does no harm. The lower limit on reliability then adds a failure
to each part of a minimal cut set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from archrel.analysis.interval.evidence import InputValues, ModelEvidence
from archrel.analysis.interval.slopes import Slopes, slopes
from archrel.arrays import Floats, Ints
from archrel.model.laws import Intensity
from archrel.solve.averaging.rates import window_lengths

# A result describes its prior in these words. They call a limit an "end" and a transition a "step".
PRIOR = (
    "Counts carry no prior weight: a failure probability follows Beta(failures, successes) and a row of "
    "transitions Dirichlet(counts). For the low end one failure and one step are added, each where it "
    "harms most; for the high end one step is added where it helps most, and one success to every part "
    "(of those that never succeeded, to the one where it helps most)."
)
CUT_SET_PRIOR = "Where a retry, a fallback or handling guards that part, each guard gets one failure too."
_TINY = 1e-300  # added to each gamma variate, so that underflow cannot make a ratio of them 0/0
# The search for a cut set gives each part at least this many failures. With none, the failure probability of
# a redundant group would be a product of zeros, and all its slopes would be 0.
_MIN_FAILURES = 1e-3
# A slope counts as having risen only if it grows by more than this factor. Less is put down to rounding.
_MIN_RISE = 1.01
_MAX_CUT_SET = 8  # the most parts in a cut set


class CurvePool:
    """For each fitted module, `size` growth curves that are drawn from the posterior of its fit."""

    def __init__(self, evidence: ModelEvidence, size: int, seed: int) -> None:
        self._evidence, self._seed, self.size = evidence, seed, size
        self._curves = [law.evidence.draw(size, self._rng(n)) for n, law in enumerate(evidence.estimate.fits)]

    def law(self, fit: int, draw: int) -> Intensity:
        """Return the law of fit number `fit`, with its curve number `draw` in place of the estimate."""
        return replace(self._evidence.estimate.fits[fit], curve=self._curves[fit][draw])

    def mean_intensities(self, time: float | None) -> Floats:
        """Return the mean intensity of each curve, with a row for each fit and a column for each curve.

        The mean is over `time` in service or, if that is None, over the module's time in one run.
        """
        evidence, means = self._evidence, np.zeros((len(self._curves), self.size))
        durations = [window_lengths(evidence.model, evidence.sharing(m), time).max() for m in evidence.fitted]
        for fit, (law, duration) in enumerate(zip(evidence.estimate.fits, durations, strict=True)):
            if duration > 0:
                total = law.evidence.draw_cumulative(self.size, self._rng(fit), law.age, law.frozen, duration)
                means[fit] = total / duration
        return means

    def _rng(self, fit: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 1, fit])


@dataclass(frozen=True, eq=False)
class DrawBlock:
    """A block of draws. Each array has a row for each draw, and a column for each quantity that varies.

    The first three arrays hold gamma variates. Divided by their sum, a part's `failures` and `successes`
    follow a beta distribution, and the `counts` of a row of transitions follow a Dirichlet distribution.
    """

    failures: Floats
    successes: Floats
    counts: Floats
    curves: Ints  # for each fit, the index of a curve in the `CurvePool`


@dataclass(frozen=True, eq=False)
class LimitDistribution:
    """The distribution of the inputs from which one limit of an interval is found.

    It is that of the observed counts, plus the observations that this limit adds.
    """

    evidence: ModelEvidence
    pool: CurvePool
    means: Floats  # the pool's `mean_intensities` over `time`
    time: float | None  # the time in service, or None for one run
    slopes: Slopes
    pessimistic: bool  # true for the lower limit on reliability, false for the upper
    shapes: InputValues  # the shape of each gamma variate. `draw` adds the extra failures to these.
    extra_failures: tuple[int, ...]  # the indices of the parts that get one more failure
    sole_input: int | None = None  # the only input that varies, or None if they all do

    @classmethod
    def of(
        cls,
        evidence: ModelEvidence,
        pool: CurvePool,
        means: Floats,
        time: float | None,
        pessimistic: bool,
        *,
        handled: bool = False,
    ) -> LimitDistribution:
        """Choose where this limit adds its observations.

        With `handled`, every call whose handling is unknown is taken as handled.
        """
        estimate = replace(evidence.estimate, handled=handled)
        # The slopes are taken with half an observation shared among a row's unseen transitions, and with at
        # least half a success for each part. Otherwise the inputs that a run reaches only by way of those
        # would have a slope of 0.
        unseen = estimate.counts < 1e-9
        counts = np.where(
            unseen, 0.5 / np.bincount(evidence.row_of, unseen)[evidence.row_of].clip(1), estimate.counts
        )
        smoothed = replace(estimate, successes=np.maximum(estimate.successes, 0.5), counts=counts)
        gradient, extra_failures = slopes(evidence, smoothed, time), tuple[int, ...]()
        if pessimistic and len(evidence.parts):
            harms = _harms(estimate, gradient)
            cut_set = _cut_set(evidence, estimate, smoothed, time) if evidence.model.has_calls else []
            most_harmful = [int(np.argmax(harms))] if harms.max() > 0 or not cut_set else []
            extra_failures = tuple(dict.fromkeys(most_harmful + cut_set))
            gradient = slopes(
                evidence, replace(smoothed, failures=_one_more(estimate.failures, *extra_failures)), time
            )
        limit = cls(evidence, pool, means, time, gradient, pessimistic, estimate, extra_failures)
        return limit._with_added_counts(np.arange(len(estimate.counts)))

    @property
    def dimension(self) -> int:
        """The number of parts, transitions and fits that vary in a draw."""
        return sum(map(len, self.varying))

    def for_input(self, number: int) -> LimitDistribution:
        """Return the distribution for the same limit, with every input but this one fixed at its estimate."""
        parts = len(self.evidence.parts)
        extra_failures = (number,) if self.pessimistic and number < parts else ()
        limit = replace(self, sole_input=number, extra_failures=extra_failures)
        return limit._with_added_counts(np.flatnonzero(self.evidence.row_of == number - parts))

    def _with_added_counts(self, candidates: Ints) -> LimitDistribution:
        """Return this distribution with its added successes, and one more count for one of `candidates`.

        The candidates are indices of counted transitions. The count goes to the one that moves the limit
        most.
        """
        estimate, row_of = self.evidence.estimate, self.evidence.row_of
        counts = estimate.counts
        if len(candidates):
            effect = (self.slopes.transitions / (np.bincount(row_of, counts)[row_of] + 1))[candidates]
            counts = _one_more(counts, int(candidates[np.argmax(effect if self.pessimistic else -effect)]))
        added = np.full(len(estimate.successes), not self.pessimistic)
        if self.sole_input is None and (no_success := added & (estimate.successes == 0)).any():
            # Many calls can have a failure that no caller was seen to survive, and a success for each of them
            # would swamp the data too. So only the one where it helps most gets one.
            added[no_success] = False
            added[np.argmax(np.where(no_success, self.slopes.parts / (estimate.failures + 1), -np.inf))] = (
                True
            )
        successes = estimate.successes + added
        return replace(self, shapes=replace(self.shapes, successes=successes, counts=counts))

    def draw(self, seed: int, block: int, size: int, blocks: int) -> DrawBlock:
        """Draw block number `block` out of `blocks`, each of which holds `size` draws."""
        rng, shapes = np.random.default_rng([seed, 0, block]), self.shapes
        parts, transitions, fits = self.varying

        def gamma(shape: Floats) -> Floats:
            drawn, positive = np.zeros((size, len(shape))), shape > 0
            drawn[:, positive] = rng.standard_gamma(shape[positive], (size, int(positive.sum()))) + _TINY
            return drawn

        failures, counts = gamma(shapes.failures[parts]), gamma(shapes.counts[transitions])
        if self.extra_failures:
            # One more failure adds an exponential variate to a gamma variate. The first is stratified over
            # the draws of all blocks, because it alone sets the limit if no failure was observed.
            uniform = (np.arange(size) * blocks + block + 0.5) / (size * blocks)
            first, *others = np.searchsorted(parts, self.extra_failures)
            failures[:, first] -= np.log(uniform)
            failures[:, others] += rng.standard_exponential((size, len(others)))
        successes = gamma(shapes.successes[parts])
        return DrawBlock(failures, successes, counts, rng.integers(self.pool.size, size=(size, len(fits))))

    def values(self, block: DrawBlock, draw: int) -> InputValues:
        """Return the value of every input in one draw. Those that do not vary keep their estimates."""
        parts, transitions, fits = self.varying
        estimate = self.evidence.estimate
        failures, successes, counts = (
            estimate.failures.copy(),
            estimate.successes.copy(),
            estimate.counts.copy(),
        )
        failures[parts], successes[parts] = block.failures[draw], block.successes[draw]
        counts[transitions] = block.counts[draw]
        laws = list(estimate.fits)
        for fit, curve in zip(fits.tolist(), block.curves[draw].tolist(), strict=True):
            laws[fit] = self.pool.law(fit, curve)
        return InputValues(failures, successes, counts, tuple(laws), self.shapes.handled)

    def spreads(self) -> Floats:
        """Return the standard deviation that each input causes in the scaled odds of failure, to first order.

        Each part and each row is given added observations, so that a count of 0 does not look certain.
        """
        estimate, row_of = self.evidence.estimate, self.evidence.row_of
        total = estimate.failures + estimate.successes + 2
        parts = (
            self.slopes.parts * np.sqrt((estimate.failures + 1) * ((estimate.successes + 1) / total)) / total
        )
        squares, totals = self.slopes.transitions**2, np.bincount(row_of, estimate.counts)
        largest = np.zeros(len(totals))
        np.maximum.at(largest, row_of, squares)
        rows = np.sqrt(np.bincount(row_of, squares * estimate.counts) + largest) / (totals + 1)
        # The central 95% of a normal distribution spans about four standard deviations.
        low, high = np.quantile(self.means, [0.025, 0.975], axis=1)
        return np.asarray(np.abs(np.concatenate([parts, rows, self.slopes.fits * (high - low) / 4])))

    @cached_property
    def varying(self) -> tuple[Ints, Ints, Ints]:
        """The indices of the parts, the counted transitions and the fits that vary from draw to draw."""
        evidence = self.evidence
        parts, rows = len(evidence.parts), len(evidence.rows)
        chosen = np.full(len(evidence), self.sole_input is None)
        if self.sole_input is not None:
            chosen[self.sole_input] = True
        chosen[:parts] &= self.shapes.failures > 0  # a part without failures stays at probability 0
        chosen[list(self.extra_failures)] = True
        return (
            np.flatnonzero(chosen[:parts]),
            np.flatnonzero(chosen[parts + evidence.row_of]),
            np.flatnonzero(chosen[parts + rows :]),
        )


def _one_more(counts: Floats, *indices: int) -> Floats:
    """Return the counts with 1 added at each of `indices`."""
    return np.asarray(counts + np.isin(np.arange(len(counts)), indices))


def _harms(estimate: InputValues, gradient: Slopes) -> Floats:
    """Return how much one more failure of each part raises the scaled odds of failure, to first order."""
    visits = estimate.failures + estimate.successes
    return np.asarray(gradient.parts * estimate.successes / visits / (visits + 1))


def _cut_set(
    evidence: ModelEvidence, estimate: InputValues, smoothed: InputValues, time: float | None
) -> list[int]:
    """Return the indices of the parts that do most harm by failing together.

    The list is empty if the most harmful part does its harm with a single failure.

    The search is greedy. It starts from the part that matters most once every part has one more failure.
    Another part joins if failures of the chosen parts raise its slope by more than they raise their own
    slopes. That holds for a part in parallel with them, and not for one in series. `smoothed` gives the
    successes and the transition counts at which the slopes are taken.
    """

    def harms(failures: Floats) -> Floats:
        gradient = slopes(evidence, replace(smoothed, failures=failures), time)
        return _harms(estimate, gradient) * gradient.scale

    nonzero_failures = np.maximum(estimate.failures, _MIN_FAILURES)
    chosen, before = [int(np.argmax(harms(estimate.failures + 1)))], harms(nonzero_failures)
    while True:
        after = harms(_one_more(nonzero_failures, *chosen))
        rise = np.where(after > _MIN_RISE * before, after - before, 0.0)
        if not rise.max() > _MIN_RISE * rise[chosen].max() or len(chosen) == _MAX_CUT_SET:
            return chosen if rise.any() or len(chosen) > 1 else []
        chosen.append(int(np.argmax(rise)))
