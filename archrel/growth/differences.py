"""Derivatives by central finite differences, for SciPy's optimizers and for standard errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats

Objective = Callable[[Floats], Floats]  # takes one point in each row, and returns one value for each

_STEP = 1e-5  # the cube root of the rounding error, which is best for central differences


@dataclass(frozen=True, eq=False)
class FiniteDifferences:
    """The value and the derivatives of a function at one point.

    All the points of a gradient go to `function` in one call, which on short data costs little more than a
    call for one point. No step goes beyond the bounds `low` and `high`.
    """

    function: Objective
    low: Floats | float = -math.inf
    high: Floats | float = math.inf
    step: float = _STEP

    def value(self, x: Floats) -> float:
        return float(self.function(x[None])[0])

    def gradient(self, x: Floats) -> Floats:
        steps = self.step * np.eye(len(x))
        ahead, behind = np.minimum(x + steps, self.high), np.maximum(x - steps, self.low)
        values = self.function(np.vstack([ahead, behind]))
        gradient: Floats = (values[: len(x)] - values[len(x) :]) / (ahead - behind).diagonal()
        return gradient

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """The value and the gradient from one call. This gradient is of second order even at a bound.

        A first-order difference at a bound can have the wrong sign on a narrow ridge, which would stop a
        search there. So at a bound both steps go inwards, and a parabola is fitted to the three values.
        """
        step, axes = self.step, np.eye(len(x))
        first = np.where(x + step > self.high, -2 * step, step)
        second = np.where(x - step < self.low, 2 * step, -step)
        values = self.function(x + np.concatenate([0 * axes[:1], first * axes, second * axes]))
        slope1, slope2 = (values[1:] - values[0]).reshape(2, -1) / (first, second)
        return float(values[0]), (second * slope1 - first * slope2) / (second - first)

    def hessian(self, x: Floats) -> Floats:
        """The second derivatives. `x` must lie at least two steps inside the bounds."""
        steps = self.step * np.eye(len(x))
        columns = np.array([self.gradient(x + step) - self.gradient(x - step) for step in steps])
        return np.asarray((columns + columns.T) / (4 * self.step))
