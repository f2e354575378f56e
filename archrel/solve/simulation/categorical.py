"""Many categorical distributions, sampled together by inverse transform."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from archrel.arrays import Floats, Ints


class Categorical:
    """A table of distributions, one in each row.

    Row r has the positive weights `weights[bounds[r]:bounds[r + 1]]`, and the same slice of `outcomes` holds
    the outcome of each.
    """

    def __init__(self, weights: Floats, bounds: Ints, outcomes: Ints) -> None:
        self.outcomes = outcomes
        self.row: Ints = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        # Row r's distribution function is shifted to (r, r + 1], so one binary search serves all rows.
        total = np.cumsum(weights / np.bincount(self.row, weights)[self.row])
        before = np.append(0.0, total)[bounds[self.row]]
        self._cumulative = self.row + (total - before) / (total[bounds[self.row + 1] - 1] - before)
        self._last = bounds[1:] - 1

    @classmethod
    def of(cls, rows: Sequence[Sequence[tuple[int, float]]]) -> Categorical:
        """Build the table from each row's (outcome, weight) pairs. A pair whose weight is 0 is dropped."""
        kept = [[pair for pair in row if pair[1] > 0] for row in rows]
        return cls(
            np.array([weight for row in kept for _, weight in row], dtype=float),
            np.cumsum([0, *map(len, kept)]),
            np.array([outcome for row in kept for outcome, _ in row], dtype=np.int64),
        )

    def entries(self, rows: Ints, uniform: Floats) -> Ints:
        """The index into `outcomes` that each uniform random number picks from its row."""
        entry = np.searchsorted(self._cumulative, rows + uniform, side="right")
        return np.asarray(np.minimum(entry, self._last[rows]))  # the sum can round up to the next row

    def draw(self, rows: Ints, uniform: Floats) -> Ints:
        return self.outcomes[self.entries(rows, uniform)]
