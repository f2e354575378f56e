"""Hazard rates that vary in time, and their polynomial approximation within one time step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from archrel.arrays import Floats, Ints
from archrel.markov.periodicity import Periodicity, combined

_DEGREE = 14  # the degree of the polynomial that stands for a hazard within one step
# The sample times are Chebyshev points that include both ends, so that a kink next to an end is seen.
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_INSIDE = 1e-10  # the samples at the ends are moved inwards by this fraction of the step
_AT_NODES = legendre.legvander(_NODES, _DEGREE)
_TO_SERIES = np.linalg.inv(_AT_NODES)


class Hazard(Protocol):
    """A rate of absorption that varies in time. It may be infinite at 0, as long as its integral is not."""

    def intensity(self, t: ArrayLike) -> Floats: ...

    def cumulative(self, start: ArrayLike, width: ArrayLike) -> Floats: ...

    def breakpoints(self, start: float, end: float) -> Floats:
        """The times between `start` and `end` at which the hazard may have a jump or a kink.

        Missing one makes the solvers slower, but not wrong.
        """

    @property
    def periodicity(self) -> Periodicity | None:
        """How the hazard repeats in the long run, or None if it is not known to."""

    @property
    def breakpoint_periodicity(self) -> Periodicity | None:
        """How the breakpoints repeat, or None if they are not known to. The level may still drift."""


@dataclass(frozen=True)
class Hazards:
    """The hazards of a chain, and which one acts in each state."""

    laws: Sequence[Hazard]
    group: Ints  # for each state, the index of its hazard in `laws`, or -1 if it has none

    def breakpoints(self, start: float, end: float) -> Floats:
        return np.unique(np.concatenate([law.breakpoints(start, end) for law in self.laws]))

    @cached_property
    def periodicity(self) -> Periodicity | None:
        return combined(law.periodicity for law in self.laws)

    @cached_property
    def breakpoint_periodicity(self) -> Periodicity | None:
        return combined(law.breakpoint_periodicity for law in self.laws)

    def final_rates(self, onset: float) -> Floats:
        """Each state's final hazard, given that all the hazards are constant from `onset` on."""
        rates = [
            0.0 if law.periodicity and law.periodicity.vanishes else float(law.intensity(16 * onset + 1))
            for law in self.laws
        ]
        return np.asarray(np.array([*rates, 0.0])[self.group])


class StepHazards:
    """The hazards over one time step: each one's exact integral, spread over the step by a polynomial.

    Arrays have one entry for each hazard, and a last entry of 0 for the states whose group is -1. `total`
    holds the integrals. All values are multiplied by `scale`.
    """

    def __init__(self, laws: Sequence[Hazard], start: float, width: float, scale: float) -> None:
        # A step that ends at a jump must not sample the value beyond the jump.
        times = start + width * np.clip((_NODES + 1) / 2, _INSIDE if start else 0, 1 - _INSIDE)
        self.total = scale * np.array([*(float(law.cumulative(start, width)) for law in laws), 0.0])
        samples = np.column_stack([*(law.intensity(times) for law in laws), np.zeros(len(times))])
        samples[:, ~np.isfinite(samples).all(axis=0)] = 0
        series = _TO_SERIES @ (samples * width * scale)
        # An estimate of how much of the integral the polynomial puts at the wrong time. If that is over 1%, a
        # constant is used instead.
        self.timing_error = np.abs(series[0] - self.total) + np.abs(series[-2:]).sum(axis=0) / 2
        flat = self.timing_error > self.total / 100
        series[0], series[1:, flat], self.timing_error[flat] = self.total, 0, self.total[flat]
        self._series = series
        # `low` and `peak` are each hazard's least and greatest value, times the width of the step.
        values = np.maximum(_AT_NODES @ series, 0)
        self.low: Floats = values.min(axis=0)
        self.peak: Floats = values.max(axis=0)

    def parts(self, count: int) -> tuple[Floats, Floats]:
        """Cut the step into `count` equal parts, and return two arrays with a row for each part.

        The first holds the hazards' integrals. The second holds their values at the end of the part, times
        its width.
        """
        integrals, ends = _part_weights(count)
        return integrals @ self._series, np.clip(ends @ self._series, 0, self.peak * (1.1 / count))


@cache
def _part_weights(count: int) -> tuple[Floats, Floats]:
    """The matrices that turn Legendre coefficients into the two results of `StepHazards.parts`."""
    edges = np.linspace(-1, 1, count + 1)
    primitives = legendre.legval(edges, legendre.legint(np.eye(_DEGREE + 1)))
    return np.diff(primitives).T / 2, np.asarray(legendre.legvander(edges[1:], _DEGREE) / count, dtype=float)
