"""A log of events, as arrays over its distinct runs."""

from __future__ import annotations

import numpy as np

from archrel.arrays import Ints
from archrel.learn.hidden.forward_backward import Sequences
from archrel.traces.grouping import ranges
from archrel.traces.runs import FAILED_HANDOVER, NANOSECOND, SUCCEEDED, Runs


class Log:
    """The distinct runs. Events are numbered as the modules of `runs` are."""

    def __init__(self, runs: Runs, notices: list[str]) -> None:
        unreached = runs.outcomes == FAILED_HANDOVER
        if unreached.any():
            notices.append(
                f"Runs that end with an event that was not reached: {int(runs.weights[unreached].sum()):,}; "
                "each was taken to fail at the event before it."
            )
        self.names, self.lengths = runs.modules, runs.lengths - unreached
        kept = ranges(runs.ends + 1 - runs.lengths, self.lengths)
        self.events, self.weights = runs.codes[kept], runs.effective
        self.failed = (runs.outcomes != SUCCEEDED).astype(np.intp)
        self.times = None
        if runs.time is not None and runs.timed is not None:
            self.times = np.column_stack([runs.time * NANOSECOND, runs.timed])[kept]

    def sequences(self, states: int, chosen: Ints | None = None) -> Sequences:
        """All runs, or the chosen ones, laid out for a model of this many states."""
        if chosen is None:
            return Sequences(self.events, self.lengths, self.weights, self.failed, states)
        lengths = self.lengths[chosen]
        events = self.events[ranges((np.cumsum(self.lengths) - self.lengths)[chosen], lengths)]
        return Sequences(events, lengths, self.weights[chosen], self.failed[chosen], states)
