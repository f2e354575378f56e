"""Profile-likelihood intervals.

The interval of a figure is its range over all the curves whose log-likelihood is within chi-squared / 2 of
the maximum. Each end is found as a constrained optimum, from the best of a sample of such curves.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from archrel.arrays import Floats
from archrel.growth.differences import FiniteDifferences, Objective
from archrel.growth.estimate import POOLED, Estimate, covariance_root, grid, maximize
from archrel.growth.likelihood import RATE_AXIS, SHAPE_AXIS, Sample

Interval = tuple[float, float]  # an end is inf where the data sets none, and NaN where it was not found

_APPROACH = np.geomspace(1e-7, 0.5, 16)
_RADII = np.array([0.25, 0.5, 0.75, 0.95, 1.4, 2.0])


def profile_intervals(fit: Estimate, level: float) -> dict[str, Interval]:
    """Intervals for the fitted parameters, the total and remaining faults, and the present intensity."""
    region = _Region(fit, NormalDist().inv_cdf((1 + level) / 2))
    keys = [*fit.space.family.parameters, "total_faults", "remaining_faults", "intensity"]
    if SHAPE_AXIS not in fit.space.free:
        keys = [key for key in keys if key != fit.space.family.shape]
    return {key: (region.end(key, -1), region.end(key, 1)) for key in keys}


class _Region:
    """Rows of (rate, log_shape, ln of the failures expected by the end over those seen) inside the contour."""

    def __init__(self, fit: Estimate, deviates: float) -> None:
        self.fit, self.space, self.drop = fit, fit.space, deviates**2 / 2
        self.free = np.append(fit.space.free, 2)
        self.low, self.high = np.append(fit.space.low, -50), np.append(fit.space.high, 50)
        # Very long data is pooled for the candidates, whose only use is to give starting points.
        rough = Sample.of(fit.data, 10 * POOLED)
        root = np.zeros((3, 3))
        root[:2, :2], root[2, 2] = covariance_root(fit), 1 / math.sqrt(fit.data.failures)
        self.scale = deviates * np.sqrt((root**2).sum(axis=1))[self.free]
        face, profile = self._best_unbounded()
        self.limit = [face] if profile > fit.profile - self.drop else []

        angles = np.linspace(0, 2 * math.pi, 16, endpoint=False)
        ring = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ root[:2, :2].T * deviates
        around = fit.point + (_RADII[:, None, None] * ring).reshape(-1, 2)
        # A contour that all but touches rate 0 puts an end very far out.
        towards = face + _APPROACH[:, None] * (fit.point - face)
        points = np.vstack([fit.point, around, towards, grid(fit.space).reshape(-1, 2), *self.limit])
        points = np.unique(np.clip(points, fit.space.low, fit.space.high), axis=0)
        profiles = fit.space.profile(rough, points) - fit.space.profile(rough, fit.point[None])
        inside = profiles > -self.drop
        # What a point leaves of the allowed drop goes to a smaller or a larger size.
        spare = np.clip(self.drop + profiles[inside], 1e-30, self.drop) / fit.data.failures
        self.candidates = np.vstack(
            [np.column_stack([points[inside], _shift(spare, side)]) for side in (-1, 0, 1)]
        )

    def end(self, key: str, side: int) -> float:
        """The least (side -1) or greatest (side 1) value of a figure."""
        shape = key == self.space.family.shape

        def figure(rows: Floats) -> Floats:
            expected = math.log(self.fit.data.failures) + rows[:, 2]
            values = self.space.log_figures(rows[:, :2], expected, self.fit.data.end)[key]
            return side * (np.log1p(values) if key == "psi" else values)

        values = figure(self.candidates)
        if np.isinf(values).all():
            return math.inf
        for point in self.limit:
            # What still grows as the rate goes to 0 has no bound.
            log_shape = point[SHAPE_AXIS] + 1e-3 * (key == "psi")  # psi is 0 at any rate on its own bound
            near, nearer = figure(np.array([[1e-9, log_shape, 0], [0, log_shape, 0]]))
            if nearer > near + 1e-3:
                return math.inf if side > 0 else 0.0
        row = self._extreme(figure, self.candidates[np.argmax(values)], float(np.ptp(values)))
        if row is None:
            return math.nan
        if shape and side > 0 and row[SHAPE_AXIS] > self.high[SHAPE_AXIS] - 1e-6:
            return math.inf
        value = side * float(figure(row[None])[0])
        with np.errstate(over="ignore"):
            value = float(np.expm1(value) if key == "psi" else value if shape else np.exp(value))
        flat = key == "beta" and self.limit and value * self.fit.data.end < 1e-8
        return 0.0 if flat or (shape and abs(value) < 1e-9) else value

    def _best_unbounded(self) -> tuple[Floats, float]:
        """The best curve that never levels off, and its profile log-likelihood."""
        if RATE_AXIS not in self.space.free:
            return self.fit.point, -math.inf
        face, sample = self.space.within(self.space.high * [0, 1]), self.fit.sample
        starts = grid(face).reshape(-1, 2)
        return maximize(face, sample, starts[np.argmax(face.profile(sample, starts))])

    def _slack(self, rows: Floats) -> Floats:
        """1 at the maximum and 0 on the contour."""
        fall = self.fit.profile - self.space.profile(self.fit.sample, rows[:, :2])
        fall += self.fit.data.failures * (np.expm1(rows[:, 2]) - rows[:, 2])
        return softened_slack(fall / self.drop)

    def _extreme(self, figure: Objective, start: Floats, size: float) -> Floats | None:
        """The row in the region at which `figure` is greatest, or None if the search fails."""
        from scipy.optimize import minimize

        size = size if 1e-6 < size < math.inf else 1.0
        for damping in (1.0, 0.2, 0.03):
            scale = self.scale * damping
            if RATE_AXIS in self.free and not self.limit:
                scale[0] = min(scale[0], start[RATE_AXIS])
            least, most = ((bound - start)[self.free] / scale for bound in (self.low, self.high))

            def rows(x: Floats, start: Floats = start, scale: Floats = scale) -> Floats:
                placed = np.tile(start, (len(x), 1))
                placed[:, self.free] += x * scale
                return np.clip(placed, self.low, self.high)

            loss = FiniteDifferences(lambda x: -np.clip(figure(rows(x)), -1e100, 1e100) / size, least, most)
            slack = FiniteDifferences(lambda x: self._slack(rows(x)), least, most)
            found = minimize(
                loss.value,
                np.zeros(len(scale)),
                jac=loss.gradient,
                method="SLSQP",
                bounds=list(zip(least, most, strict=True)),
                constraints={"type": "ineq", "fun": slack.value, "jac": slack.gradient},
                options={"ftol": 1e-8 * damping, "maxiter": 80},
            )
            if slack.value(found.x) > -1e-5 and found.fun <= loss.value(0 * found.x) + 1e-7:
                start = np.array(rows(found.x[None])[0], dtype=float)
                if found.success:
                    return start
        return None


def softened_slack(fall: Floats) -> Floats:
    """1 where the log-likelihood has not fallen, and 0 where it has by 1."""
    # A logarithm keeps the walls from being too steep for the search.
    return np.asarray(1 - np.log2(1 + np.clip(fall, -0.5, 1e30)))


def _shift(spare: Floats, side: int) -> Floats:
    """The m on this side of 0 at which exp(m) - 1 - m = spare, by Newton's method."""
    if side == 0:
        return np.zeros_like(spare)
    shift: Floats = np.log1p(spare + np.sqrt(2 * spare)) if side > 0 else -np.sqrt(2 * spare) - spare
    for _ in range(4):
        shift = shift - (np.expm1(shift) - shift - spare) / np.expm1(shift)
    return np.clip(shift, -50, 50)
