"""The span trees of many traces, and their Euler tour.

The tour has two steps for each span: step 2i enters span i, and step 2i + 1 leaves it for its parent. The
successor of each step can be computed in bulk, so the depth-first walk of all trees is one linked list, and
needs no recursion however deep they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from archrel.arrays import Bools, Floats, Ints
from archrel.traces.assembly.links import NONE
from archrel.traces.conventions import (
    CONSUMER,
    EVENT,
    FOLLOWS,
    INCOMING,
    OUTGOING,
    PRODUCER,
    PROXY,
    SERVER,
    UNSEEN,
)
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import changes, stable_order
from archrel.traces.runs import encode_names
from archrel.traces.spans import NO_TIME, SPAN, Label, Rows, as_bytes

# One millisecond, in nanoseconds. Some tracers round to milliseconds, so a smaller difference between two
# times does not show which came first.
CLOCK_TOLERANCE = 10**6


class Forest:
    """The spans of many traces, sorted by trace and start time.

    `trace` numbers each span's trace from 0, and `parent` is the index of its parent. A top span has the
    parent NONE; a trace may have several. The tour treats the top spans of all traces as siblings.
    """

    def __init__(self, labels: Sequence[Label], rows: Rows, trace: Ints, parent: Ints) -> None:
        self.labels, self.rows, self.trace, self.parent, self.size = labels, rows, trace, parent, len(rows)
        self.label, self.flags = np.ascontiguousarray(rows["label"]), np.ascontiguousarray(rows["flags"])
        self.is_top = parent == NONE

    def has(self, flags: int) -> Bools:
        """A mask of the spans that have any of these flags."""
        return np.asarray(self.flags & flags > 0)

    def of_traces(self, chosen: Bools) -> tuple[Forest, Ints]:
        """A forest of only the chosen traces, and the index in this forest of each of its spans."""
        kept = chosen[self.trace]
        new_index = np.append(np.cumsum(kept) - 1, NONE)
        rows, trace = as_bytes(self.rows)[kept].view(SPAN), (np.cumsum(chosen) - 1)[self.trace[kept]]
        rows["flags"] = self.flags[kept]
        return Forest(self.labels, rows, trace, new_index[self.parent[kept]]), np.flatnonzero(kept)

    @cached_property
    def roots(self) -> Ints:
        """The index of each trace's first top span."""
        (tops,) = np.nonzero(self.is_top)
        return tops[changes(self.trace[tops])]

    @cached_property
    def service(self) -> Ints:
        return np.asarray(encode_names([label.service for label in self.labels])[1][self.label])

    @cached_property
    def is_entry(self) -> Bools:
        """A mask of the entry spans: those at which control enters a service, even if it calls itself."""
        above = self.flags[self.parent]
        called = self.has(INCOMING) & (above & OUTGOING > 0)
        behind_proxy = (self.flags & (SERVER | PROXY) == SERVER) & (above & PROXY > 0)
        return np.asarray(self.is_top | (self.service != self.service[self.parent]) | called | behind_proxy)

    @cached_property
    def is_detached(self) -> Bools:
        """A mask of the spans that their parent does not wait for."""
        sent = (self.flags[self.parent] & PRODUCER > 0) | (self.service != self.service[self.parent])
        return np.asarray(~self.is_top & (self.has(FOLLOWS) | (self.has(CONSUMER) & sent)))

    @cached_property
    def interval(self) -> tuple[Ints, Ints, Bools]:
        """Each span's start and end, and whether both are known.

        A span with no start gets its index instead, which keeps such spans in their input order.
        """
        start, end = self.rows["start"], self.rows["end"]
        known = (start != NO_TIME) & (end != NO_TIME)
        start = np.where(start == NO_TIME, np.arange(self.size), start)
        return start, np.where(known, np.maximum(start, end), start), known

    def nearest(self, marked: Bools) -> Ints:
        """Each span's nearest marked ancestor, or NONE, by pointer jumping."""
        above, passed = self.parent.copy(), np.append(~marked, False)
        (going,) = np.nonzero(passed[above])
        while len(going):
            above[going] = above[above[going]]
            going = going[passed[above[going]]]
        return above

    def ancestors(self, spans: Ints) -> Bools:
        """A mask of the spans that have one of `spans` among their descendants."""
        entered, left = self.steps
        before = np.append(0, np.cumsum(np.bincount(entered[spans], minlength=2 * self.size)))
        is_ancestor: Bools = before[left] > before[entered + 1]
        return is_ancestor

    def waiting_ancestors(self, spans: Ints) -> Bools:
        """A mask of the ancestors that wait for one of `spans`, up to and including the next entry span."""
        waits = np.zeros(self.size, dtype=bool)
        while len(spans):
            above = self.parent[spans[~(self.is_top[spans] | self.is_detached[spans])]]
            spans = np.unique(above[~waits[above]])
            waits[spans] = True
            spans = spans[~self.is_entry[spans]]
        return waits

    @cached_property
    def _families(self) -> tuple[Ints, Ints, Bools]:
        """The spans sorted by parent and then by start, their parents, and a mask of each first child."""
        siblings = stable_order(self.parent + 1, self.size + 1)
        family = self.parent[siblings]
        return siblings, family, changes(family)

    @cached_property
    def tour(self) -> Ints:
        """The steps in depth-first order. Spans in or under a cycle of parents are never reached."""
        size, (siblings, family, is_eldest) = self.size, self._families
        if family[0] != NONE:
            return np.zeros(0, dtype=int)
        done = 2 * size  # an extra step, which follows leaving the last top span
        after = np.arange(1, done + 1, dtype=np.int32)
        eldest = is_eldest & (family != NONE)
        after[2 * family[eldest]] = 2 * siblings[eldest]
        upward = np.where(family == NONE, done, 2 * family + 1)
        after[2 * siblings + 1] = np.where(np.roll(is_eldest, -1), upward, 2 * np.roll(siblings, -1))
        # Each step has one successor, so a breadth-first search just follows the list, in compiled code.
        bounds = np.minimum(np.arange(done + 2, dtype=np.int32), done)
        steps = csr_array((np.ones(done), after, bounds), shape=(done + 1, done + 1))
        tour: Ints = breadth_first_order(steps, 2 * int(siblings[0]), return_predecessors=False)[:-1]
        return tour

    @cached_property
    def steps(self) -> tuple[Ints, Ints]:
        """The position in the tour at which each span is entered, and the one at which it is left."""
        position = np.empty(len(self.tour), dtype=np.int64)
        position[self.tour] = np.arange(len(self.tour))
        return position[0::2], position[1::2]

    def own_times(self, findings: Findings) -> Floats:
        """The duration in nanoseconds of the visit that begins at each step, or NaN if it is not known.

        Entry 2i is the time from the start of span i to its first child, or to its end. Entry 2i + 1 is the
        time that its parent then spends, with no child running, before its next child or its own end.
        """
        start, end = np.ascontiguousarray(self.rows["start"]), np.array(self.rows["end"])
        untimed, endless = start == NO_TIME, (end == NO_TIME) & (start != NO_TIME)
        is_event, recorded = self.has(EVENT), ~self.has(UNSEEN)
        findings.add(Odd.UNTIMED, np.count_nonzero(untimed & recorded))
        findings.add(Odd.ENDLESS, np.count_nonzero(endless & ~is_event & recorded))
        findings.add(Odd.GAPS, np.count_nonzero(endless & is_event))
        findings.add(Odd.BACKWARDS, np.count_nonzero((end < start) & ~endless & recorded))
        known = ~(untimed | endless)
        followed = np.flatnonzero(endless & is_event & ~np.roll(changes(self.trace), -1))
        end[followed], known[followed] = start[followed + 1], True
        end = np.maximum(start, end)

        siblings, family, is_eldest = self._families
        below = np.searchsorted(family, 0)
        child, parent, is_eldest = siblings[below:], family[below:], is_eldest[below:]
        child_start, child_end, parent_start, parent_end = (
            start[child],
            end[child],
            start[parent],
            end[parent],
        )
        outside = (child_start < parent_start) | (child_end > parent_end)
        findings.add(Odd.OUTSIDE, np.count_nonzero(outside & known[parent] & ~untimed[child]))
        busy_until = running_maximum(child_end, parent)
        findings.add(Odd.PARALLEL, np.count_nonzero((child_start < np.roll(busy_until, 1)) & ~is_eldest))
        child_start = np.clip(child_start, parent_start, parent_end)
        next_start = np.where(np.roll(is_eldest, -1), parent_end, np.roll(child_start, -1))

        time = np.zeros((self.size, 2))
        end[parent[is_eldest]] = child_start[is_eldest]
        time[:, 0] = np.where(known, end - start, np.nan)
        gap = next_start - np.clip(busy_until, parent_start, parent_end)
        time[child, 1] = np.where(known[parent], np.maximum(gap, 0), np.nan)
        return time.ravel()


def running_maximum(values: Ints, group: Ints) -> Ints:
    """The cumulative maximum of `values`, restarted wherever `group` changes.

    Each group must be contiguous. The look-back distance doubles with each pass, and one pass is usually
    enough.
    """
    maximum, reach = values.copy(), 1
    while reach < len(maximum):
        (higher,) = np.nonzero((maximum[:-reach] > maximum[reach:]) & (group[:-reach] == group[reach:]))
        if not len(higher):
            break
        maximum[higher + reach] = maximum[higher]
        reach *= 2
    return maximum
