"""Control flow as the user gave it: for each history of visits, a row of weights for what comes next."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from archrel.arrays import Floats, Sparse, with_data
from archrel.frozen import freeze

START, END, ARROW = "START", "END", "->"
START_CODE = -1  # stands for START among module numbers
ROW_TOLERANCE = 1e-3 + 1e-12  # a row whose sum is this close to 1 is accepted, 0.999 included
ROW_NOTICE = 1e-9  # rescaling a row whose sum is further than this from 1 gives a notice

History = tuple[int, ...]  # module numbers, newest last; the first may be START_CODE


@dataclass(frozen=True, eq=False)
class Flow:
    """The start and transition weights, not normalised. With N modules, column N and `start[N]` are END."""

    start: Floats
    weights: Sparse  # a row for each key, with sorted indices; a weight given as 0 is stored too
    keys: tuple[History, ...] | None = None  # each row's history; if None, row i belongs to module i
    counted: bool = False  # the weights are observed counts, so intervals allow for their sampling error

    def __post_init__(self) -> None:
        freeze(self.start, self.weights.data)

    @cached_property
    def probabilities(self) -> Sparse:
        """The weights with each row scaled to sum to 1. The stored entries keep their positions."""
        weights = self.weights
        totals = weights @ np.ones(weights.shape[1])
        data = np.repeat(np.where(totals > 0, totals, 1.0), np.diff(weights.indptr))
        np.divide(weights.data, data, out=data)
        return with_data(weights, data)

    @property
    def has_end(self) -> bool:
        return bool(self.start[-1] > 0 or (self.weights.indices == len(self.start) - 1).any())

    def key(self, row: int) -> History:
        return (row,) if self.keys is None else self.keys[row]


def name_fault(name: str) -> str | None:
    """Return a message that says why `name` is not a valid module name, or None if it is valid."""
    if name in (START, END):
        return f"{name} is reserved. Give the module another name."
    if ARROW in name:
        return f"a name cannot hold '{ARROW}', which joins the names of a history. Rename the module."
    if not name or name != name.strip():
        return "a name cannot be empty, or open or close with a space. Rename the module."
    return None
