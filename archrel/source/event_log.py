"""Turns each recorded run into one path of visits, and writes the paths as a CSV log for `read_runs`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from archrel.arrays import Ints
from archrel.errors import printable
from archrel.source.spool import RecordedRun

_BATCH = 2**18  # the number of rows that are written at a time, which limits memory


@dataclass(frozen=True)
class RunPath:
    """A run as one sequence of visits. `modules` and `durations` have an entry for each visit."""

    run: RecordedRun
    failed: bool  # whether the run failed, which it then did in its last visit
    start: int  # on the clock of time.perf_counter_ns, which all processes share
    modules: Ints
    durations: Ints
    threads: int  # how many threads the visits came from


def path_of(run: RecordedRun, failed: bool) -> RunPath | None:
    """Join the run's threads into one path, one after another. Return None if the run visited nothing.

    If the run failed, the thread that failed comes last, and stops at the visit that failed.
    """
    threads = run.threads()
    parts = [(thread.modules, thread.durations) for thread in threads]
    if failed and run.blamed is not None:
        # Blame the visit in which the exception was raised, or else the blamed module's last visit.
        visits = [
            ((thread.owned and thread.slots[position] == run.slot, thread.starts[position]), number, position)
            for number, thread in enumerate(threads)
            for blamed_visits in [np.flatnonzero(thread.modules == run.blamed)]
            for position in (*blamed_visits[thread.slots[blamed_visits] == run.slot], *blamed_visits[-1:])
        ]
        if visits:
            _, number, position = max(visits)
            modules, durations = parts.pop(number)
            parts.append((modules[: position + 1], durations[: position + 1]))
        else:  # the module failed while it was imported, or while visits were not being recorded
            parts.append((np.array([run.blamed]), np.zeros(1, dtype=np.int64)))
    elif failed and threads:
        parts.append(parts.pop(int(np.argmax([thread.starts[-1] for thread in threads]))))
    if not parts:
        return None
    modules, durations = map(np.concatenate, zip(*parts, strict=True))
    start = int(threads[0].starts[0]) if threads else time.perf_counter_ns()
    return RunPath(run, failed, start, modules, durations, len(threads))


class EventLog:
    """Writes a CSV row for each visit.

    A reader orders a run's visits by their start, so they are written as if each began when the last one
    ended.
    """

    def __init__(self, stream: BinaryIO, modules: Sequence[str]) -> None:
        self._stream, self._modules = stream, modules
        self._epoch = time.time_ns() - time.perf_counter_ns()
        self._paths: list[RunPath] = []
        self._rows = 0
        stream.write(b"run,module,start_ns,duration_ns,error,test\n")

    def add(self, path: RunPath) -> None:
        self._paths.append(path)
        self._rows += len(path.modules)
        if self._rows >= _BATCH:
            self.flush()

    def flush(self) -> None:
        import polars as pl

        paths, self._paths, self._rows = self._paths, [], 0
        if not paths:
            return
        ends = np.cumsum([len(path.modules) for path in paths])
        modules = np.concatenate([path.modules for path in paths])
        durations = np.concatenate([path.durations for path in paths])
        starts = np.concatenate([self._starts(path) for path in paths])
        names, ids = pl.Series(self._modules), pl.Series([path.run.id for path in paths])
        tests = pl.Series([_cell(path.run.test) for path in paths], dtype=pl.String)
        failed = np.array([path.failed for path in paths])
        for first in range(0, len(modules), _BATCH):
            rows = np.arange(first, min(first + _BATCH, len(modules)))
            run = np.searchsorted(ends, rows, side="right")
            last = rows == ends[run] - 1
            columns = {
                "run": ids.gather(run),
                "module": names.gather(modules[rows]),
                "start": starts[rows],
                "duration": pl.Series(durations[rows]).replace(0, None),
                "error": (last & failed[run]).astype(np.int8),
                "test": tests.gather(run).set(pl.Series(~last), None),
            }
            self._stream.write(pl.DataFrame(columns).write_csv(include_header=False).encode())

    def _starts(self, path: RunPath) -> Ints:
        steps = np.maximum(path.durations, 1)
        starts: Ints = self._epoch + path.start + np.cumsum(steps) - steps
        return starts


def _cell(test: str | None) -> str | None:
    """Return a test's id on one line, escaped so that a spreadsheet does not take it for a formula."""
    return test and "'" * test.startswith(("=", "+", "-", "@")) + printable(test)
