"""`record` runs a Python program, and logs how control passes between the modules of its package."""

from __future__ import annotations

import logging
import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from archrel.arguments import argument
from archrel.errors import InputError, bad_argument, listing, quote
from archrel.files.io import StrPath, expect_path, writing
from archrel.results import Result
from archrel.source import launch
from archrel.source.event_log import EventLog, RunPath, path_of
from archrel.source.spool import RecordedRun, Spooled, read_spool

MAX_VISITS = 10_000_000  # the default limit for a run, which then takes 500 MB of CSV and 800 MB of memory

_SHELL_SIGNAL = 128  # a shell reports death by signal N as this status plus N
_NOTICES = {
    "skipped": "Tests that were skipped or expected to fail are left out",
    "idle": "Runs that never entered the package are left out",
    "idle failure": "Failed runs that never entered the package are left out",
    "last visited": "Failed runs with no module of the package in a traceback, as after a failed assertion, "
    "are blamed on the module visited last",
    "crashed": "Runs whose process died are taken as failed, and blamed on the module visited last",
    "interrupted": "Interrupted runs are kept as far as they went, and are not taken as failed",
    "status unseen": "The exit status of a process that the command started is not seen, so only an uncaught "
    "exception fails its run",
    "threads": "Runs with several threads or processes are written one thread after another",
    "thread error": "Runs in which a thread died of an exception are not taken as failed for that alone",
    "hook lost": "Runs lack their later visits, since a stack overflow or another profiler stopped the tracer",
    "disk full": "Runs lack their later visits, since the temporary folder (TMPDIR) was full",
    "too long": "Runs lack their later visits, which {max_visits} would let in",
}


@dataclass(frozen=True)
class RecordedModule:
    visits: int
    failures: int


@dataclass(frozen=True)
class Recording(Result):
    """What `record` wrote.

    Attributes
    ----------
    exit_status
        The command's exit status, or 128 + N if signal N ended it.
    runs, failed, visits
        The numbers of runs, of failed runs and of visits in the file.
    modules
        The `visits` and `failures` of each module, by dotted name.
    notices
        What was assumed or left out.

    Examples
    --------
    >>> import sys, archrel
    >>> command = [sys.executable, "-c", "import tomllib; tomllib.loads('a = 1')"]
    >>> archrel.record(command, "toml.csv", package="tomllib").modules["tomllib._parser"].failures
    0
    """

    view = "recording"

    exit_status: int
    runs: int
    failed: int
    visits: int
    modules: Mapping[str, RecordedModule]
    notices: tuple[str, ...]


def record(
    command: Sequence[StrPath],
    output: StrPath,
    *,
    package: str | Sequence[str],
    max_visits: int = MAX_VISITS,
    stdout: IO[Any] | int | None = None,
) -> Recording:
    """Run a Python program or pytest, and write the passes of control between the modules of a package.

    Under pytest each test is a run, and otherwise the process is. An interrupt stops the program, and what
    was recorded is kept.

    Parameters
    ----------
    command
        The program and its arguments, as for `subprocess.run`.
    output
        The event log to write, in CSV, for `read_runs`. It is left alone if there is no run.
    package
        The name by which the package is imported, or several names.
    max_visits
        The most visits to keep of each run, in each of its processes.
    stdout
        Where the program's standard output goes: a file or a descriptor. By default it is this process's.

    Returns
    -------
    Recording
        The command's exit status, and the counts of runs, visits and failures.

    Examples
    --------
    >>> import sys, archrel
    >>> command = [sys.executable, "-c", "import tomllib; tomllib.loads('a = 1979-05-27')"]
    >>> archrel.record(command, "toml.csv", package="tomllib").runs
    1
    >>> archrel.read_runs("toml.csv").modules
    ('tomllib._parser', 'tomllib._re')
    """
    words, packages = _command(command), _packages(package)
    if not isinstance(max_visits, int) or max_visits < 1:
        raise bad_argument("max_visits", f"{quote(max_visits)} is no count. Give a whole number, 1 or more.")
    _check_output(output, words)
    with tempfile.TemporaryDirectory(prefix="archrel-", ignore_cleanup_errors=True) as name:
        process = launch.start(words, launch.prepare(Path(name), packages, max_visits), stdout)
        with launch.forwarding_signals(process) as received:
            status = process.wait()
            status = status if status >= 0 else _SHELL_SIGNAL - status
            interrupted = bool(received) or status - _SHELL_SIGNAL in launch.INTERRUPTS
            spooled = read_spool(Path(name))
            logging.getLogger(__name__).info("traced %d processes with sys.setprofile", spooled.processes)
            return _write(spooled, _Outcomes(spooled, process.pid, status, interrupted), output, packages)


def _command(command: Sequence[StrPath]) -> list[str]:
    listed = isinstance(command, Sequence) and not isinstance(command, str | bytes)
    if not (listed and command and all(isinstance(word, str | os.PathLike) for word in command)):
        raise InputError(
            f"{quote(command)} is not a command. Give a list of words, such as ['pytest', 'tests']."
        )
    return [os.fspath(word) for word in command]


def _packages(package: str | Sequence[str]) -> list[str]:
    names = list(package) if isinstance(package, list | tuple) and package else [package]
    for name in names:
        if not (isinstance(name, str) and all(part.isidentifier() for part in name.split("."))):
            message = (
                f"{quote(name)} is not a package's name. Give it as it is imported, such as shop or shop.db."
            )
            raise bad_argument("package", message)
    return list(map(str, names))


def _check_output(output: StrPath, command: Sequence[str]) -> None:
    """Refuse a bad output path before the program runs, since that may take long and not be repeatable."""
    expect_path(output)
    path = Path(output)
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError("cannot write it. Name a file in a folder that exists and is writable.", output)
    if path.is_file() and any(os.path.isfile(word) and path.samefile(word) for word in command):
        raise InputError("the command uses this file too, and it would be lost. Name another output.", output)
    if path.suffix == ".py":
        raise InputError("the runs are written as CSV, not as Python. Name a file such as runs.csv.", output)


class _Outcomes:
    """Decides which runs are kept and which failed, and collects the notices that say why."""

    def __init__(self, spooled: Spooled, pid: int, status: int, interrupted: bool) -> None:
        self.runs = [run for run in spooled.runs if run.outcome != "discarded"]
        self.pid, self.status, self.interrupted = pid, status, interrupted
        # If only one run visited anything, the command's exit status is taken as that run's, even if a
        # launcher started its process.
        self.is_only_run = sum(bool(run.parts) for run in self.runs) == 1
        # For each kind of notice, the test id of each run that it applies to. A whole process has None.
        self.tests_by_notice: dict[str, list[str | None]] = {kind: [] for kind in _NOTICES}

    def paths(self) -> Iterator[RunPath]:
        for run in self.runs:
            outcome = self._outcome(run)
            failed = outcome in ("failed", "crashed")
            path = None if outcome == "skipped" else path_of(run, failed)
            if path is None:
                if run.test is not None:  # a process with no visits, such as a launcher, needs no notice
                    self._note(
                        "skipped" if outcome == "skipped" else "idle failure" if failed else "idle", run
                    )
                continue
            reason = "last visited" if outcome == "failed" and run.blamed is None else outcome
            # Ctrl-C can itself remove the hook, which then needs no notice of its own.
            flags = run.flags - {"hook lost"} if outcome == "interrupted" else run.flags
            for kind in (reason, *flags, *["threads"] * (path.threads > 1)):
                self._note(kind, run)
            yield path

    def _outcome(self, run: RecordedRun) -> str:
        """Return how the run ended, from the tracer's note and, where it applies, the exit status."""
        has_status = run.test is None and (run.pid == self.pid or self.is_only_run)
        if has_status and self.status == 0 and (run.pid == self.pid or run.outcome == "exited"):
            return "interrupted" if self.interrupted else "passed"
        if run.outcome not in ("exited", "unfinished"):
            return run.outcome
        if run.outcome == "exited" and not has_status:
            return "status unseen"
        return "interrupted" if self.interrupted else "failed" if run.outcome == "exited" else "crashed"

    def _note(self, kind: str, run: RecordedRun) -> None:
        if kind in self.tests_by_notice:
            self.tests_by_notice[kind].append(run.test)

    def notices(self) -> list[str]:
        notices = []
        for kind, tests in self.tests_by_notice.items():
            if tests:
                text = _NOTICES[kind].format(max_visits=f"a higher {argument('max_visits')}")
                named = [test for test in tests if test]
                notices.append(f"{text} ({len(tests):,}){f': {listing(named, 3)}' if named else ''}.")
        return notices


def _write(spooled: Spooled, outcomes: _Outcomes, output: StrPath, packages: Sequence[str]) -> Recording:
    paths = outcomes.paths()
    first = next(paths, None)
    if first is None:
        if outcomes.status == 0:
            raise InputError(_nothing_recorded(spooled, packages))
        notice = f"No file was written: the command failed before any run entered {listing(packages)}."
        return Recording(outcomes.status, 0, 0, 0, {}, (*outcomes.notices(), notice))
    visits, runs = np.zeros(len(spooled.modules), dtype=np.int64), 0
    failures: Counter[int] = Counter()
    with writing(output) as stream:
        log = EventLog(stream, spooled.modules)
        for path in chain([first], paths):
            log.add(path)
            runs += 1
            visits += np.bincount(path.modules, minlength=len(visits))
            failures[int(path.modules[-1])] += path.failed
        log.flush()
    modules = {
        name: RecordedModule(int(visits[code]), failures[code])
        for name, code in sorted((name, code) for code, name in enumerate(spooled.modules) if visits[code])
    }
    notices = outcomes.notices()
    if unseen := [p for p in packages if not any(f"{name}.".startswith(f"{p}.") for name in modules)]:
        notices.append(f"No run entered {listing(unseen)}. Check the name.")
    return Recording(outcomes.status, runs, failures.total(), int(visits.sum()), modules, tuple(notices))


def _nothing_recorded(spooled: Spooled, packages: Sequence[str]) -> str:
    """Return the likeliest reason why a command that succeeded left no run, with a remedy."""
    if not spooled.processes:
        return (
            "the command started no Python that could be traced. Run Python 3.8 or later without -E, -I or -S, "
            "and let it inherit PYTHONPATH."
        )
    if spooled.modules:
        return (
            f"{listing(packages)} was imported, but no run called into it. Record a program or tests that do."
        )
    return f"no run entered {listing(packages)}. Give {argument('package')} the name by which it is imported."
