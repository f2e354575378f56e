"""A gain as the change in reliability under a what-if, and how many what-ifs one ranking can afford."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from archrel.arrays import Floats
from archrel.solve.what_ifs import FEWEST_STATES, WORK, WhatIf, WhatIfSolver

GAIN_WORK = 3 * WORK  # the limit on array operations for one kind of gain, such as one more attempt
_OVERHEAD = 1000  # one NumPy call costs about as much as operating on this many array entries
_ROUNDING = 1e-14  # two chances that differ by less than this share of them are equal but for rounding


def affordable_solves(solver: WhatIfSolver) -> float:
    """How many solves, each of one what-if in one outage state, fit within GAIN_WORK."""
    return GAIN_WORK / (solver.run_model.cost * (1 + _OVERHEAD / solver.run_model.batch_size(keep=False)))


def affordable_what_ifs(solver: WhatIfSolver) -> int:
    """How many what-ifs fit within GAIN_WORK, if each is solved in the fewest outage states allowed."""
    return int(affordable_solves(solver) / len(solver.states(FEWEST_STATES, factored=True)))


def what_if_gains(solver: WhatIfSolver, what_ifs: Sequence[WhatIf]) -> tuple[Floats, bool]:
    """The rise in reliability under each what-if, in the same outage states, and whether that is exact."""
    solved = solver.solve([{}, *what_ifs])
    chances = np.array([solved.reliability, solved.unreliability])
    return rise(chances[:, :1], chances[:, 1:]), solved.bounds is None


def rise(before: Floats, after: Floats) -> Floats:
    """The rise in the chance of success between two (success, failure) pairs.

    It is taken from the smaller of the two probabilities, which has more correct digits. A fall, or a rise
    within rounding, gives 0.
    """
    by_failure = before[1] < 0.5
    risen = np.where(by_failure, before[1] - after[1], after[0] - before[0])
    return np.where(risen > _ROUNDING * np.where(by_failure, before[1], after[0]), risen, 0.0)
