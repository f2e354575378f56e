"""The interface to the simulator. It splits the runs into batches, simulates them, and adds up the counts.

It simulates either single runs, from START to END, or lives in service. In a life the system serves until it
fails or reaches a time horizon.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.errors import InputError
from archrel.model.architecture import Architecture
from archrel.solve.review import named_modules, untimed, untimed_message
from archrel.solve.service.generator import check_times
from archrel.solve.simulation.effort import check_effort
from archrel.solve.simulation.tables import Tables
from archrel.solve.simulation.walk import BatchResult, RunBatch, walk
from archrel.work import map_tasks

_TASKS = 200  # the batches are dealt out to at most this many tasks

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Tally:
    """Totals over single runs."""

    blame: Ints  # the runs failed by each module, and then by each interface
    calls: Ints  # to each module
    failures_if_handled: int = 0
    kept: list[BatchResult] = field(default_factory=list)  # each batch with its visits, if they were kept


class Simulator:
    """Executes every visit and call of `runs` runs. Without `failing`, nothing fails and nothing is down.

    It follows each varying law as it is, and reads the model for itself, so it is a check on `Solver`. The same
    seed gives the same figures, also on the Dask cluster at the address `scheduler`.
    """

    def __init__(
        self, model: Architecture, runs: int, seed: int, scheduler: str | None, *, failing: bool = True
    ) -> None:
        self._model, self._runs, self._seed, self._scheduler = model, runs, seed, scheduler
        self._tables = Tables(model, failing=failing)

    def check(self, horizon: float | None, *, keep: bool = False) -> None:
        """Raise InputError if the simulation is impossible or would take too long.

        The check is for lives in service up to `horizon`, or for single runs if that is None.
        """
        model, tables = self._model, self._tables
        if horizon is not None:
            if (missing := untimed(model)).any():
                raise InputError(untimed_message(named_modules(model, missing)))
            chain = replace(model.chain, time=model.chain.time + tables.time_in_calls[model.chain.visited])
            check_times(model, chain, restart=model.on_end == "restart")
        cluster = self._scheduler is not None
        check_effort(
            model, self._runs, tables.batch, horizon, cluster=cluster, keep=keep, failing=tables.failing
        )

    def single_runs(self, *, keep: bool) -> Tally:
        """Simulate the runs from START to END. With `keep`, the result also holds their visits."""
        # Kept runs must stay in their order, so each batch is then a task of its own.
        tasks = [[batch] for batch in self._batches()] if keep else self._batches_by_task()
        task = partial(_single_runs, self._tables, self._seed, keep)
        tallies = map_tasks(task, tasks, "Simulating runs", self._scheduler)
        return Tally(
            np.sum([tally.blame for tally in tallies], axis=0),
            np.sum([tally.calls for tally in tallies], axis=0),
            sum(tally.failures_if_handled for tally in tallies),
            [walked for tally in tallies for walked in tally.kept],
        )

    def in_service(self, times: Floats) -> Ints:
        """How many lives have failed by each time.

        The first row takes unknown handling as fatal, and the second takes it as handled.
        """
        task = partial(_in_service, self._tables, self._seed, times)
        return np.asarray(
            np.sum(map_tasks(task, self._batches_by_task(), "Simulating service", self._scheduler), axis=0)
        )

    def paths(self) -> list[BatchResult]:
        """The visits and calls of every run, batch by batch."""
        task = partial(walk, self._tables, self._seed, None, keep=True)
        return map_tasks(task, self._batches(), "Drawing scenarios", self._scheduler)

    def _batches(self) -> list[RunBatch]:
        batches = self._tables.batches(self._runs)
        _log.info("Monte Carlo simulation of %d runs in %d batches", self._runs, len(batches))
        return batches

    def _batches_by_task(self) -> list[list[RunBatch]]:
        batches = self._batches()
        return [batches[first::_TASKS] for first in range(min(_TASKS, len(batches)))]


def _both_ways(
    tables: Tables, seed: int, horizon: float | None, batch: RunBatch, keep: bool = False
) -> tuple[BatchResult, BatchResult]:
    """Simulate the batch with unknown handling taken as fatal, and again with it taken as handled.

    If no call with unknown handling has failed, the second would be the same, so it is skipped.
    """
    walked = walk(tables, seed, horizon, batch, keep=keep)
    return walked, walk(tables, seed, horizon, batch, handled=True) if walked.met_unknown else walked


def _single_runs(tables: Tables, seed: int, keep: bool, batches: list[RunBatch]) -> Tally:
    parts = tables.start + len(tables.interface_hazard) - 1
    tally = Tally(np.zeros(parts, dtype=np.int64), np.zeros(tables.start, dtype=np.int64))
    for batch in batches:
        walked, handled = _both_ways(tables, seed, None, batch, keep)
        tally.blame += np.bincount(walked.culprit[walked.culprit >= 0], minlength=parts)
        tally.calls += walked.calls
        tally.failures_if_handled += int((handled.culprit >= 0).sum())
        tally.kept += [walked] if keep else []
    return tally


def _in_service(tables: Tables, seed: int, times: Floats, batches: list[RunBatch]) -> Ints:
    failed = np.zeros((2, len(times)), dtype=np.int64)
    for batch in batches:
        for row, walked in zip(failed, _both_ways(tables, seed, float(times.max()), batch), strict=True):
            row += np.searchsorted(np.sort(walked.failure_time), times, side="right")
    return failed
