"""Rows of transition counts, and times, by history: as few keys as say the same thing."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence

import numpy as np

from archrel.arrays import Ints
from archrel.learn.chain.contexts import NOTHING, Steps
from archrel.model.flow import History
from archrel.model.laws import PerVisit
from archrel.traces.runs import NANOSECOND, Runs, as_count

Rows = dict[History, Counter[int]]  # the counts are fractions where sampling weights the runs
TIME_DIFFERENCE = 0.05  # a history has a time of its own if it is this far from the shorter one's


def observed_law(failures: float, visits: float) -> PerVisit:
    return PerVisit.observed(float(as_count(failures)), float(as_count(visits)))


def seconds(nanoseconds: float) -> float:
    return float(f"{nanoseconds * NANOSECOND:.7g}")


def count_rows(steps: Steps, histories: Sequence[History], state: Ints, *, shorten: bool) -> Rows:
    """A row for each state that was left, and shorter rows to fall back on.

    With `shorten`, a row with one successor is folded into the shorter row that has only the same one.
    """
    places = steps.places(steps.following != NOTHING)
    own: Rows = defaultdict(Counter)
    counted = steps.successors(places, state[places], len(histories))
    for source, target, count in zip(*(column.tolist() for column in counted), strict=True):
        own[histories[source]][target] = as_count(count)

    # Where only failed runs were in a state, it follows the longest suffix of it that any run left.
    stops = [histories[s] for s in np.unique(state[steps.following == NOTHING]).tolist()]
    stops = [history for history in stops if history not in own]
    wanted = {suffix for history in stops for suffix in _suffixes(history)}
    pooled: Rows = defaultdict(Counter)
    for history, row in own.items():
        for suffix in _suffixes(history) if wanted else [history[-1:]]:
            if len(suffix) == 1 or suffix in wanted:
                pooled[suffix].update(row)
    spare: set[History] = {history for history in pooled if len(history) == 1}
    spare.update(suffix for history in stops if (suffix := _longest(history, pooled)))

    rows: Rows = {}
    for history in sorted(own.keys() | spare, key=len):
        row, shorter = own.get(history) or pooled[history], _longest(history, rows)
        if not (shorten and shorter and len(row) == 1 and row.keys() == rows[shorter].keys()):
            rows[history] = row
        elif history in own and shorter in own:  # a pooled row holds these counts already
            rows[shorter].update(row)
    return rows


def mean_times(runs: Runs, steps: Steps, histories: Sequence[History], state: Ints) -> dict[History, float]:
    """Seconds for a visit, by module and by the histories that differ. Each module's total is kept."""
    if runs.time is None or runs.timed is None:
        return {}
    visit_state = state[steps.symbol != steps.edge]
    weight = 1.0 if runs.sampling is None else np.repeat(runs.sampling, runs.lengths)
    total, count = (np.bincount(visit_state, c * weight, len(histories)) for c in (runs.time, runs.timed))
    own = {histories[s]: np.array([total[s], count[s]]) for s in np.flatnonzero(count).tolist()}
    overall: dict[History, np.ndarray] = {}
    for history, sums in own.items():
        overall[history[-1:]] = overall.get(history[-1:], 0) + sums
    means = {module: sums[0] / sums[1] for module, sums in overall.items()}
    pooled: dict[History, np.ndarray] = {}
    for history in sorted(own, key=len):
        key, mean = _longest(history, means), own[history][0] / own[history][1]
        if abs(mean - means[key]) > TIME_DIFFERENCE * means[key]:
            key, means[history] = history, mean
        pooled[key] = pooled.get(key, 0) + own[history]
    return {key: seconds(sums[0] / sums[1]) for key, sums in (overall | pooled).items()}


def _suffixes(history: History) -> Iterator[History]:
    """Longest first."""
    return (history[cut:] for cut in range(len(history)))


def _longest(history: History, keys: Container[History]) -> History:
    return next((suffix for suffix in _suffixes(history) if suffix in keys), ())
