"""Failure intensities that vary in time (NHPP growth curves and formulas), and their integrals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Bools, Floats
from archrel.errors import AccuracyError, InputError, quote
from archrel.expressions import BoundExpression
from archrel.markov.periodicity import Periodicity
from archrel.model import formula_period
from archrel.model.families import FAMILIES
from archrel.model.forms import LogCurve
from archrel.model.formula_quadrature import NoConvergence, integrate, lobatto
from archrel.model.formula_range import evaluate, in_extended_range
from archrel.model.formula_shape import breakpoints, cancels_at_zero, turns, without_cancellation

# Quadrature in log time cannot start at 0. So the first part of an interval from 0, up to this fraction of
# it, is integrated as a power of t.
_FLOOR = 1e-150
_FADED = 1e-30  # a growth curve counts as ended once fewer failures than this are still expected


@dataclass(frozen=True)
class GrowthCurve:
    """A reliability growth curve from one of the `FAMILIES`.

    `parameters` holds all its parameters, including those that the family fixes.
    """

    family: str
    parameters: Mapping[str, float]

    def intensity(self, t: ArrayLike) -> Floats:
        return self._value(FAMILIES[self.family].form.density, t, self.parameters["beta"])

    def mean(self, t: ArrayLike) -> Floats:
        """The expected number of failures by time t."""
        return self._value(FAMILIES[self.family].form.mean, t)

    def remaining(self, t: ArrayLike) -> Floats:
        """The failures expected after t, which may be infinite.

        This is mean(infinity) - mean(t), but it is computed without that subtraction.
        """
        return self._value(FAMILIES[self.family].form.remaining, t)

    @property
    def peak(self) -> float:
        """The time past which the intensity does not rise."""
        return FAMILIES[self.family].form.peak(self._shape) / self.parameters["beta"]

    @cached_property
    def periodicity(self) -> Periodicity | None:
        """A curve whose faults run out counts as the constant 0 from then on. None if that takes too long."""
        times = 2.0 ** np.arange(-4, 40, 0.25) / self.parameters["beta"]
        faded = times[self.remaining(times) < _FADED * min(1.0, float(self.remaining(0.0)))]
        return Periodicity(float(faded[0]), vanishes=True) if len(faded) else None

    @property
    def breakpoint_periodicity(self) -> Periodicity | None:
        """The curve has no breakpoints, and past its peak it only drifts slowly."""
        return Periodicity(self.peak if math.isfinite(self.peak) else 0.0)

    def breakpoints(self, start: float, end: float) -> Floats:
        return np.zeros(0)

    def time_to_reach(self, target: float, age: float) -> float:
        """How long after `age` the intensity comes to stay at or under `target`, or inf if it never does."""
        low = max(age, self.peak)
        if math.isfinite(low) and self.intensity(low) <= target:
            return 0.0
        high = max(low, 1 / self.parameters["beta"])
        while high < 1e300 and self.intensity(high) > target:
            low, high = high, high * 16
        if high >= 1e300 or target <= 0:
            return math.inf
        while high - low > 1e-15 * high > 1e-300:
            times = np.linspace(low, high, 257)
            above = np.count_nonzero(self.intensity(times[1:-1]) > target)
            low, high = float(times[above]), float(times[above + 1])
        return high - age

    def rescaled(self, factor: float) -> GrowthCurve:
        """The same curve in another unit of time, in which every time is `factor` times as large."""
        return GrowthCurve(self.family, {**self.parameters, "beta": self.parameters["beta"] / factor})

    @property
    def _shape(self) -> float:
        return self.parameters.get(FAMILIES[self.family].shape or "", 0.0)

    def _value(self, log_curve: LogCurve, t: ArrayLike, factor: float = 1.0) -> Floats:
        """Evaluate one of the family's logarithmic curves at t, and multiply the result by `factor`."""
        size = math.log(self.parameters.get("alpha", 1.0)) + FAMILIES[self.family].log_size_per_alpha(
            self._shape
        )
        with np.errstate(all="ignore"):
            y = np.log(self.parameters["beta"] * np.asarray(t, dtype=float))
            return np.asarray(factor * np.exp(size + log_curve(y, self._shape)))

    def cumulative(self, start: ArrayLike, width: ArrayLike) -> Floats:
        """The integral over [start, start + width], accurate even for a millisecond after a year."""
        start, width = np.broadcast_arrays(np.asarray(start, dtype=float), np.asarray(width, dtype=float))
        so_far, left = self.mean(start + width), self.remaining(start)
        with np.errstate(invalid="ignore"):
            total = np.where(so_far <= left, so_far - self.mean(start), left - self.remaining(start + width))
        # Where that difference has lost digits, integrate the intensity directly.
        cancelled = (total < 1e-3 * np.minimum(so_far, left)) & (start > 0) & np.isfinite(width)
        if cancelled.any():
            spans = np.log1p(width[cancelled] / start[cancelled])
            total[cancelled] = lobatto(self.intensity, start[cancelled], spans)
        return total


class NumericalCurve(ABC):
    """An intensity that is integrated by adaptive quadrature."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The words that identify this curve after "the intensity" in a message."""

    @property
    @abstractmethod
    def periodicity(self) -> Periodicity | None:
        """How the intensity repeats in the long run, or None if it is not known to."""

    @property
    @abstractmethod
    def breakpoint_periodicity(self) -> Periodicity | None:
        """How the breakpoints repeat, or None if they are not known to. The level may still drift."""

    @abstractmethod
    def breakpoints(self, start: float, end: float) -> Floats:
        """The times between `start` and `end` at which the intensity may have a jump, a kink or a peak."""

    @abstractmethod
    def intensity(self, t: ArrayLike) -> Floats: ...

    @abstractmethod
    def turns(self, t: Floats) -> Bools:
        """Mark the rows of the sample times `t` between which a jump or a narrow peak may lie."""

    def cumulative(self, start: ArrayLike, width: ArrayLike) -> Floats:
        """The integral over [start, start + width], for finite widths."""
        start, width = np.broadcast_arrays(np.asarray(start, dtype=float), np.asarray(width, dtype=float))
        periodicity = self.periodicity
        if (
            periodicity is None
            or not periodicity.period
            or not (width > 2 * (period := float(periodicity.period))).any()
        ):
            return self._integrals(start, width)
        before = np.clip(periodicity.onset - start, 0, width)
        counts, rest = np.divmod(width - before, period)
        parts = self._integrals(np.stack([start, start + before]), np.stack([before, rest]))
        return np.asarray(
            parts.sum(axis=0) + counts * self._integrals(np.array(periodicity.onset), np.array(period))
        )

    def _integrals(self, start: Floats, width: Floats) -> Floats:
        if start.size > 1 and not np.ptp(start):
            # Intervals with the same start are integrated piece by piece and summed, because their common
            # beginning is most of the work if they start at 0.
            ends, indices = np.unique(width, return_inverse=True)
            ends = np.append(0, ends)
            parts = self._separate_integrals(start.flat[0] + ends[:-1], np.diff(ends))
            return np.asarray(np.cumsum(parts)[indices].reshape(start.shape))
        return self._separate_integrals(start, width)

    def _separate_integrals(self, start: Floats, width: Floats) -> Floats:
        totals, wide = np.zeros(start.shape), width > 0
        starts, widths = start[wide], width[wide]
        heads = np.zeros(len(starts))
        for index in np.flatnonzero(starts == 0).tolist():
            starts[index] = max(widths[index] * _FLOOR, 1e-300)
            heads[index] = self._head(starts[index])
        try:
            if wide.any():
                totals[wide] = heads + integrate(self.intensity, self.turns, starts, widths)
        except NoConvergence as near:
            raise AccuracyError(
                f"the integral of the intensity {self.label} does not converge near t = {near.args[0]:g}. "
                "Look for a pole there, a difference of nearly equal terms, or very many steps."
            ) from None
        return totals

    def _head(self, end: float) -> float:
        """The integral from 0 to a tiny `end`, taking the intensity there as a power of t."""
        near, far = self.intensity([end, end * np.exp(10)])
        if near == 0 or far == 0:
            return 0.0
        exponent = 1 + np.log(far / near) / 10
        if exponent < 1e-4:
            raise InputError(
                f"the intensity {self.label} has no finite integral from t = 0. Give it an 'age' above 0."
            )
        return float(near * end / exponent)


@dataclass(frozen=True)
class FormulaCurve(NumericalCurve):
    """An intensity that the user wrote as an expression in t."""

    text: str = field(compare=False)
    bound: BoundExpression  # the compiled formula, in which t is the only variable left

    @property
    def label(self) -> str:
        return quote(self.text)

    def turns(self, t: Floats) -> Bools:
        return turns(self.bound, t)

    @cached_property
    def _cancels(self) -> bool:
        return cancels_at_zero(self.bound)

    @cached_property
    def periodicity(self) -> Periodicity | None:
        return formula_period.periodicity(self.bound)

    @cached_property
    def breakpoint_periodicity(self) -> Periodicity | None:
        return formula_period.pattern(self.bound)

    def breakpoints(self, start: float, end: float) -> Floats:
        return breakpoints(self.bound, start, end)

    def intensity(self, t: ArrayLike) -> Floats:
        t = np.asarray(t, dtype=float)
        values = self._values(t)
        if (undefined := np.isnan(values) & (t == 0)).any():  # for 0 / 0 and the like, take the limit
            values = np.where(undefined, self._values(np.array(_FLOOR)), values)
        bad = ~(values >= 0) | (np.isinf(values) & (t > 0))
        if bad.any():
            raise InputError(
                f"the intensity {quote(self.text)} is {values[bad][0]:g} at t = {t[bad][0]:g}. "
                "Keep it finite and not negative, for instance with max(0, ...)."
            )
        return values

    def _values(self, t: Floats) -> Floats:
        """Evaluate the formula, guarding against overflow in its terms and cancellation near t = 0."""
        values, out_of_range = evaluate(self.bound, t)
        if out_of_range.any():
            extended, plain = in_extended_range(self.bound, t[out_of_range]), values[out_of_range]
            values[out_of_range] = extended
            out_of_range[out_of_range.copy()] = ~np.isclose(extended, plain, rtol=1e-9, atol=0)
        return (
            np.where(out_of_range, values, without_cancellation(self.bound, t)) if self._cancels else values
        )
