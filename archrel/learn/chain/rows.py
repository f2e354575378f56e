"""Counts a chain's transitions, and averages the times of its visits, by history.

A history is the last few modules of a run. A model uses the longest history in its table that matches the
run, so a history that would only repeat what its suffix says can be left out.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence

import numpy as np

from archrel.arrays import Ints
from archrel.learn.chain.contexts import NOTHING, VisitSequence
from archrel.model.flow import History
from archrel.model.laws import PerVisit
from archrel.traces.runs import NANOSECOND, Runs, as_count

# For each history, the count of each successor. The counts are fractions if the runs were sampled.
CountRows = dict[History, Counter[int]]
# A history gets a time of its own if that differs from the time of its suffix by more than this share.
TIME_DIFFERENCE = 0.05


def observed_law(failures: float, visits: float) -> PerVisit:
    """Return the law for these counts, which are rounded as a model holds them."""
    return PerVisit.observed(float(as_count(failures)), float(as_count(visits)))


def seconds(nanoseconds: float) -> float:
    """Convert to seconds, rounded to seven significant digits."""
    return float(f"{nanoseconds * NANOSECOND:.7g}")


def count_rows(
    sequence: VisitSequence, histories: Sequence[History], state: Ints, *, shorten: bool
) -> CountRows:
    """Return a row of counts for each state that some run left, and rows for suffixes to fall back on.

    `state` holds the state at each position of `sequence`, as an index into `histories`. With `shorten`, a
    row with one successor is merged into the row of its suffix, if that has the same single successor.
    """
    positions = sequence.positions(sequence.following != NOTHING)
    by_state: CountRows = defaultdict(Counter)
    counted = sequence.successors(positions, state[positions], len(histories))
    for source, target, count in zip(*(column.tolist() for column in counted), strict=True):
        by_state[histories[source]][target] = as_count(count)

    # A state that no run left, because every run failed there, uses the row of its longest suffix that some
    # run did leave.
    dead_ends = [histories[s] for s in np.unique(state[sequence.following == NOTHING]).tolist()]
    dead_ends = [history for history in dead_ends if history not in by_state]
    wanted = {suffix for history in dead_ends for suffix in _suffixes(history)}
    pooled: CountRows = defaultdict(Counter)
    for history, row in by_state.items():
        for suffix in _suffixes(history) if wanted else [history[-1:]]:
            if len(suffix) == 1 or suffix in wanted:
                pooled[suffix].update(row)
    suffix_keys: set[History] = {history for history in pooled if len(history) == 1}
    suffix_keys.update(suffix for history in dead_ends if (suffix := _longest_suffix(history, pooled)))

    rows: CountRows = {}
    for history in sorted(by_state.keys() | suffix_keys, key=len):
        row, shorter = by_state.get(history) or pooled[history], _longest_suffix(history, rows)
        if not (shorten and shorter and len(row) == 1 and row.keys() == rows[shorter].keys()):
            rows[history] = row
        elif history in by_state and shorter in by_state:  # a pooled row holds these counts already
            rows[shorter].update(row)
    return rows


def mean_times(
    runs: Runs, sequence: VisitSequence, histories: Sequence[History], state: Ints
) -> dict[History, float]:
    """Return the mean seconds of a visit, for each module and for each history whose mean differs from it.

    The means are pooled in such a way that each module's total time stays as observed.
    """
    if runs.time is None or runs.timed is None:
        return {}
    visit_state = state[sequence.symbol != sequence.boundary]
    weight = 1.0 if runs.sampling is None else np.repeat(runs.sampling, runs.lengths)
    total, count = (np.bincount(visit_state, c * weight, len(histories)) for c in (runs.time, runs.timed))
    by_state = {histories[s]: np.array([total[s], count[s]]) for s in np.flatnonzero(count).tolist()}
    overall: dict[History, np.ndarray] = {}
    for history, sums in by_state.items():
        overall[history[-1:]] = overall.get(history[-1:], 0) + sums
    means = {module: sums[0] / sums[1] for module, sums in overall.items()}
    pooled: dict[History, np.ndarray] = {}
    for history in sorted(by_state, key=len):
        key, mean = _longest_suffix(history, means), by_state[history][0] / by_state[history][1]
        if abs(mean - means[key]) > TIME_DIFFERENCE * means[key]:
            key, means[history] = history, mean
        pooled[key] = pooled.get(key, 0) + by_state[history]
    return {key: seconds(sums[0] / sums[1]) for key, sums in (overall | pooled).items()}


def _suffixes(history: History) -> Iterator[History]:
    """Yield the history's suffixes, the longest first, beginning with the history itself."""
    return (history[cut:] for cut in range(len(history)))


def _longest_suffix(history: History, keys: Container[History]) -> History:
    """Return the longest suffix of the history that is among `keys`, or () if there is none."""
    return next((suffix for suffix in _suffixes(history) if suffix in keys), ())
