"""Failure laws, and the arrays that hold one for each module."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Bools, Floats
from archrel.model.curves import FormulaCurve, GrowthCurve


@dataclass(frozen=True)
class PerVisit:
    """A chance of failing at each visit or hand-over. Both sides are kept, as either may be tiny."""

    probability: float
    survival: float = field(compare=False)
    failures: float | None = None  # the evidence, where the probability is an observed ratio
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
    """A curve entered at `age`, or held at its value there if `frozen`. Times count from `age`."""

    curve: GrowthCurve | FormulaCurve
    age: float = 0.0
    frozen: bool = False
    evidence: Any = field(default=None, compare=False, repr=False)  # the fit that gave the curve, if any

    def intensity(self, t: ArrayLike) -> Floats:
        return self.curve.intensity(self.age + np.asarray(t, dtype=float) * (not self.frozen))

    def cumulative(self, start: ArrayLike, width: ArrayLike) -> Floats:
        if self.frozen:
            return np.asarray(self.intensity(start) * np.asarray(width, dtype=float))
        return self.curve.cumulative(self.age + np.asarray(start, dtype=float), width)


Law = PerVisit | Rate | Intensity


@dataclass(frozen=True, eq=False)
class Laws:
    """Each module's law. The arrays hold all that is constant; `varying` holds the rest."""

    probability: Floats  # per visit
    survival: Floats
    rate: Floats  # frozen intensities included
    stated: Bools  # False where a module has no law
    written: Mapping[int, Law] = field(default_factory=dict)  # the laws that came as objects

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
        return Laws(probability, survival, rate, stated, {**self.written, **changes})

    @cached_property
    def varying(self) -> dict[int, Intensity]:
        return {m: law for m, law in self.written.items() if isinstance(law, Intensity) and not law.frozen}

    def __getitem__(self, module: int) -> Law | None:
        if module in self.written or not self.stated[module]:
            return self.written.get(module)
        if self.rate[module]:
            return Rate(float(self.rate[module]))
        return PerVisit(float(self.probability[module]), float(self.survival[module]))


def _constants(law: Law) -> tuple[float, float, float]:
    if isinstance(law, PerVisit):
        return law.probability, law.survival, 0.0
    if isinstance(law, Rate):
        return 0.0, 1.0, law.rate
    return 0.0, 1.0, float(law.intensity(0.0)) if law.frozen else 0.0
