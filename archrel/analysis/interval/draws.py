"""Random values of the uncertain inputs, for one end of an interval.

A prior on each of many parts adds a pseudo-count of failures to each, and these pile up. So counts are drawn
as they were observed, with no prior weight, and each end of the interval adds one observation where
it moves the result most. For a sum of rare failures this is the gamma interval of Fay and Feuer, and
for a single part the exact interval of Clopper and Pearson.

Where parts stand in for each other, one failure alone does no harm, so the low end adds one to each part of
a minimal cut set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from archrel.analysis.interval.evidence import Evidence, Values
from archrel.analysis.interval.slopes import Slopes, slopes
from archrel.arrays import Floats, Ints
from archrel.model.laws import Intensity
from archrel.solve.averaging.rates import (
    window_lengths,
)

PRIOR = (
    "Counts carry no prior weight: a failure probability follows Beta(failures, successes) and a row of "
    "transitions Dirichlet(counts). For the low end one failure and one step are added, each where it "
    "harms most; for the high end one step is added where it helps most, and one success to every part "
    "(of those that never succeeded, to the one where it helps most)."
)
CUT_SET_PRIOR = "Where a retry, a fallback or handling guards that part, each guard gets one failure too."
_TINY = 1e-300
_FAINT = 1e-3  # failures that stand in for none, so that a product of several parts still has a slope
_RISE = 1.01  # a slope that grows by less than this factor has only moved by rounding
_LARGEST_CUT_SET = 8


class Pool:
    """For each fitted module, `size` laws drawn from its fit."""

    def __init__(self, evidence: Evidence, size: int, seed: int) -> None:
        self._evidence, self._seed, self.size = evidence, seed, size
        self._curves = [law.evidence.draw(size, self._rng(n)) for n, law in enumerate(evidence.estimate.fits)]

    def law(self, fit: int, draw: int) -> Intensity:
        return replace(self._evidence.estimate.fits[fit], curve=self._curves[fit][draw])

    def mean_intensities(self, time: float | None) -> Floats:
        """Fits by draws, over one run or over `time`."""
        evidence, means = self._evidence, np.zeros((len(self._curves), self.size))
        widths = [window_lengths(evidence.model, evidence.sharing(m), time).max() for m in evidence.fitted]
        for fit, (law, width) in enumerate(zip(evidence.estimate.fits, widths, strict=True)):
            if width > 0:
                total = law.evidence.draw_cumulative(self.size, self._rng(fit), law.age, law.frozen, width)
                means[fit] = total / width
        return means

    def _rng(self, fit: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 1, fit])


@dataclass(frozen=True, eq=False)
class Block:
    """Draws by inputs."""

    failures: Floats
    successes: Floats
    counts: Floats
    curves: Ints


@dataclass(frozen=True, eq=False)
class End:
    """The distribution behind one end of an interval: gamma shapes, and where failures are added."""

    evidence: Evidence
    pool: Pool
    means: Floats
    time: float | None  # in service, or None for one run
    slopes: Slopes
    pessimistic: bool
    shapes: Values
    charged: tuple[int, ...]  # the parts that get one more failure
    only: int | None = None  # the one input that varies, if not all do

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        pool: Pool,
        means: Floats,
        time: float | None,
        pessimistic: bool,
        *,
        handled: bool = False,
    ) -> End:
        seen = replace(evidence.estimate, handled=handled)
        # Half an observation for what was never seen, so that what lies behind it has a slope too.
        unseen = seen.counts < 1e-9
        counts = np.where(
            unseen, 0.5 / np.bincount(evidence.row_of, unseen)[evidence.row_of].clip(1), seen.counts
        )
        base = replace(seen, successes=np.maximum(seen.successes, 0.5), counts=counts)
        found, charged = slopes(evidence, base, time), tuple[int, ...]()
        if pessimistic and len(evidence.parts):
            gains = _gains(seen, found)
            cut_set = _cut_set(evidence, seen, base, time) if evidence.model.has_calls else []
            alone = [int(np.argmax(gains))] if gains.max() > 0 or not cut_set else []
            charged = tuple(dict.fromkeys(alone + cut_set))
            found = slopes(evidence, replace(base, failures=_one_more(seen.failures, *charged)), time)
        end = cls(evidence, pool, means, time, found, pessimistic, seen, charged)
        return end._shaped(np.arange(len(seen.counts)))

    @property
    def width(self) -> int:
        """How many values a draw holds."""
        return sum(map(len, self.varying))

    def alone(self, number: int) -> End:
        """The same end with every input but this one held at its estimate."""
        parts = len(self.evidence.parts)
        charged = (number,) if self.pessimistic and number < parts else ()
        end = replace(self, only=number, charged=charged)
        return end._shaped(np.flatnonzero(self.evidence.row_of == number - parts))

    def _shaped(self, steps: Ints) -> End:
        """With the added success, and the added step chosen among `steps`."""
        seen, row_of = self.evidence.estimate, self.evidence.row_of
        counts = seen.counts
        if len(steps):
            effect = (self.slopes.steps / (np.bincount(row_of, counts)[row_of] + 1))[steps]
            counts = _one_more(counts, int(steps[np.argmax(effect if self.pessimistic else -effect)]))
        added = np.full(len(seen.successes), not self.pessimistic)
        if self.only is None and (never := added & (seen.successes == 0)).any():
            # Successes would pile up too, on the many calls whose failure no caller was seen to survive.
            added[never] = False
            added[np.argmax(np.where(never, self.slopes.parts / (seen.failures + 1), -np.inf))] = True
        successes = seen.successes + added
        return replace(self, shapes=replace(self.shapes, successes=successes, counts=counts))

    def draw(self, seed: int, block: int, size: int, blocks: int) -> Block:
        """Block number `block` of `blocks`, with columns only for the inputs that vary."""
        rng, shapes = np.random.default_rng([seed, 0, block]), self.shapes
        parts, steps, fits = self.varying

        def gamma(shape: Floats) -> Floats:
            drawn, live = np.zeros((size, len(shape))), shape > 0
            drawn[:, live] = rng.standard_gamma(shape[live], (size, int(live.sum()))) + _TINY
            return drawn

        failures, counts = gamma(shapes.failures[parts]), gamma(shapes.counts[steps])
        if self.charged:
            # Stratified over all the draws: with no failure seen, it alone sets the interval.
            spread = (np.arange(size) * blocks + block + 0.5) / (size * blocks)
            first, *others = np.searchsorted(parts, self.charged)
            failures[:, first] -= np.log(spread)
            failures[:, others] += rng.standard_exponential((size, len(others)))
        successes = gamma(shapes.successes[parts])
        return Block(failures, successes, counts, rng.integers(self.pool.size, size=(size, len(fits))))

    def values(self, block: Block, draw: int) -> Values:
        parts, steps, fits = self.varying
        seen = self.evidence.estimate
        failures, successes, counts = seen.failures.copy(), seen.successes.copy(), seen.counts.copy()
        failures[parts], successes[parts] = block.failures[draw], block.successes[draw]
        counts[steps] = block.counts[draw]
        laws = list(seen.fits)
        for fit, curve in zip(fits.tolist(), block.curves[draw].tolist(), strict=True):
            laws[fit] = self.pool.law(fit, curve)
        return Values(failures, successes, counts, tuple(laws), self.shapes.handled)

    def spreads(self) -> Floats:
        """To first order, each input's standard deviation in the score, given its own added observation."""
        seen, row_of = self.evidence.estimate, self.evidence.row_of
        total = seen.failures + seen.successes + 2
        parts = self.slopes.parts * np.sqrt((seen.failures + 1) * ((seen.successes + 1) / total)) / total
        squares, totals = self.slopes.steps**2, np.bincount(row_of, seen.counts)
        largest = np.zeros(len(totals))
        np.maximum.at(largest, row_of, squares)
        rows = np.sqrt(np.bincount(row_of, squares * seen.counts) + largest) / (totals + 1)
        low, high = np.quantile(self.means, [0.025, 0.975], axis=1)
        return np.asarray(np.abs(np.concatenate([parts, rows, self.slopes.fits * (high - low) / 4])))

    @cached_property
    def varying(self) -> tuple[Ints, Ints, Ints]:
        """The parts, counted steps and fits that are drawn."""
        evidence = self.evidence
        parts, rows = len(evidence.parts), len(evidence.rows)
        chosen = np.full(len(evidence), self.only is None)
        if self.only is not None:
            chosen[self.only] = True
        chosen[:parts] &= self.shapes.failures > 0  # the others stay at 0
        chosen[list(self.charged)] = True
        return (
            np.flatnonzero(chosen[:parts]),
            np.flatnonzero(chosen[parts + evidence.row_of]),
            np.flatnonzero(chosen[parts + rows :]),
        )


def _one_more(counts: Floats, *places: int) -> Floats:
    return np.asarray(counts + np.isin(np.arange(len(counts)), places))


def _gains(seen: Values, found: Slopes) -> Floats:
    """To first order, the harm of one more failure of each part."""
    visits = seen.failures + seen.successes
    return np.asarray(found.parts * seen.successes / visits / (visits + 1))


def _cut_set(evidence: Evidence, seen: Values, base: Values, time: float | None) -> list[int]:
    """Parts that do most harm by failing together; none if the most harmful one does its harm in a single failure.

    It starts from the part that matters most once every part has failed. A part joins if those failures raise
    its slope more than they raise their own, as they do for a part in parallel and not for one in series.
    """

    def gains(failures: Floats) -> Floats:
        found = slopes(evidence, replace(base, failures=failures), time)
        return _gains(seen, found) * found.scale

    faint = np.maximum(seen.failures, _FAINT)
    chosen, before = [int(np.argmax(gains(seen.failures + 1)))], gains(faint)
    while True:
        after = gains(_one_more(faint, *chosen))
        rise = np.where(after > _RISE * before, after - before, 0.0)
        if not rise.max() > _RISE * rise[chosen].max() or len(chosen) == _LARGEST_CUT_SET:
            return chosen if rise.any() or len(chosen) > 1 else []
        chosen.append(int(np.argmax(rise)))
