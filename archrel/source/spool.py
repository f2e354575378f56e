"""Reads the files that the traced processes wrote into the spool folder. `tracer.py` gives their format.

Visits are read one run at a time, so the memory that is needed depends only on the longest run. A slot is the
index of a record in a process's file of visits.
"""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from archrel.arrays import Ints

# This must match the layout of `tracer.VISIT`.
_VISIT = np.dtype(
    [("run", "<u4"), ("thread", "<u4"), ("module", "<u4"), ("start", "<i8"), ("duration", "<i8")]
)
_BLOCK = 2**20  # the number of records that are read at a time to find the runs


@dataclass
class _Process:
    """One process's file of visits. `modules` maps its module numbers to those of the whole recording."""

    path: Path
    modules: dict[int, int] = field(default_factory=dict)

    def read(self, first: int, count: int) -> NDArray[Any]:
        return np.fromfile(self.path, _VISIT, count, offset=first * _VISIT.itemsize)

    def extents(self) -> dict[int, tuple[int, int]]:
        """Return the first and last slot of each run, by the run's number in this process."""
        by_run: dict[int, tuple[int, int]] = {}
        size = self.path.stat().st_size // _VISIT.itemsize if self.path.exists() else 0
        for first in range(0, size, _BLOCK):
            runs = self.read(first, min(_BLOCK, size - first))["run"]
            numbers, firsts = np.unique(runs, return_index=True)
            lasts = len(runs) - 1 - np.unique(runs[::-1], return_index=True)[1]
            for run, low, high in zip(numbers.tolist(), firsts.tolist(), lasts.tolist(), strict=True):
                by_run[run] = by_run.get(run, (first + low,))[0], first + high
        return by_run


@dataclass(frozen=True)
class ThreadVisits:
    """The visits of one thread in one run."""

    owned: bool  # whether the thread belongs to the process in which the run began
    slots: Ints
    modules: Ints
    starts: Ints
    durations: Ints  # 0 where it is not known


@dataclass
class RecordedRun:
    """What the notes of all processes say about one run. `threads` reads its visits."""

    id: str
    owner: _Process | None = None  # the process in which the run began
    pid: int = 0
    test: str | None = None  # pytest's id for the test, or None if the run is a whole process
    outcome: str = "unfinished"
    blamed: int | None = None  # the module in which the exception was raised
    slot: int | None = None  # the slot of the visit in which it was raised
    flags: set[str] = field(default_factory=set)  # the tracer's warnings, such as "disk full"
    # Each process that recorded visits, with the run's number there and its first and last slot.
    parts: list[tuple[_Process, int, int, int]] = field(default_factory=list)

    def threads(self) -> list[ThreadVisits]:
        """Read the visits of each thread. The threads are in the order of their first visits."""
        by_thread = []
        for process, number, first, last in self.parts:
            visits = process.read(first, last - first + 1)
            codes = np.zeros(max(process.modules, default=0) + 1, dtype=np.int32)
            codes[list(process.modules)] = list(process.modules.values())
            rows = np.flatnonzero(
                (visits["run"] == number) & np.isin(visits["module"], list(process.modules))
            )
            rows = rows[np.argsort(visits["thread"][rows], kind="stable")]
            for thread_rows in np.split(rows, np.flatnonzero(np.diff(visits["thread"][rows])) + 1):
                if len(thread_rows):
                    columns = (
                        codes[visits["module"][thread_rows]],
                        visits["start"][thread_rows],
                        visits["duration"][thread_rows],
                    )
                    by_thread.append(ThreadVisits(process is self.owner, first + thread_rows, *columns))
        return sorted(by_thread, key=lambda thread: thread.starts[0])


@dataclass(frozen=True)
class Spooled:
    """The content of a spool folder: the number of processes, the names of the modules, and the runs."""

    processes: int
    modules: list[str]
    runs: list[RecordedRun]


def read_spool(folder: Path) -> Spooled:
    runs: dict[str, RecordedRun] = {}
    modules: dict[str, int] = defaultdict(lambda: len(modules))
    files = sorted(folder.glob("*.notes"), key=lambda path: path.stat().st_mtime_ns)
    for path in files:
        process, pid = _Process(path.with_suffix(".visits")), 0
        extents = process.extents()
        # What follows the last line ending was cut off by a kill.
        for line in path.read_text().split("\n")[:-1]:
            match json.loads(line):
                case ["process", number]:
                    pid = number
                case ["module", number, name]:
                    process.modules[number] = modules[name]
                case ["run", number, key]:
                    if number in extents:
                        runs.setdefault(key, RecordedRun(key)).parts.append(
                            (process, number, *extents[number])
                        )
                case ["begin", key, test]:
                    run = runs.setdefault(key, RecordedRun(key))
                    run.owner, run.pid, run.test = process, pid, test
                case ["end", key, outcome, name, slot]:
                    run = runs[key]
                    run.outcome, run.blamed, run.slot = outcome, modules[name] if name else None, slot
                case [flag, key]:
                    runs.setdefault(key, RecordedRun(key)).flags.add(flag)
    return Spooled(len(files), list(modules), [run for run in runs.values() if run.owner])
