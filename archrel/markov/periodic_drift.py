"""Many periods of a hazard whose pattern repeats while its level drifts, by stroboscopic averaging.

The transition matrix of one period changes smoothly from period to period. So only a few periods are solved,
and the logarithms of the matrix entries are interpolated in log time by a Chebyshev polynomial. The periods
are then grouped in blocks, and each block uses a power of the matrix at its middle.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from archrel.arrays import Floats
from archrel.markov.periodic import transition_matrices
from archrel.markov.varying_magnus import FAILED, Magnus, rescaled

FEWEST_PERIODS = 512  # with fewer periods, integrating through each is as fast as interpolating

_NODES = chebyshev.chebpts2(7)  # where the solved periods lie in log time, scaled to [-1, 1]
# The number of blocks of periods. Over a doubling of the time, the midpoint rule then errs by about 1e-8.
_BLOCKS = 1024
# This is added to each matrix entry, so that 0 has a logarithm and a negligible entry looks smooth.
_FLOOR = 1e-30


def drifted_row(
    magnus: Magnus, row: Floats, start: float, period: float, count: int, tolerance: float
) -> Floats:
    """Advance a `row` of the Magnus method by `count` periods from the time `start`.

    `start` is above 0, and the end should be at most twice `start`.
    """
    if count < FEWEST_PERIODS:
        end = np.array([start + count * period])
        return np.asarray(magnus.advance(row[None], start, end, tolerance, whole=True, area=True)[0, 0])
    span = np.log1p((count - 1) * period / start)

    def node_of(periods: Floats) -> Floats:
        return np.asarray(2 * np.log1p(periods * period / start) / span - 1)

    sampled = np.rint(np.expm1((_NODES + 1) / 2 * span) * start / period)
    samples = np.array(
        [
            transition_matrices(magnus, first, np.array([first + period]), tolerance, area=True)[-1]
            for first in (start + sampled * period).tolist()
        ]
    )
    logs = np.log(samples[:, :FAILED] + _FLOOR).reshape(len(samples), -1)
    series = chebyshev.chebfit(node_of(sampled), logs, len(_NODES) - 1)
    # The last coefficient estimates the error of the interpolation. The second term allows for the rounding
    # of a late time, which moves the jumps within a period.
    if np.abs(series[-1]).max() > 4 * tolerance + np.spacing(start) / period:
        half = count // 2
        row = drifted_row(magnus, row, start, period, half, tolerance)
        return drifted_row(magnus, row, start + half * period, period, count - half, tolerance)
    edges = np.unique(np.rint(np.linspace(0, count, _BLOCKS + 1)))
    entries = np.exp(
        chebyshev.chebvander(node_of((edges[:-1] + edges[1:] - 1) / 2), len(_NODES) - 1) @ series
    )
    matrices = np.tile(samples[0], (len(entries), 1, 1))
    matrices[:, :FAILED] = np.where(
        samples[:, :FAILED].any(axis=0), entries.reshape(len(entries), magnus.size, -1), 0
    )
    for block in _powers(rescaled(matrices), np.diff(edges)):
        row = row @ block
    return row


def _powers(matrices: Floats, exponents: Floats) -> Floats:
    """Raise each matrix to its own whole exponent, by repeated squaring."""
    result = np.tile(np.eye(matrices.shape[-1]), (len(matrices), 1, 1))
    while exponents.any():
        exponents, odd = np.divmod(exponents, 2)
        result[odd == 1] = result[odd == 1] @ matrices[odd == 1]
        matrices = rescaled(matrices @ matrices)
    return result
