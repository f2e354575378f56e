"""The cumulative hazard of a varying law as a table (adaptive Simpson's rule), since every visit asks for it."""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError, InputError
from archrel.model.laws import Intensity

# A simulation cannot see errors of this size in the expected number of failures.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-10
# The law itself integrates over this share of the first time asked for, as it may be infinite at 0.
_HEAD = 1e-12
_CELLS_PER_E_FOLD = 200  # of the first, geometric grid: a peak of 0.5% of its time is not missed
_MAX_CELLS = 2_000_000  # some tens of megabytes


class CumulativeHazard:
    """Linear between knots that are added as later times are asked for, up to `limit`."""

    def __init__(self, law: Intensity, limit: float) -> None:
        self._law, self._limit = law, limit
        self._times: Floats = np.zeros(1)
        self._totals: Floats = np.zeros(1)

    def __call__(self, times: Floats) -> Floats:
        if (latest := float(times.max(initial=0.0))) > self._times[-1]:
            try:
                self._extend(max(latest, min(2 * latest, self._limit)))
            except InputError:  # a formula need not make sense beyond the times that runs reach
                self._extend(latest)
        return np.asarray(np.interp(times, self._times, self._totals))

    def time_of(self, totals: Floats) -> Floats:
        return np.asarray(np.interp(totals, self._totals, self._times))

    def _extend(self, end: float) -> None:
        if len(self._times) == 1:
            head = end * _HEAD
            self._totals = np.array([0.0, float(self._law.cumulative(0.0, head))])
            self._times = np.array([0.0, head])
        begin = self._times[-1]
        knots = np.geomspace(begin, end, 2 + int(_CELLS_PER_E_FOLD * math.log(end / begin)))
        while len(knots) < _MAX_CELLS:
            widths = np.diff(knots)
            middles = knots[:-1] + widths / 2
            edge, middle = self._law.intensity(knots), self._law.intensity(middles)
            totals = self._totals[-1] + np.cumsum((edge[:-1] + 4 * middle + edge[1:]) * widths / 6)
            error = (np.abs(middle - edge[:-1]) + np.abs(edge[1:] - middle)) * widths / 8
            rough = (error > np.maximum(_RELATIVE * totals, _ABSOLUTE)) & (widths > 1e-14 * middles)
            if not rough.any():
                self._times, self._totals = np.append(self._times, knots[1:]), np.append(self._totals, totals)
                return
            knots = np.sort(np.append(knots, middles[rough]))
        raise AccuracyError(f"an intensity changes too often before t = {end:g} to simulate. Smooth it.")
