"""A gain as the difference between two what-ifs, and how many of those one ranking can afford."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from archrel.arrays import Floats
from archrel.solve.what_ifs import FEWEST_STATES, WORK, WhatIf, WhatIfSolver

GAIN_WORK = 3 * WORK  # the limit for one kind of gain, such as those of one more attempt
_OVERHEAD = 1000  # the cost of one step of Python on an array, in operations on its entries
_ROUNDING = 1e-14  # two chances that differ by less than this share of them are equal but for rounding


def affordable_solves(solver: WhatIfSolver) -> float:
    """How many pairs of a what-if and an outage state one kind of gain may take."""
    return GAIN_WORK / (solver.base.cost * (1 + _OVERHEAD / solver.base.at_once(keep=False)))


def affordable_what_ifs(solver: WhatIfSolver) -> int:
    return int(affordable_solves(solver) / len(solver.states(FEWEST_STATES, factored=True)))


def what_if_gains(solver: WhatIfSolver, what_ifs: Sequence[WhatIf]) -> tuple[Floats, bool]:
    """The rise in reliability under each what-if, in the same outage states, and whether that is exact."""
    solved = solver.solve([{}, *what_ifs])
    chances = np.array([solved.reliability, solved.unreliability])
    return rise(chances[:, :1], chances[:, 1:]), solved.bounds is None


def rise(before: Floats, after: Floats) -> Floats:
    """The rise in success between two (success, failure) pairs, from the smaller side, which has the digits."""
    by_failure = before[1] < 0.5
    risen = np.where(by_failure, before[1] - after[1], after[0] - before[0])
    return np.where(risen > _ROUNDING * np.where(by_failure, before[1], after[0]), risen, 0.0)
