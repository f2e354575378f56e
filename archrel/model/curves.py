"""Intensities that vary in time, and their integrals."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Floats
from archrel.errors import AccuracyError, InputError, quote
from archrel.expressions import Bound
from archrel.model.families import FAMILIES
from archrel.model.forms import LogCurve
from archrel.model.formula_shape import cancels_at_zero, turns, without_cancellation

_TOLERANCE = 1e-11
_MAX_PANELS = 200_000
_FINEST = 1e-11  # the relative width down to which a turn in a formula is closed in on
_FLOOR = 1e-150  # of an interval from 0, the part below this fraction is extrapolated
# Lobatto's rule takes in a panel's ends, so a step close to one cannot hide from it.
_LEGENDRE = np.polynomial.Legendre.basis(11)
_NODES = (np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]]) + 1) / 2
_WEIGHTS = 1 / (11 * 12 * _LEGENDRE(2 * _NODES - 1) ** 2)


def _panels(intensity: Callable[[Floats], Floats], start: Floats, span: Floats) -> Floats:
    """Integrals from `start` to `start * exp(span)`, taken in log time, where powers of t are smooth."""
    t = start[..., None] * np.exp(span[..., None] * _NODES)
    total: Floats = (intensity(t) * t) @ _WEIGHTS * span
    return total


@dataclass(frozen=True)
class GrowthCurve:
    """A member of one of the `FAMILIES`, with all its parameters, the family's fixed ones too."""

    family: str
    parameters: Mapping[str, float]

    def intensity(self, t: ArrayLike) -> Floats:
        return self._value(FAMILIES[self.family].form.density, t, self.parameters["beta"])

    def mean(self, t: ArrayLike) -> Floats:
        return self._value(FAMILIES[self.family].form.mean, t)

    def remaining(self, t: ArrayLike) -> Floats:
        """mean(infinity) - mean(t), found without that subtraction. It may be infinite."""
        return self._value(FAMILIES[self.family].form.remaining, t)

    @property
    def peak(self) -> float:
        """The time past which the intensity does not rise."""
        return FAMILIES[self.family].form.peak(self._shape) / self.parameters["beta"]

    def time_to_reach(self, target: float, age: float) -> float:
        """The time after `age` from which the intensity stays at or under `target`; inf if it never does."""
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
        """The same curve where every time is written `factor` times as large."""
        return GrowthCurve(self.family, {**self.parameters, "beta": self.parameters["beta"] / factor})

    @property
    def _shape(self) -> float:
        return self.parameters.get(FAMILIES[self.family].shape or "", 0.0)

    def _value(self, log_curve: LogCurve, t: ArrayLike, factor: float = 1.0) -> Floats:
        size = math.log(self.parameters.get("alpha", 1.0)) + FAMILIES[self.family].log_size_per_alpha(
            self._shape
        )
        with np.errstate(all="ignore"):
            y = np.log(self.parameters["beta"] * np.asarray(t, dtype=float))
            return np.asarray(factor * np.exp(size + log_curve(y, self._shape)))

    def cumulative(self, start: ArrayLike, width: ArrayLike) -> Floats:
        """The integral over [start, start + width], also where width is a millisecond and start a year."""
        start, width = np.broadcast_arrays(np.asarray(start, dtype=float), np.asarray(width, dtype=float))
        so_far, left = self.mean(start + width), self.remaining(start)
        with np.errstate(invalid="ignore"):
            total = np.where(so_far <= left, so_far - self.mean(start), left - self.remaining(start + width))
        cancelled = (total < 1e-3 * np.minimum(so_far, left)) & (start > 0) & np.isfinite(width)
        spans = np.log1p(width[cancelled] / start[cancelled])
        total[cancelled] = _panels(self.intensity, start[cancelled], spans)
        return total


@dataclass(frozen=True)
class FormulaCurve:
    """An intensity that the user wrote as an expression in t."""

    text: str = field(compare=False)
    bound: Bound

    @cached_property
    def _cancels(self) -> bool:
        return cancels_at_zero(self.bound)

    def intensity(self, t: ArrayLike) -> Floats:
        t = np.asarray(t, dtype=float)
        values = self._values(t)
        if (undefined := np.isnan(values) & (t == 0)).any():  # as 0 / 0 is: take the limit
            values = np.where(undefined, self._values(np.array(_FLOOR)), values)
        bad = ~(values >= 0) | (np.isinf(values) & (t > 0))
        if bad.any():
            raise InputError(
                f"the intensity {quote(self.text)} is {values[bad][0]:g} at t = {t[bad][0]:g}. "
                "Keep it finite and not negative, for instance with max(0, ...)."
            )
        return values

    def cumulative(self, start: ArrayLike, width: ArrayLike) -> Floats:
        """The integral over [start, start + width], for finite widths."""
        start, width = np.broadcast_arrays(np.asarray(start, dtype=float), np.asarray(width, dtype=float))
        totals = [self._integral(a, w) if w else 0.0 for a, w in zip(start.flat, width.flat, strict=True)]
        return np.reshape(totals, start.shape)

    def _values(self, t: Floats) -> Floats:
        values = without_cancellation(self.bound, t) if self._cancels else self.bound({"t": t})
        return np.broadcast_to(values, t.shape)

    def _integral(self, start: float, width: float) -> float:
        head = 0.0
        if start == 0:
            start = max(width * _FLOOR, 1e-300)
            head = self._head(start)
        whole = np.log1p(width / start)
        # Many panels from the outset, most of them where most of the time is, to meet a narrow peak.
        even = np.log1p(np.linspace(0, width / start, 2 + int(255 * min(whole, 1))))
        edges = np.unique(np.concatenate([even, np.arange(0, whole, 0.25)]))
        starts, spans = start * np.exp(edges[:-1]), np.diff(edges)
        coarse, total = _panels(self.intensity, starts, spans), head
        for _ in range(60):
            spans = np.tile(spans / 2, (2, 1))
            starts = np.stack([starts, starts * np.exp(spans[0])])
            t = starts[..., None] * np.exp(spans[..., None] * _NODES)
            values = self.intensity(t) * t
            fine = values @ _WEIGHTS * spans
            sums = fine.sum(axis=0)
            # t itself is rounded, and on a steep flank no refinement can undo that.
            allowed = 4e-16 * np.abs(values[0, :, 0] - values[1, :, -1])
            allowed += _TOLERANCE * np.maximum(sums, (total + sums.sum()) / 1000)
            rough = np.abs(sums - coarse) > allowed
            rough |= turns(self.bound, np.hstack(t)) & (spans[0] > _FINEST)
            total += sums[~rough].sum()
            # Where ever more panels disagree a little, that is rounding noise, which averages out.
            noise = np.linalg.norm((sums - coarse)[rough]) if rough.sum() > _MAX_PANELS / 10 else np.inf
            if not rough.any() or noise < 10 * _TOLERANCE * (total + sums[rough].sum()):
                return float(total + sums[rough].sum())
            starts, spans, coarse = starts[:, rough].ravel(), spans[:, rough].ravel(), fine[:, rough].ravel()
            if len(starts) > _MAX_PANELS:
                break
        raise AccuracyError(
            f"the integral of the intensity {quote(self.text)} does not settle near t = {starts[0]:g}. "
            "Look for a pole there, a difference of nearly equal terms, or very many steps."
        )

    def _head(self, end: float) -> float:
        """The integral from 0 to a tiny `end`, over which the intensity is a power of t."""
        near, far = self.intensity([end, end * np.exp(10)])
        if near == 0 or far == 0:
            return 0.0
        exponent = 1 + np.log(far / near) / 10
        if exponent < 1e-4:
            raise InputError(
                f"the intensity {quote(self.text)} has no finite integral from t = 0. Give it an 'age' above 0."
            )
        return float(near * end / exponent)
