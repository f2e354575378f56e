"""Failure laws, and the arrays that hold one for each module."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Bools, Floats, Ints
from archrel.frozen import FrozenDict, freeze
from archrel.markov.periodicity import Periodicity
from archrel.model.curves import GrowthCurve, NumericalCurve


class Chance(NamedTuple):
    """A probability and its complement, each to full relative accuracy."""

    value: float
    complement: float


@dataclass(frozen=True)
class PerVisit:
    """A probability of failing at each visit to a module, or at each transfer of control between two.

    Its complement, `survival`, is stored too, because either may be too small to compute from the other.
    """

    probability: float
    survival: float = field(compare=False)
    failures: float | None = None  # with `visits`, the observed counts, if the probability is their ratio
    visits: float | None = None

    @classmethod
    def failing(cls, probability: float) -> PerVisit:
        return cls(probability, 1 - probability)

    @classmethod
    def observed(cls, failures: float, visits: float) -> PerVisit:
        return cls(failures / visits, (visits - failures) / visits, failures, visits)


@dataclass(frozen=True)
class Rate:
    """A constant intensity, per unit of the module's execution time."""

    rate: float


@dataclass(frozen=True)
class Intensity:
    """A failure intensity that follows `curve` from the time `age` on, or stays at that value if `frozen`.

    The methods count time from `age`.
    """

    curve: GrowthCurve | NumericalCurve
    age: float = 0.0
    frozen: bool = False
    evidence: Any = field(default=None, compare=False, repr=False)  # the fit that gave the curve, if any

    def intensity(self, t: ArrayLike) -> Floats:
        return self.curve.intensity(self.age + np.asarray(t, dtype=float) * (not self.frozen))

    def cumulative(self, start: ArrayLike, width: ArrayLike) -> Floats:
        """Return the integral of the intensity from `start` to `start + width`."""
        if self.frozen:
            return np.asarray(self.intensity(start) * np.asarray(width, dtype=float))
        return self.curve.cumulative(self.age + np.asarray(start, dtype=float), width)

    def breakpoints(self, start: float, end: float) -> Floats:
        """Return the times between `start` and `end` at which the curve may jump, bend or peak sharply."""
        age = self.age
        times = self.curve.breakpoints(age + start, age + end) - age
        return times[(times > start) & (times < end)]

    @property
    def periodicity(self) -> Periodicity | None:
        """When the curve becomes periodic or constant, or None if it is not known to."""
        return self._from_age(self.curve.periodicity)

    @property
    def breakpoint_periodicity(self) -> Periodicity | None:
        """When the curve's breakpoints become periodic or cease, or None if they are not known to."""
        return self._from_age(self.curve.breakpoint_periodicity)

    def _from_age(self, tail: Periodicity | None) -> Periodicity | None:
        return None if tail is None else replace(tail, onset=max(tail.onset - self.age, 0.0))


Law = PerVisit | Rate | Intensity


@dataclass(frozen=True, eq=False)
class Laws:
    """The failure laws of all modules. The arrays hold the constant laws, and `varying` holds the others."""

    probability: Floats  # per visit
    survival: Floats
    rate: Floats  # frozen intensities included
    stated: Bools  # False where a module has no law
    written: Mapping[int, Law] = field(default_factory=dict)  # the laws that were given as `Law` objects

    def __post_init__(self) -> None:
        freeze(self.probability, self.survival, self.rate, self.stated)

    @classmethod
    def of(cls, laws: Iterable[Law | None]) -> Laws:
        listed = list(laws)
        size = len(listed)
        blank = cls(np.zeros(size), np.ones(size), np.zeros(size), np.zeros(size, dtype=bool))
        return blank.replace({module: law for module, law in enumerate(listed) if law is not None})

    def replace(self, changes: Mapping[int, Law]) -> Laws:
        probability, survival, rate = self.probability.copy(), self.survival.copy(), self.rate.copy()
        stated, modules = self.stated.copy(), list(changes)
        if changes:
            probability[modules], survival[modules], rate[modules] = np.transpose(
                [_constants(law) for law in changes.values()]
            )
            stated[modules] = True
        return Laws(probability, survival, rate, stated, FrozenDict({**self.written, **changes}))

    @cached_property
    def varying(self) -> dict[int, Intensity]:
        return {m: law for m, law in self.written.items() if isinstance(law, Intensity) and not law.frozen}

    @property
    def by_time(self) -> Bools:
        """The modules that fail by execution time, and so need the time of a visit."""
        by_time = self.rate > 0
        by_time[list(self.varying)] = True
        return by_time

    def chances(self, modules: Ints, time: Floats | float) -> tuple[Floats, Floats]:
        """Return the probabilities that a visit of length `time` to each module fails and succeeds.

        Time-varying laws are left out.
        """
        failure, survival = self.probability[modules], self.survival[modules]
        if self.rate.any():
            rate = self.rate[modules]
            with np.errstate(over="ignore", invalid="ignore"):
                exposure = np.where(rate > 0, rate * time, 0.0)
            failure, survival = failure - survival * np.expm1(-exposure), survival * np.exp(-exposure)
        return failure, survival

    def hazards(self, visits: Floats, time: Floats) -> Floats:
        """Return each module's cumulative hazard, -log(reliability), over `visits` of total `time`."""
        hazards = repeated_hazard(visits, self.probability, self.survival)
        with np.errstate(over="ignore", invalid="ignore"):
            hazards += np.where(self.rate > 0, self.rate * time, 0.0)
        for module, law in self.varying.items():
            hazards[module] += law.cumulative(0.0, time[module])
        return hazards

    def expected_failures(self, visits: Floats, time: Floats) -> Floats:
        """Return each module's expected failures in `visits` of total `time`, by constant laws only."""
        return visits * self.probability + time * self.rate

    def with_chances(self, failure: Floats, survival: Floats) -> Laws:
        """Return these laws with other probabilities per visit. Rates and time-varying laws are kept."""
        return Laws(failure, survival, self.rate, self.stated, self.varying)

    def followed_by(self, failure: Floats, survival: Floats) -> Laws:
        """Return laws in which each visit must also survive a second trial, such as the calls it makes."""
        return self.with_chances(self.probability + self.survival * failure, self.survival * survival)

    def renumbered(self, before: Ints) -> Laws:
        """Return laws in which module i has the law of module `before[i]`, or never fails if that is -1."""
        varying = enumerate(before.tolist()) if self.varying else ()
        return Laws(
            np.append(self.probability, 0.0)[before],
            np.append(self.survival, 1.0)[before],
            np.append(self.rate, 0.0)[before],
            np.ones(len(before), dtype=bool),
            {module: self.varying[number] for module, number in varying if number in self.varying},
        )

    @property
    def counted(self) -> dict[int, PerVisit]:
        """The laws that are observed ratios."""
        return {m: law for m, law in self.written.items() if isinstance(law, PerVisit) and law.visits}

    @property
    def fitted(self) -> dict[int, Intensity]:
        """The laws that were fitted to test data."""
        return {
            m: law
            for m, law in self.written.items()
            if isinstance(law, Intensity) and law.evidence is not None
        }

    def __getitem__(self, module: int) -> Law | None:
        if module in self.written or not self.stated[module]:
            return self.written.get(module)
        if self.rate[module]:
            return Rate(float(self.rate[module]))
        return PerVisit(float(self.probability[module]), float(self.survival[module]))


def _constants(law: Law) -> tuple[float, float, float]:
    """Return the law's entries for the arrays `probability`, `survival` and `rate` of `Laws`."""
    if isinstance(law, PerVisit):
        return law.probability, law.survival, 0.0
    if isinstance(law, Rate):
        return 0.0, 1.0, law.rate
    return 0.0, 1.0, float(law.intensity(0.0)) if law.frozen else 0.0


def cumulative_hazard(probability: Floats, survival: Floats) -> Floats:
    """Return -log(survival), computed from the smaller of the two probabilities, which is more accurate."""
    with np.errstate(divide="ignore"):
        return np.where(probability < 0.5, -np.log1p(-probability), -np.log(survival))


def repeated_hazard(count: Floats, probability: Floats, survival: Floats) -> Floats:
    """Return -log of the probability of surviving `count` independent trials."""
    with np.errstate(invalid="ignore"):
        return np.where(count > 0, count * cumulative_hazard(probability, survival), 0.0)
