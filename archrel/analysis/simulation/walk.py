"""Many runs at once, one visit at a time, through the model as it is written.

Each run draws a unit exponential allowance and fails when the hazards of its visits and hand-overs
have used it up. That is the same as a coin for each of them, with one random number.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from archrel.analysis.simulation.accumulated import Accumulated
from archrel.analysis.simulation.effort import MAX_STEPS, too_long
from archrel.analysis.simulation.keys import Keys
from archrel.arrays import Bools, Floats, Ints
from archrel.model.architecture import Architecture

_BATCH = 25_000  # runs whose arrays stay in the processor's cache
_BATCH_CELLS = 20_000_000  # names and clocks that a batch may hold


@dataclass(frozen=True, eq=False)
class Walked:
    """How each run of a batch ended, and its visits if they were kept."""

    culprit: Ints  # of a single run: a module, or the number of modules plus an interface; -1 for success
    moment: Floats  # of the failure, in service
    visits: Ints  # the modules visited, run after run
    lengths: Ints


class Walker:
    """The model's tables. With N modules, the code N stands for START and for END, which leads to it."""

    def __init__(self, model: Architecture, *, failing: bool = True) -> None:
        flow, laws = model.flow, model.laws
        self.keys, self.start = Keys(model), len(model.modules)
        self.restart, self.failing = model.on_end == "restart", failing
        self.per_visit = np.append(_hazard(laws.probability, laws.survival), 0.0)
        self.rate = np.append(laws.rate, 0.0)
        self.varying = list(laws.varying.values()) if failing else []
        self.law_of = np.full(self.start + 1, -1)
        self.law_of[list(laws.varying)] = np.arange(len(laws.varying))
        self.batch = max(1, min(_BATCH, _BATCH_CELLS // (self.keys.depth + len(self.varying))))

        rows = flow.weights.copy()
        rows.eliminate_zeros()
        (first,) = np.nonzero(flow.start)
        self.targets = np.append(rows.indices, first).astype(np.int64)
        bounds = np.append(rows.indptr, len(self.targets))
        weights, row = (
            np.append(rows.data, flow.start[first]),
            np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)),
        )
        # Row r spreads its entries over (r, r + 1], so one search serves runs that are in different rows.
        rising = np.cumsum(weights / np.bincount(row, weights)[row])
        before = np.append(0.0, rising)[bounds[row]]
        self.ladder = row + (rising - before) / (rising[bounds[row + 1] - 1] - before)
        self.last_entry = bounds[1:] - 1

        pairs = np.array([a * (self.start + 1) + b for a, b in model.interfaces], dtype=np.int64)
        sides = np.array([(law.probability, law.survival) for law in model.interfaces.values()]).reshape(
            -1, 2
        )
        self.interface = np.full(len(self.targets), -1)
        if len(pairs):
            sources = np.array([*(flow.key(r)[-1] for r in range(rows.shape[0])), self.start])
            taken, order = sources[row] * (self.start + 1) + self.targets, np.argsort(pairs)
            place = order[np.minimum(np.searchsorted(pairs, taken, sorter=order), len(pairs) - 1)]
            self.interface = np.where(pairs[place] == taken, place, -1)
        self.per_step = np.append(_hazard(*sides.T), 0.0)[self.interface] if len(pairs) else None

    def batches(self, runs: int) -> list[tuple[int, int]]:
        """Each batch's number and size. They depend on nothing else, so neither do the random numbers."""
        return [(n, min(self.batch, runs - done)) for n, done in enumerate(range(0, runs, self.batch))]

    def walk(self, batch: tuple[int, int], seed: int, horizon: float | None, keep: bool = False) -> Walked:
        """Single runs, or with a horizon the system in service up to it."""
        number, size = batch
        rng = np.random.default_rng([seed, int(horizon is not None), number])
        return _Batch(self, size, rng, horizon).finish(keep)


class _Batch:
    """`runs` numbers the runs still going; `module`, `allowance` and `now` go along with it."""

    def __init__(self, walker: Walker, size: int, rng: np.random.Generator, horizon: float | None) -> None:
        self.walker, self.size, self.rng, self.horizon = walker, size, rng, horizon
        self.runs: Ints = np.arange(size)
        self.module: Ints = np.full(size, walker.start)
        self.allowance = rng.standard_exponential(size) if walker.failing else np.zeros(size)
        self.now = np.zeros(size)
        self.recent = np.zeros((walker.keys.depth, size), dtype=np.int32)
        self.tables = [Accumulated(law, math.inf if horizon is None else horizon) for law in walker.varying]
        self.clocks = np.zeros((len(walker.varying) if horizon is None else 0, size))
        self.culprit, self.moment = np.full(size, -1), np.full(size, math.inf)

    def finish(self, keep: bool) -> Walked:
        trail: list[tuple[Ints, Ints]] = [(np.zeros(0, np.int32), np.zeros(0, np.int32))]
        step = 0
        while len(self.runs):
            if keep and step:
                trail.append((self.runs.astype(np.int32), self.module.astype(np.int32)))
            self._step(step)
            step += 1
            if step > 4 * MAX_STEPS:  # the estimate made beforehand was too low
                raise too_long(f"a run is still going after {step - 1:,} visits", self.horizon)
        runs, visits = map(np.concatenate, zip(*trail, strict=True))
        lengths = np.bincount(runs, minlength=self.size)
        return Walked(self.culprit, self.moment, visits[np.argsort(runs, kind="stable")], lengths)

    def _step(self, step: int) -> None:
        walker, keys = self.walker, self.walker.keys
        if keys.depth > 1:
            self.recent[step % keys.depth][self.runs] = self.module
        node = keys.match(self.module, self.recent, step, self.runs)
        row = keys.row[node]
        entry = np.searchsorted(walker.ladder, row + self.rng.random(len(row)), side="right")
        entry = np.minimum(entry, walker.last_entry[row])  # the sum can round up to the next row
        going = self._visit(keys.time[node], entry) if walker.failing else np.ones(len(row), dtype=bool)
        self.module = walker.targets[entry]
        if self.horizon is None or not walker.restart:
            going &= self.module != walker.start
        if not going.all():
            (kept,) = np.nonzero(going)
            self.runs, self.module = self.runs[kept], self.module[kept]
            self.allowance, self.now = self.allowance[kept], self.now[kept]

    def _visit(self, time: Floats, entry: Ints) -> Bools:
        """Spend the visit and the hand-over after it. Returns which runs go on."""
        walker = self.walker
        going = self._execute(time) if self.horizon is None else self._stay(time, self.horizon)
        self.allowance -= walker.per_visit[self.module]
        failed = self._newly_failed(going)
        self.culprit[self.runs[failed]] = self.module[failed]
        if walker.per_step is not None:
            self.allowance -= walker.per_step[entry]
            failed = self._newly_failed(going)
            self.culprit[self.runs[failed]] = walker.start + walker.interface[entry[failed]]
        return going

    def _newly_failed(self, going: Bools) -> Ints:
        (failed,) = np.nonzero(going & (self.allowance < 0))
        going[failed] = False
        self.moment[self.runs[failed]] = self.now[failed]
        return failed

    def _execute(self, time: Floats) -> Bools:
        """In one run a visit takes just its time, and a module's clock runs only while it executes."""
        with np.errstate(over="ignore"):
            self.allowance -= self.walker.rate[self.module] * time
        for law, places in self._by_law():
            table, runs = self.tables[law], self.runs[places]
            before = self.clocks[law, runs]
            after = self.clocks[law, runs] = before + time[places]
            self.allowance[places] -= table(after) - table(before)
        return np.ones(len(time), dtype=bool)

    def _stay(self, time: Floats, horizon: float) -> Bools:
        """In service a stay is exponential, and every law follows the one clock of the system."""
        with np.errstate(over="ignore"):
            stay = time * self.rng.standard_exponential(len(time))
            began, going = self.now, stay <= horizon - self.now
            stay = np.minimum(stay, horizon - began)
            rate, self.now = self.walker.rate[self.module], np.minimum(began + stay, horizon)
            hazard = rate * stay
        (worn,) = np.nonzero(hazard > self.allowance)
        self.moment[self.runs[worn]] = began[worn] + self.allowance[worn] / rate[worn]
        for law, places in self._by_law():
            table = self.tables[law]
            after, before = table(self.now[places]), table(began[places])
            hazard[places] = after - before
            reached = before + self.allowance[places]
            self.moment[self.runs[places[reached < after]]] = table.time_of(reached[reached < after])
        self.allowance -= hazard
        going &= self.allowance >= 0
        return going

    def _by_law(self) -> Iterator[tuple[int, Ints]]:
        """For each varying law in use at this step, the places of the runs that are in its module."""
        if not self.tables:
            return
        law = self.walker.law_of[self.module]
        (places,) = np.nonzero(law >= 0)
        places = places[np.argsort(law[places], kind="stable")]
        for group in np.split(places, np.flatnonzero(np.diff(law[places])) + 1) if len(places) else ():
            yield int(law[group[0]]), group


def _hazard(probability: Floats, survival: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.where(probability < 0.5, -np.log1p(-probability), -np.log(survival))
