"""Turns the rows of an event log into visits.

A log that is written newest first is reversed, and each start event is joined to its completion event.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import polars as pl

from archrel.arrays import Bools, Ints
from archrel.traces.conventions import ERROR, status_flags, status_word
from archrel.traces.findings import Findings, NoticeKind
from archrel.traces.grouping import changes
from archrel.traces.readers.table_block import EMPTY, distinct
from archrel.traces.readers.table_layout import STATUS, Layout
from archrel.traces.settings import Settings
from archrel.traces.spans import NO_TIME

MAX_WAITING = 2**18  # the most unpaired rows that are kept back because a later block may hold their partner
# A log is newest first if its time goes backwards from row to row over this many times as often as forwards.
_CLEAR_MAJORITY = 4
# The phase of an event: what it does to its activity. An idle event, such as `schedule`, is skipped.
_IDLE, _STARTS, _COMPLETES, _ABORTS = range(4)
# The transitions of XES's standard lifecycle, the states of its BPAF model, and everyday words for them.
_PHASES = {
    **dict.fromkeys(("start", "started", "begin", "open.running", "open.running.inprogress"), _STARTS),
    **dict.fromkeys((*EMPTY, "complete", "completed", "end", "ended", "finish", "finished"), _COMPLETES),
    **dict.fromkeys(("closed", "closed.completed", "closed.completed.success"), _COMPLETES),
    **dict.fromkeys(
        ("ate_abort", "pi_abort", "closed.cancelled.aborted", "closed.cancelled.terminated"), _ABORTS
    ),
}
_PHASE_WORDS = [word for word in _PHASES if word not in EMPTY]


class EventOdd(NoticeKind):
    NEWEST_FIRST = (
        "Events that share their time with another of their case, in a log that is newest first",
        "taken from the bottom up. If each case is written in its order, sort the cases oldest first",
    )
    PAIRED = "Start events with a completion", "each pair is one visit, which lasts from one to the other"
    UNFINISHED = (
        "Start events with no completion",
        "each is a visit, and no failure unless its status says so",
    )
    NESTED = (
        "Events that lie within an earlier event of their case, as spans do",
        "read as events in turn, so only an error in the last fails a run. If they are spans, name the columns "
        "of each one's id and of its parent",
    )
    ABORTED = "Aborted events", "taken as errors"
    IDLE = "Events whose lifecycle neither starts nor ends an activity", "skipped"


class EventLog:
    """Converts the blocks of one log in order, and keeps back the rows that a later block may complete.

    `errors` is a function that returns a mask of the rows of a frame that report an error.
    """

    def __init__(
        self, layout: Layout, settings: Settings, findings: Findings, errors: Callable[[pl.DataFrame], Bools]
    ) -> None:
        self.error_statuses, self.findings, self.errors = settings.error_statuses, findings, errors
        self.newest_first: bool | None = False if layout.is_xes else None
        self.lifecycle = "lifecycle" if "lifecycle" in layout.column else None
        self.may_be_status = "lifecycle" not in layout.named
        self.has_starts = False
        self.tied: list[pl.DataFrame] = []  # rows kept back because the next block may have the same time
        self.waiting: list[pl.DataFrame] = []  # starts and completions that have no partner yet

    def visits(self, frame: pl.DataFrame, is_last: bool) -> pl.DataFrame:
        """The visits that this block completes, one in each row. `start` and `end` are in nanoseconds.

        Rows with the same time come out in the order in which they happened.
        """
        if self.newest_first is None:
            self.newest_first = _is_newest_first(frame, self.errors)
        if self.newest_first:
            frame = self._reversed(frame, is_last)
        if self.lifecycle is None and self.may_be_status:
            self.lifecycle = _lifecycle_by_another_name(frame)
        if self.lifecycle is None:
            self.findings.add(EventOdd.NESTED, _nested(frame))
        return self._paired(self._phased(frame), is_last) if self.lifecycle else frame

    def _reversed(self, frame: pl.DataFrame, is_last: bool) -> pl.DataFrame:
        """Reverse a block. The rows with its last time wait for the next block, to keep ties together."""
        frame = pl.concat([*self.tied, frame])
        cut = (
            len(frame)
            if is_last or frame.is_empty()
            else np.flatnonzero(changes(frame["start"].to_numpy()))[-1]
        )
        frame, self.tied = frame[: int(cut)], [frame[int(cut) :]]
        self.findings.add(EventOdd.NEWEST_FIRST, frame.select("trace", "start").is_duplicated().sum())
        return frame.reverse()

    def _phased(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Add the columns `phase` and `aborted`, and drop the rows that only schedule, suspend or skip."""
        words, word = distinct(frame.select(self.lifecycle))
        phase = np.array([self._phase(written) for (written,) in words], dtype=int)[word]
        failed = self.errors(frame)
        phase[(phase == _IDLE) & failed] = _ABORTS
        self.findings.add(EventOdd.ABORTED, np.count_nonzero(phase == _ABORTS))
        self.findings.add(
            EventOdd.IDLE, np.count_nonzero(phase == _IDLE), [words[w][0] for w in set(word[phase == _IDLE])]
        )
        aborted = np.where((phase == _ABORTS) | ((phase == _STARTS) & failed), "yes", "")
        return frame.with_columns(phase=phase, aborted=pl.Series(aborted, dtype=pl.String)).filter(
            phase != _IDLE
        )

    def _phase(self, written: str) -> int:
        word, flags = status_word(written), status_flags(written, self.error_statuses)
        # In a status column, anything but a start ends the activity. Whether it failed is read separately.
        if str(self.lifecycle).startswith(STATUS):
            return _STARTS if _PHASES.get(word) == _STARTS else _COMPLETES
        if (flags or 0) & ERROR:
            return _ABORTS
        return _PHASES.get(word, _IDLE if flags is None else _COMPLETES)

    def _paired(self, frame: pl.DataFrame, is_last: bool) -> pl.DataFrame:
        """Merge each start into the row of its completion. Unpaired rows wait for the next block, if any."""
        frame = pl.concat([frame, *self.waiting] if self.newest_first else [*self.waiting, frame])
        is_start = (frame["phase"] == _STARTS).to_numpy()
        self.has_starts |= bool(is_start.any())
        if not self.has_starts or frame.is_empty():
            return frame
        if not is_last and frame.select((pl.col("start").diff().over("trace") < 0).any()).item():
            self.findings.remarks.add(
                "A large event log is out of order, so a start may have been joined to another completion of "
                "its activity than its own. Sort the rows by time."
            )
        start, end = frame["start"].to_numpy().copy(), frame["end"].to_numpy().copy()
        keys = [role for role in ("trace", "service", "instance") if role in frame]
        activity = distinct(frame.select(keys))[1]
        first, second = _match(activity, start, is_start)
        self.findings.add(EventOdd.PAIRED, len(first))
        # This log records starts, so a completion without one is taken to have no duration.
        end = np.where(~is_start & (end == NO_TIME), start, end)
        start[second] = np.where(start[first] == NO_TIME, start[second], start[first])
        aborted = frame["aborted"].to_numpy().copy()
        aborted[second] += aborted[first]
        alone, kept = np.ones(len(frame), dtype=bool), np.ones(len(frame), dtype=bool)
        alone[first] = alone[second] = kept[first] = False
        waits = alone & (is_start | (start != NO_TIME)) & (not is_last)
        if np.count_nonzero(waits) > MAX_WAITING:
            # Too many rows wait. Release the kind that comes second in this log, whose partner should already
            # have been seen, and then those that have waited longest.
            waits &= is_start != bool(self.newest_first)
            waits[np.flatnonzero(waits)[:: -1 if self.newest_first else 1][:-MAX_WAITING]] = False
        self.waiting = [frame.filter(waits)]
        self.findings.add(EventOdd.UNFINISHED, np.count_nonzero(alone & is_start & ~waits))
        frame = frame.with_columns(start=start, end=end, aborted=pl.Series(aborted, dtype=pl.String))
        return frame.filter(kept & ~waits)


def _lifecycle_by_another_name(frame: pl.DataFrame) -> str | None:
    """The role of a column that serves as the lifecycle without being named so, or None.

    It is a status column with a value such as STARTED, or an event type that is mostly starts and
    completions.
    """
    opening = ["start", "started", "begin"]
    for role in frame.columns:
        if role.startswith(STATUS) or role == "event type":
            words = frame[role].str.to_lowercase()
            if words.is_in(opening).any() and (
                role != "event type" or 2 * words.is_in(_PHASE_WORDS).sum() > len(words)
            ):
                return role
    return None


def _nested(frame: pl.DataFrame) -> int:
    """The number of rows that end before an earlier row of their case does."""
    timed = frame.filter(pl.col("start") != NO_TIME, pl.col("end") != NO_TIME)
    earlier_end = pl.col("end").cum_max().shift().over("trace", order_by="start")
    return int(timed.select((pl.col("end") < earlier_end).sum()).item()) if len(timed) else 0


def _is_newest_first(frame: pl.DataFrame, errors: Callable[[pl.DataFrame], Bools]) -> bool | None:
    """Whether the log is written newest first, or None if the times of this block do not show it.

    The time steps between the rows of each case decide, or if there are none, the steps between all rows.
    Those can mislead, since a log may list its cases newest first but each case in order. Errors usually end
    a case, so the log is then not reversed if more cases have an error in their last row than in their first.
    """
    timed = frame.filter(pl.col("start") != NO_TIME)
    for within_cases, step in ((True, pl.col("start").diff().over("trace")), (False, pl.col("start").diff())):
        back, forward = timed.select(back=(step < 0).sum(), forward=(step > 0).sum()).row(0)
        if back > _CLEAR_MAJORITY * forward and not within_cases:
            failed, cases = errors(frame), frame["trace"]
            return bool(failed[cases.is_first_distinct()].sum() >= failed[cases.is_last_distinct()].sum())
        if back or forward:
            return bool(back > _CLEAR_MAJORITY * forward)
    return None


def _match(activity: Ints, time: Ints, is_start: Bools) -> tuple[Ints, Ints]:
    """Pair starts with completions, first in, first out within each activity of a case.

    Returns the row indices of the paired starts, and those of their completions.
    """
    order = np.lexsort((~is_start & (time != NO_TIME), time, activity))
    is_start, is_first = is_start[order], changes(activity[order])
    group = np.cumsum(is_first) - 1
    running = np.cumsum(np.where(is_start, 1, -1))
    depth = running - (running - np.where(is_start, 1, -1))[is_first][group]
    # A completion has no start where the count of open activities reaches a new low below 0.
    offset = group * 2 * len(order)
    lowest = np.minimum.accumulate(np.minimum(depth, 0) - offset) + offset
    (closing,) = np.nonzero(~is_start & (lowest == np.where(is_first, 0, np.roll(lowest, 1))))
    (opening,) = np.nonzero(is_start)
    rank = np.arange(len(closing)) - np.searchsorted(group[closing], group[closing])
    return order[opening[np.searchsorted(group[opening], group[closing]) + rank]], order[closing]
