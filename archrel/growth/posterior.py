"""Draws growth curves from the posterior of a fit, by adaptive importance sampling.

The draws carry the uncertainty of a fitted failure law into the interval on an architecture's reliability.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.growth.estimate import POOLED_INTERVALS, Estimate, covariance_root
from archrel.growth.likelihood import Sample
from archrel.model.curves import GrowthCurve

PRIOR = (
    "For a curve fitted to data, the family is taken as known, and the prior is Jeffreys' for the number of "
    "failures expected and flat in ln(1 + beta * end) and the logarithm of the shape."
)

_ROUNDS = (1000, 1000, 1000, 6000)  # the sizes of the importance samples; each tunes the next proposal
_DEGREES_OF_FREEDOM = (
    3  # degrees of freedom of the Student t proposal, whose tails must outweigh the posterior's
)
_LEAST_EFFECTIVE = 100  # the least effective sample size; with less, a few draws would carry a whole tail
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # for integrating the intensity over a short time


@dataclass(frozen=True, eq=False)
class Evidence:
    """The fit from which a module's failure law came, as a source of posterior draws.

    One unit of time in the data is `factor` units in the architecture model.
    """

    fit: Estimate
    factor: float = 1.0

    def draw(self, size: int, rng: np.random.Generator) -> list[GrowthCurve]:
        """Draw `size` curves from the posterior, in the architecture model's unit of time."""
        columns = self.fit.space.parameters(*self._draw(size, rng), self._end)
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [GrowthCurve(self.fit.space.name, dict(zip(columns, row, strict=True))) for row in rows]

    def draw_cumulative(
        self, size: int, rng: np.random.Generator, age: float, frozen: bool, width: float
    ) -> Floats:
        """The failures expected in the time `width` after `age`, for each curve that `draw` would give.

        If `frozen`, no more faults are fixed, so the intensity keeps its value at `age`.
        """
        points, log_expected = self._draw(size, rng)
        form, end = self.fit.space.form, self._end
        with np.errstate(all="ignore"):
            log_beta, shape = self.fit.space.curve(points)
            log_size = log_expected[:, None] - form.mean(log_beta, shape)
            # Over a short time, a difference of two means would cancel, so the intensity is integrated.
            if frozen or width < 1e-3 * age:
                times = age + (not frozen) * width * (_NODES + 1) / 2
                rates = np.exp(log_size + log_beta + form.density(log_beta + np.log(times / end), shape))
                return np.asarray(rates @ _WEIGHTS / 2 * width / end)
            means = form.mean(log_beta + np.log(np.array([age, age + width]) / end), shape)
            share = -np.expm1(means[:, 0] - means[:, 1]) if width else 0.0
            return np.asarray(np.exp(log_size[:, 0] + means[:, 1]) * share)

    @property
    def _end(self) -> float:
        return self.fit.data.end * self.factor

    def _draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw the coordinates of curves and, independently, ln of the failures expected by the end."""
        points, weights = self._importance_sample
        return rng.choice(points, size, p=weights), np.log(rng.gamma(self.fit.data.failures + 0.5, size=size))

    @cached_property
    def _importance_sample(self) -> tuple[Floats, Floats]:
        """The importance sample: rate and shape coordinates, and their weights. Its seed is fixed."""
        space, free = self.fit.space, self.fit.space.free
        sample, rng = Sample.of(self.fit.data, POOLED_INTERVALS), np.random.default_rng(0)
        centre, root = self.fit.point[free], 1.5 * covariance_root(self.fit)[np.ix_(free, free)]
        for size in _ROUNDS:
            steps = rng.standard_normal((size, len(free))) / np.sqrt(
                rng.chisquare(_DEGREES_OF_FREEDOM, (size, 1)) / _DEGREES_OF_FREEDOM
            )
            points = np.tile(self.fit.point, (size, 1))
            points[:, free] = centre + steps @ root.T
            kept = np.flatnonzero(((points >= space.low) & (points <= space.high)).all(axis=1))
            scales = space.parameters(points[kept], math.log(sample.failures), self._end)
            sizes = np.array([scales[key] for key in ("alpha", "beta") if key in scales])
            kept = kept[((sizes > 1e-300) & (sizes < 1e300)).all(axis=0)]
            points, distances = points[kept], (steps[kept] ** 2).sum(axis=1)
            log_weights = space.profile(sample, points) + (_DEGREES_OF_FREEDOM + len(free)) / 2 * np.log1p(
                distances / _DEGREES_OF_FREEDOM
            )
            weights = np.exp(log_weights - log_weights.max())
            weights /= weights.sum()
            centre = weights @ points[:, free]
            offsets = points[:, free] - centre
            root = np.linalg.cholesky(offsets.T * weights @ offsets + 0.05 * root @ root.T)
        if weights @ weights > 1 / _LEAST_EFFECTIVE:
            raise AccuracyError(
                f"the data says too little of the {space.name} curve to draw plausible ones. "
                "Choose a model with fewer parameters, such as goel-okumoto."
            )
        return points, weights
