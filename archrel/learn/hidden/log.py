"""Holds a log of events as the arrays that the hidden Markov model is fitted to."""

from __future__ import annotations

import numpy as np

from archrel.arrays import Ints
from archrel.learn.hidden.forward_backward import Sequences
from archrel.traces.grouping import ranges
from archrel.traces.runs import FAILED_HANDOVER, NANOSECOND, SUCCEEDED, Runs


class EventRuns:
    """The distinct runs of a log, with their events end to end in one array.

    `runs` was read as if each event were a module, so an event's number is its index in `runs.modules`.
    """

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
        # For each event: its seconds summed over the equal runs, and how many of those runs had a time for
        # it.
        self.times = None
        if runs.time is not None and runs.timed is not None:
            self.times = np.column_stack([runs.time * NANOSECOND, runs.timed])[kept]

    def sequences(self, states: int, chosen: Ints | None = None) -> Sequences:
        """Return all the runs, or the chosen ones, in batches for a model with this many states."""
        if chosen is None:
            return Sequences(self.events, self.lengths, self.weights, self.failed, states)
        lengths = self.lengths[chosen]
        events = self.events[ranges((np.cumsum(self.lengths) - self.lengths)[chosen], lengths)]
        return Sequences(events, lengths, self.weights[chosen], self.failed[chosen], states)
