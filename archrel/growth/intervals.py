"""Profile-likelihood intervals.

The confidence region is the set of curves whose log-likelihood is within chi-squared / 2 of the maximum, and
the interval of a figure (a parameter, a number of faults or the intensity) is its range over that region.
SLSQP finds each end as a constrained optimum, starting from the best of some candidate curves in the region.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from archrel.arrays import Floats
from archrel.growth.differences import FiniteDifferences, Objective
from archrel.growth.estimate import POOLED_INTERVALS, Estimate, covariance_root, grid, maximize
from archrel.growth.likelihood import RATE_AXIS, SHAPE_AXIS, Sample

Interval = tuple[float, float]  # an end is inf where the data sets none, and NaN where it was not found

# Candidates lie at these fractions of the way from the best curve with rate coordinate 0 to the maximum.
_APPROACH = np.geomspace(1e-7, 0.5, 16)
# Candidates also lie on ellipses around the maximum. A radius of 1 is the edge by the normal approximation.
_RADII = np.array([0.25, 0.5, 0.75, 0.95, 1.4, 2.0])


def profile_intervals(fit: Estimate, level: float) -> dict[str, Interval]:
    """Intervals for the fitted parameters, the total and remaining faults, and the present intensity."""
    region = _ConfidenceRegion(fit, NormalDist().inv_cdf((1 + level) / 2))
    keys = [*fit.space.family.parameters, "total_faults", "remaining_faults", "intensity"]
    if SHAPE_AXIS not in fit.space.free:
        keys = [key for key in keys if key != fit.space.family.shape]
    return {key: (region.end(key, -1), region.end(key, 1)) for key in keys}


class _ConfidenceRegion:
    """The confidence region of one fit.

    A curve is a row of three numbers: the rate and shape coordinates of `ParameterSpace`, and the logarithm
    of the failures that it expects by the end divided by the failures seen, which sets its size.

    `drop` is how far the log-likelihood may fall below its maximum. `unbounded` holds the best curve with
    infinitely many faults if that lies in the region, and is otherwise empty.
    """

    def __init__(self, fit: Estimate, normal_quantile: float) -> None:
        self.fit, self.space, self.drop = fit, fit.space, normal_quantile**2 / 2
        self.free = np.append(fit.space.free, 2)
        self.low, self.high = np.append(fit.space.low, -50), np.append(fit.space.high, 50)
        # Very long data is pooled for the candidates, whose only use is to give starting points.
        pooled = Sample.of(fit.data, 10 * POOLED_INTERVALS)
        root = np.zeros((3, 3))
        root[:2, :2], root[2, 2] = covariance_root(fit), 1 / math.sqrt(fit.data.failures)
        self.scale = normal_quantile * np.sqrt((root**2).sum(axis=1))[self.free]
        endless, profile = self._best_unbounded()
        self.unbounded = [endless] if profile > fit.profile - self.drop else []

        angles = np.linspace(0, 2 * math.pi, 16, endpoint=False)
        ring = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ root[:2, :2].T * normal_quantile
        around = fit.point + (_RADII[:, None, None] * ring).reshape(-1, 2)
        # If the region nearly reaches rate 0, the end of an interval lies very far out in that direction.
        towards = endless + _APPROACH[:, None] * (fit.point - endless)
        points = np.vstack([fit.point, around, towards, grid(fit.space).reshape(-1, 2), *self.unbounded])
        points = np.unique(np.clip(points, fit.space.low, fit.space.high), axis=0)
        profiles = fit.space.profile(pooled, points) - fit.space.profile(pooled, fit.point[None])
        inside = profiles > -self.drop
        # Changing a candidate's size uses up the rest of the allowed drop, and takes it to the region's edge.
        spare = np.clip(self.drop + profiles[inside], 1e-30, self.drop) / fit.data.failures
        self.candidates = np.vstack(
            [np.column_stack([points[inside], _size_shift(spare, side)]) for side in (-1, 0, 1)]
        )

    def end(self, key: str, side: int) -> float:
        """The least (side -1) or greatest (side 1) value of a figure."""
        is_shape = key == self.space.family.shape

        def figure(rows: Floats) -> Floats:
            expected = math.log(self.fit.data.failures) + rows[:, 2]
            values = self.space.log_figures(rows[:, :2], expected, self.fit.data.end)[key]
            return side * (np.log1p(values) if key == "psi" else values)

        values = figure(self.candidates)
        if np.isinf(values).all():
            return math.inf
        for point in self.unbounded:
            # A figure that still grows as the rate coordinate goes to 0 has no bound on this side.
            log_shape = point[SHAPE_AXIS] + 1e-3 * (key == "psi")  # psi is 0 at any rate if this is 0
            near, nearer = figure(np.array([[1e-9, log_shape, 0], [0, log_shape, 0]]))
            if nearer > near + 1e-3:
                return math.inf if side > 0 else 0.0
        row = self._extreme(figure, self.candidates[np.argmax(values)], float(np.ptp(values)))
        if row is None:
            return math.nan
        if is_shape and side > 0 and row[SHAPE_AXIS] > self.high[SHAPE_AXIS] - 1e-6:
            return math.inf
        value = side * float(figure(row[None])[0])
        with np.errstate(over="ignore"):
            value = float(np.expm1(value) if key == "psi" else value if is_shape else np.exp(value))
        no_decay = key == "beta" and self.unbounded and value * self.fit.data.end < 1e-8
        return 0.0 if no_decay or (is_shape and abs(value) < 1e-9) else value

    def _best_unbounded(self) -> tuple[Floats, float]:
        """The best curve that never levels off, and its profile log-likelihood."""
        if RATE_AXIS not in self.space.free:
            return self.fit.point, -math.inf
        endless, sample = self.space.within(self.space.high * [0, 1]), self.fit.sample
        starts = grid(endless).reshape(-1, 2)
        return maximize(endless, sample, starts[np.argmax(endless.profile(sample, starts))])

    def _slack(self, rows: Floats) -> Floats:
        """The constraint for SLSQP: 1 at the maximum, 0 on the edge of the region, and negative outside."""
        fall = self.fit.profile - self.space.profile(self.fit.sample, rows[:, :2])
        fall += self.fit.data.failures * (np.expm1(rows[:, 2]) - rows[:, 2])
        return softened_slack(fall / self.drop)

    def _extreme(self, figure: Objective, start: Floats, spread: float) -> Floats | None:
        """The row in the region at which `figure` is greatest, or None if the search fails.

        `spread` is the range of the figure over the candidates, which scales the objective. A search that
        fails is tried again with shorter steps.
        """
        from scipy.optimize import minimize

        spread = spread if 1e-6 < spread < math.inf else 1.0
        for damping in (1.0, 0.2, 0.03):
            scale = self.scale * damping
            if RATE_AXIS in self.free and not self.unbounded:
                scale[0] = min(scale[0], start[RATE_AXIS])
            least, most = ((bound - start)[self.free] / scale for bound in (self.low, self.high))

            def rows(x: Floats, start: Floats = start, scale: Floats = scale) -> Floats:
                moved = np.tile(start, (len(x), 1))
                moved[:, self.free] += x * scale
                return np.clip(moved, self.low, self.high)

            loss = FiniteDifferences(lambda x: -np.clip(figure(rows(x)), -1e100, 1e100) / spread, least, most)
            slack = FiniteDifferences(lambda x: self._slack(rows(x)), least, most)
            result = minimize(
                loss.value,
                np.zeros(len(scale)),
                jac=loss.gradient,
                method="SLSQP",
                bounds=list(zip(least, most, strict=True)),
                constraints={"type": "ineq", "fun": slack.value, "jac": slack.gradient},
                options={"ftol": 1e-8 * damping, "maxiter": 80},
            )
            if slack.value(result.x) > -1e-5 and result.fun <= loss.value(0 * result.x) + 1e-7:
                start = np.array(rows(result.x[None])[0], dtype=float)
                if result.success:
                    return start
        return None


def softened_slack(fall: Floats) -> Floats:
    """A constraint that is 1 at a `fall` of 0, and 0 at a `fall` of 1, which is the whole allowed drop."""
    # The logarithm keeps the constraint from being too steep for SLSQP far outside the region.
    return np.asarray(1 - np.log2(1 + np.clip(fall, -0.5, 1e30)))


def _size_shift(spare: Floats, side: int) -> Floats:
    """The change m in ln size, with the sign of `side`, that costs `spare` of log-likelihood per failure.

    Newton's method solves exp(m) - 1 - m = spare.
    """
    if side == 0:
        return np.zeros_like(spare)
    shift: Floats = np.log1p(spare + np.sqrt(2 * spare)) if side > 0 else -np.sqrt(2 * spare) - spare
    for _ in range(4):
        shift = shift - (np.expm1(shift) - shift - spare) / np.expm1(shift)
    return np.clip(shift, -50, 50)
