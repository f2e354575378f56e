"""Periodic hazards in a small chain: one period is solved, and its transition matrix is used for all.

That matrix is the monodromy matrix of Floquet theory. Its powers give the survival at any time, and a solve
with it gives the mean life, at a cost that does not depend on the number of periods.

Rows are those of the Magnus method: the states' probabilities, the probability of having failed, and the
integral of the survival.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats
from archrel.markov.absorbing import Absorbing
from archrel.markov.varying_magnus import AREA, FAILED, Magnus, rescaled


def periodic_rows(
    magnus: Magnus, row: Floats, onset: float, period: float, times: Floats, tolerance: float
) -> Floats:
    """The row at each of `times` after `onset`, from the `row` at that onset."""
    counts, phases = np.divmod(times - onset, period)
    ends, indices = np.unique(onset + np.append(phases, [0, period]), return_inverse=True)
    matrices = transition_matrices(magnus, onset, ends[1:], tolerance, area=False)
    rows, power = np.tile(row, (len(times), 1)), matrices[-1]
    while counts.any():
        counts, odd = np.divmod(counts, 2)
        rows[odd == 1] = rows[odd == 1] @ power
        power = rescaled(power @ power)
    return np.asarray(np.einsum("ti,tij->tj", rows, matrices[indices[:-2]]))


def periodic_life(magnus: Magnus, alive: Floats, onset: float, period: float, tolerance: float) -> float:
    """The integral of the survival from `onset` on, given the state probabilities `alive` at `onset`."""
    matrix = transition_matrices(magnus, onset, np.array([onset + period]), tolerance, area=True)[-1, :FAILED]
    periods_begun = Absorbing(csr_array(matrix[:, :FAILED]), matrix[:, FAILED]).visits(alive)
    return float(periods_begun @ matrix[:, AREA])


def transition_matrices(
    magnus: Magnus, onset: float, times: Floats, tolerance: float, *, area: bool
) -> Floats:
    """The identity matrix, followed by the transition matrix from `onset` to each of `times`."""
    matrices = np.tile(np.eye(magnus.size + 2), (len(times) + 1, 1, 1))
    matrices[1:, :FAILED] = magnus.advance(
        matrices[0, :FAILED], onset, times, tolerance, whole=True, area=area
    )
    return matrices
