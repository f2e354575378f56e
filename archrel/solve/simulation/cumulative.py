"""The cumulative hazard of a law that varies in time, tabulated by the adaptive Simpson's rule.

Every simulated visit needs it, so integrating the law each time would be too slow.
"""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError, InputError
from archrel.model.laws import Intensity

# The tolerances on the interpolated hazard. A simulation cannot detect errors of this size.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-10
# The intensity may be infinite at 0, so the law's own integral is used for the first cell. That cell is this
# share of the table's first length.
_HEAD = 1e-12
# The cells of the initial geometric grid for each factor e in time. A peak as wide as 0.5% of the time at
# which it occurs is not missed.
_CELLS_PER_E_FOLD = 200
_MAX_CELLS = 2_000_000  # the limit on the cells that one extension adds: some tens of megabytes


class CumulativeHazard:
    """Interpolates linearly in a table, which grows as later times are asked for.

    It grows ahead of need, but not beyond `limit`.
    """

    def __init__(self, law: Intensity, limit: float) -> None:
        self._law, self._limit = law, limit
        self._times: Floats = np.zeros(1)
        self._totals: Floats = np.zeros(1)

    def __call__(self, times: Floats) -> Floats:
        if (latest := float(times.max(initial=0.0))) > self._times[-1]:
            try:
                self._extend(max(latest, min(2 * latest, self._limit)))
            except InputError:  # a user's formula may be invalid beyond the times that runs reach
                self._extend(latest)
        return np.asarray(np.interp(times, self._times, self._totals))

    def time_of(self, totals: Floats) -> Floats:
        """The times at which the cumulative hazard reaches these values, which must lie within the table."""
        return np.asarray(np.interp(totals, self._totals, self._times))

    def _extend(self, end: float) -> None:
        """Extend the table to the time `end`, halving each cell until it meets the tolerance."""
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
