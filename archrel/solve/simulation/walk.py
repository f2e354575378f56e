"""Monte Carlo runs, many at once and one visit at a time, through the model as it is written.

Each run draws a unit exponential threshold, and fails when the cumulative hazard of its visits and hand-overs
passes it. That is the same as a coin for each of them, with one random number. Calls can fail and be survived,
so each of those draws its own.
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

Batch = tuple[int, int]  # its number and its size


@dataclass(frozen=True, eq=False)
class Walked:
    """How each run of a batch ended, and its visits if they were kept."""

    culprit: Ints  # of a single run: a module, or the number of modules plus an interface; -1 for success
    unreached: Ints  # the module to which a failed hand-over led, or -1
    moment: Floats  # of the failure, in service
    calls: Ints  # to each module, in all the runs
    met_unknown: bool  # whether a call failed whose handling is unknown
    visits: (
        Ints  # a column for each, run after run: its module, its depth of calls, then each variable's class
    )
    lengths: Ints


def walk(
    tables: Tables,
    seed: int,
    horizon: float | None,
    batch: Batch,
    *,
    keep: bool = False,
    handled: bool = False,
) -> Walked:
    """Single runs, or with a horizon the system in service up to it. Unknown handling is as in `handled`."""
    number, size = batch
    rng = np.random.default_rng([seed, int(horizon is not None), number])
    return _Walk(tables, size, rng, horizon, keep, handled).finish()


class _Walk:
    """`runs` numbers the runs still going. `module`, `margin`, `now` and `values` go along with it.

    `margin` is what is left of the threshold. `law` is the module, or the `when` entry whose law holds.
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
        self.culprit, self.unreached, self.moment = (
            np.full(size, -1),
            np.full(size, -1),
            np.full(size, math.inf),
        )
        self.calls = np.zeros(tables.start + 1, dtype=np.int64)
        self.trail = [np.zeros((3 + len(self.values), 0), dtype=np.int32)]

    def finish(self) -> Walked:
        machine, step = Machine(self.tables.program, self) if self.tables.program else None, 0
        while len(self.runs):
            self._step(step, machine)
            step += 1
            if step > 4 * MAX_STEPS:  # the estimate made beforehand was too low
                raise too_long(f"a run is still going after {step - 1:,} visits", self.horizon)
        trail = np.concatenate(self.trail, axis=1)
        visits, lengths = (
            trail[1:, np.argsort(trail[0], kind="stable")],
            np.bincount(trail[0], minlength=self.size),
        )
        return Walked(
            self.culprit, self.unreached, self.moment, self.calls[:-1], self.met_unknown, visits, lengths
        )

    def _step(self, step: int, machine: Machine | None) -> None:
        tables, keys = self.tables, self.tables.keys
        if keys.depth > 1:
            self.recent[step % keys.depth][self.runs] = self.module
        node = keys.match(self.module, self.recent, step, self.runs)
        row, self.law, setter = keys.row[node], self.module, self.module
        if tables.variables:
            self.law, setter, leader = tables.variables.select(self.module, self.values)
            row = np.where(leader == self.module, row, keys.row[leader])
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

    def _record(self, places: Ints, modules: Ints, depth: Ints) -> None:
        self.trail.append(
            np.vstack([self.runs[places], modules, depth, self.values[:, places]], dtype=np.int32)
        )

    def _fail(self, going: Bools, places: Ints, culprit: Ints) -> None:
        going[places] = False
        self.culprit[self.runs[places]], self.moment[self.runs[places]] = culprit, self.now[places]

    # The visits of the flow

    def _visit(self, time: Floats) -> Bools:
        """The module's own work. Returns which runs go on."""
        tables = self.tables
        going = self._in_one_run(time) if self.horizon is None else self._in_service(time, self.horizon)
        self.margin -= tables.visit_hazard[self.law]
        if self.down is not None:
            self.margin[self._is_down(self.module, self.runs)] = -math.inf
        (failed,) = np.nonzero(going & (self.margin < 0))
        self._fail(going, failed, self.law[failed])
        return going

    def _hand_over(self, going: Bools, interface: Ints) -> None:
        self.margin -= self.tables.interface_hazard[interface]
        (failed,) = np.nonzero(going & (self.margin < 0))
        self._fail(going, failed, self.tables.start + interface[failed])
        self.unreached[self.runs[failed]] = self.module[failed]
        np.add.at(self.calls, self.module[failed], 1)

    def _is_down(self, modules: Ints, runs: Ints) -> Bools:
        assert self.down is not None and self.tables.outages
        return self.down[self.tables.outages.place[modules], runs]

    def _in_one_run(self, time: Floats) -> Bools:
        """A visit takes just its time."""
        np.add.at(self.calls, self.law, 1)
        with np.errstate(over="ignore"):
            self.margin -= self.tables.rate[self.law] * time
        for law, places in self._by_law(self.law):
            self.margin[places] -= self._advance_clock(law, self.runs[places], time[places])
        return np.ones(len(time), dtype=bool)

    def _advance_clock(self, law: int, runs: Ints, time: Floats) -> Floats:
        """In one run a law's clock runs only while its module executes. Returns the hazard of this time."""
        before = self.clocks[law, runs]
        after = self.clocks[law, runs] = before + time
        return self.hazards[law](after) - self.hazards[law](before)

    def _in_service(self, time: Floats, horizon: float) -> Bools:
        """The sojourn time is exponential, and every law follows the one clock of the system.

        Its mean includes the visit's calls, and the module's own intensity acts on its share of that.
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
        self.moment[self.runs[failed]] = began[failed] + self.margin[failed] / rate[failed]
        for law, places in self._by_law(self.law):
            cumulative = self.hazards[law]
            after, before = cumulative(self.now[places]), cumulative(began[places])
            hazard[places] = (after - before) * share[places]
            fails = hazard[places] > self.margin[places]
            reached = before[fails] + self.margin[places[fails]] / share[places[fails]]
            self.moment[self.runs[places[fails]]] = cumulative.time_of(reached)
        self.margin -= hazard
        going &= self.margin >= 0
        return going

    def _by_law(self, modules: Ints) -> Iterator[tuple[int, Ints]]:
        """Each varying law among these modules, with the places that have it."""
        if not self.hazards:
            return
        law = self.tables.varying_law[modules]
        (places,) = np.nonzero(law >= 0)
        places = places[np.argsort(law[places], kind="stable")]
        for group in np.split(places, np.flatnonzero(np.diff(law[places])) + 1) if len(places) else ():
            yield int(law[group[0]]), group

    # What the machine asks

    def call(self, places: Ints, callee: Ints, interface: Ints, is_retry: Bools, depth: Ints) -> Ints:
        tables = self.tables
        if not tables.failing:
            self._record(places, callee, depth)
            return np.full(len(places), -1)
        np.add.at(self.calls, callee, 1)
        margin = self.rng.standard_exponential(len(places)) - tables.interface_hazard[interface]
        hazard = tables.call_hazard[callee]
        for law, group in self._by_law(np.where(margin >= 0, callee, tables.start)):
            time = tables.time[callee[group]]
            if self.horizon is None:
                hazard[group] = self._advance_clock(law, self.runs[places[group]], time)
            else:  # the calls end with their visit, which is now
                begin = np.maximum(self.now[places[group]] - time, 0.0)
                hazard[group] = self.hazards[law](begin + time) - self.hazards[law](begin)
        if is_retry.any():
            on_retry = tables.retry_hazard[callee]
            hazard = np.where(is_retry & ~np.isnan(on_retry), on_retry, hazard)
        fails = margin < hazard
        if self.down is not None:
            fails |= self._is_down(callee, self.runs[places])
        return np.where(margin < 0, tables.start + interface, np.where(fails, callee, -1))

    def assumed_handling(self) -> float:
        self.met_unknown = True
        return float(self.handled)
