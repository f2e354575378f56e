"""Simulates a batch of runs together, one visit of each at a time, on the model as it is written.

Each run draws a threshold from the unit exponential distribution, and fails when the cumulative hazard of its
visits and hand-overs passes it. That is equivalent to a Bernoulli trial for each of them, but takes only one
random number. A run can survive a failed call, so each call draws a threshold of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.solve.simulation.cumulative import CumulativeHazard
from archrel.solve.simulation.effort import MAX_STEPS, too_long
from archrel.solve.simulation.machine import Machine
from archrel.solve.simulation.program import SUCCEEDED
from archrel.solve.simulation.tables import Tables

RunBatch = tuple[int, int]  # the batch's number, and how many runs it has


@dataclass(frozen=True, eq=False)
class BatchResult:
    """How each run of a batch ended, and its visits if they were kept."""

    # What failed each single run: a module's index, or the number of modules plus an interface's index. It is
    # -1 for a run that succeeded.
    culprit: Ints
    unreached: Ints  # the module to which a failed hand-over led, or -1
    failure_time: Floats  # when each life in service failed; infinite if it did not
    calls: Ints  # the visits and calls to each module, summed over the runs
    met_unknown: bool  # whether a call failed whose handling is unknown
    # A column for each kept visit, run after run. The rows hold its module, its depth of calls, and then
    # each variable's class. Calls have columns too, but only in a simulation in which nothing fails.
    visits: Ints
    lengths: Ints  # how many columns of `visits` belong to each run


def walk(
    tables: Tables,
    seed: int,
    horizon: float | None,
    batch: RunBatch,
    *,
    keep: bool = False,
    handled: bool = False,
) -> BatchResult:
    """Simulate a batch of single runs or, with a `horizon`, of lives in service up to that time.

    `keep` records the visits. `handled` says whether a run survives a failed call whose handling is unknown.
    """
    number, size = batch
    rng = np.random.default_rng([seed, int(horizon is not None), number])
    return _Walk(tables, size, rng, horizon, keep, handled).finish()


class _Walk:
    """The state of one batch while it is simulated.

    `runs` holds the numbers of the unfinished runs, and a position is an index into it. `module`, `law`,
    `margin`, `now` and `values` are indexed by position. The other arrays that have an entry for each run are
    indexed by its number.

    `module` is the module being visited, and `law` is that module or the `when` entry whose law applies.
    `margin` is what is left of the run's threshold, `now` is its time in service, and `values` holds its
    variables.
    """

    def __init__(
        self,
        tables: Tables,
        size: int,
        rng: np.random.Generator,
        horizon: float | None,
        keep: bool,
        handled: bool,
    ) -> None:
        self.tables, self.size, self.rng, self.horizon = tables, size, rng, horizon
        self.keep, self.handled, self.met_unknown = keep, handled, False
        self.runs: Ints = np.arange(size)
        self.module: Ints = np.full(size, tables.start)
        self.law = self.module
        self.margin = rng.standard_exponential(size) if tables.failing else np.zeros(size)
        self.now = np.zeros(size)
        self.values: Ints = np.zeros(
            (len(tables.variables.names) if tables.variables else 0, size), dtype=int
        )
        self.recent = np.zeros((tables.keys.depth, size), dtype=np.int32)
        self.hazards = [CumulativeHazard(law, horizon or math.inf) for law in tables.varying]
        self.clocks = np.zeros((len(tables.varying) if horizon is None else 0, size))
        self.down = tables.outages.draw(rng, size, in_service=horizon is not None) if tables.outages else None
        self.culprit, self.unreached, self.failure_time = (
            np.full(size, -1),
            np.full(size, -1),
            np.full(size, math.inf),
        )
        self.calls = np.zeros(tables.start + 1, dtype=np.int64)
        self.recorded = [np.zeros((3 + len(self.values), 0), dtype=np.int32)]

    def finish(self) -> BatchResult:
        """Take steps until every run has ended."""
        machine, step = Machine(self.tables.program, self) if self.tables.program else None, 0
        while len(self.runs):
            self._step(step, machine)
            step += 1
            if step > 4 * MAX_STEPS:  # the estimate made beforehand was too low
                raise too_long(f"a run is still going after {step - 1:,} visits", self.horizon)
        recorded = np.concatenate(self.recorded, axis=1)
        visits, lengths = (
            recorded[1:, np.argsort(recorded[0], kind="stable")],
            np.bincount(recorded[0], minlength=self.size),
        )
        return BatchResult(
            self.culprit,
            self.unreached,
            self.failure_time,
            self.calls[:-1],
            self.met_unknown,
            visits,
            lengths,
        )

    def _step(self, step: int, machine: Machine | None) -> None:
        """Make one visit in each unfinished run: the module's own work, its calls, and the hand-over."""
        tables, keys = self.tables, self.tables.keys
        if keys.depth > 1:
            self.recent[step % keys.depth][self.runs] = self.module
        node = keys.match(self.module, self.recent, step, self.runs)
        row, self.law, setter = keys.row[node], self.module, self.module
        if tables.variables:
            self.law, setter, row_source = tables.variables.select(self.module, self.values)
            row = np.where(row_source == self.module, row, keys.row[row_source])
        entry = tables.steps.entries(row, self.rng.random(len(row)))
        if self.keep and step:
            self._record(np.arange(len(row)), self.module, np.zeros_like(row))
        going = self._visit(keys.time[node]) if tables.failing else np.ones(len(row), dtype=bool)
        if machine and tables.program:
            (calling,) = np.nonzero(going & (tables.program.entry[self.module] != SUCCEEDED))
            culprit = machine.execute(calling, self.module[calling])
            self._fail(going, calling[culprit >= 0], culprit[culprit >= 0])
        if tables.variables:
            tables.variables.assign(setter, self.values, self.rng)
        self.module = tables.steps.outcomes[entry]
        if tables.failing and len(tables.interface_hazard) > 1:
            self._hand_over(going, tables.interface[entry])
        if self.horizon is None or not tables.restart:
            going &= self.module != tables.start
        if not going.all():
            (kept,) = np.nonzero(going)
            self.runs, self.module, self.values = self.runs[kept], self.module[kept], self.values[:, kept]
            self.margin, self.now = self.margin[kept], self.now[kept]

    def _record(self, positions: Ints, modules: Ints, depth: Ints) -> None:
        self.recorded.append(
            np.vstack([self.runs[positions], modules, depth, self.values[:, positions]], dtype=np.int32)
        )

    def _fail(self, going: Bools, positions: Ints, culprit: Ints) -> None:
        going[positions] = False
        self.culprit[self.runs[positions]], self.failure_time[self.runs[positions]] = (
            culprit,
            self.now[positions],
        )

    # The visits of the flow

    def _visit(self, time: Floats) -> Bools:
        """Apply the module's own law and its outage. Returns which runs go on."""
        tables = self.tables
        going = self._in_one_run(time) if self.horizon is None else self._in_service(time, self.horizon)
        self.margin -= tables.visit_hazard[self.law]
        if self.down is not None:
            self.margin[self._is_down(self.module, self.runs)] = -math.inf
        (failed,) = np.nonzero(going & (self.margin < 0))
        self._fail(going, failed, self.law[failed])
        return going

    def _hand_over(self, going: Bools, interface: Ints) -> None:
        """Apply the law of the interface to the next module. A failed hand-over still counts as a call."""
        self.margin -= self.tables.interface_hazard[interface]
        (failed,) = np.nonzero(going & (self.margin < 0))
        self._fail(going, failed, self.tables.start + interface[failed])
        self.unreached[self.runs[failed]] = self.module[failed]
        np.add.at(self.calls, self.module[failed], 1)

    def _is_down(self, modules: Ints, runs: Ints) -> Bools:
        assert self.down is not None and self.tables.outages
        return self.down[self.tables.outages.row[modules], runs]

    def _in_one_run(self, time: Floats) -> Bools:
        """Apply the intensities in a single run, where a visit takes exactly its stated time."""
        np.add.at(self.calls, self.law, 1)
        with np.errstate(over="ignore"):
            self.margin -= self.tables.rate[self.law] * time
        for law, positions in self._by_law(self.law):
            self.margin[positions] -= self._advance_clock(law, self.runs[positions], time[positions])
        return np.ones(len(time), dtype=bool)

    def _advance_clock(self, law: int, runs: Ints, time: Floats) -> Floats:
        """Advance a varying law's clock in these runs by `time`, and return the hazard over that time.

        In a single run, the clock advances only while the law's module executes.
        """
        before = self.clocks[law, runs]
        after = self.clocks[law, runs] = before + time
        return self.hazards[law](after) - self.hazards[law](before)

    def _in_service(self, time: Floats, horizon: float) -> Bools:
        """Apply the intensities in service. Returns which lives have neither failed nor reached the horizon.

        The length of a visit is exponential, and every law follows the one clock of the system. The mean
        length includes the visit's calls, so the module's own intensity is scaled by its share of that mean.
        """
        share = np.broadcast_to(1.0, len(time))
        if self.tables.program:
            own, time = time, time + self.tables.time_in_calls[self.module]
            share = own / np.where(time > 0, time, 1.0)
        with np.errstate(over="ignore"):
            stay = time * self.rng.standard_exponential(len(time))
            began, going = self.now, stay <= horizon - self.now
            stay = np.minimum(stay, horizon - began)
            rate, self.now = self.tables.rate[self.law] * share, np.minimum(began + stay, horizon)
            hazard = rate * stay
        (failed,) = np.nonzero(hazard > self.margin)
        self.failure_time[self.runs[failed]] = began[failed] + self.margin[failed] / rate[failed]
        for law, positions in self._by_law(self.law):
            cumulative = self.hazards[law]
            after, before = cumulative(self.now[positions]), cumulative(began[positions])
            hazard[positions] = (after - before) * share[positions]
            fails = hazard[positions] > self.margin[positions]
            reached = before[fails] + self.margin[positions[fails]] / share[positions[fails]]
            self.failure_time[self.runs[positions[fails]]] = cumulative.time_of(reached)
        self.margin -= hazard
        going &= self.margin >= 0
        return going

    def _by_law(self, modules: Ints) -> Iterator[tuple[int, Ints]]:
        """Yield each varying law among these modules, with the indices into `modules` that have it."""
        if not self.hazards:
            return
        law = self.tables.varying_law[modules]
        (indices,) = np.nonzero(law >= 0)
        indices = indices[np.argsort(law[indices], kind="stable")]
        for group in np.split(indices, np.flatnonzero(np.diff(law[indices])) + 1) if len(indices) else ():
            yield int(law[group[0]]), group

    # The methods of `Environment`, which the stack machine calls

    def call(self, positions: Ints, callee: Ints, interface: Ints, is_retry: Bools, depth: Ints) -> Ints:
        tables = self.tables
        if not tables.failing:
            self._record(positions, callee, depth)
            return np.full(len(positions), -1)
        np.add.at(self.calls, callee, 1)
        margin = self.rng.standard_exponential(len(positions)) - tables.interface_hazard[interface]
        hazard = tables.call_hazard[callee]
        for law, group in self._by_law(np.where(margin >= 0, callee, tables.start)):
            time = tables.time[callee[group]]
            if self.horizon is None:
                hazard[group] = self._advance_clock(law, self.runs[positions[group]], time)
            else:  # a call is taken to end when its visit does, which is now
                begin = np.maximum(self.now[positions[group]] - time, 0.0)
                hazard[group] = self.hazards[law](begin + time) - self.hazards[law](begin)
        if is_retry.any():
            on_retry = tables.retry_hazard[callee]
            hazard = np.where(is_retry & ~np.isnan(on_retry), on_retry, hazard)
        fails = margin < hazard
        if self.down is not None:
            fails |= self._is_down(callee, self.runs[positions])
        return np.where(margin < 0, tables.start + interface, np.where(fails, callee, -1))

    def assumed_handling(self) -> float:
        self.met_unknown = True
        return float(self.handled)
