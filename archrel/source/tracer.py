"""The profiler hook that `record` loads into each Python process of the program.

The program's interpreter need not have archrel, so this file is copied there and imports only the standard
library. It uses `sys.setprofile`, which leaves `sys.settrace` to debuggers and to coverage tools.

A visit lasts from when control enters one of the traced modules until it enters another. A process writes two
files into a temporary folder, the spool. NAME.visits holds one VISIT record for each visit, and a record's
index in that file is its slot. The file is memory-mapped, so the records outlive a crash or a kill.
NAME.notes holds JSON lines that name the modules and the runs, and say how each run ended.
"""

from __future__ import annotations

import atexit
import contextlib
import itertools
import json
import mmap
import os
import struct
import sys
import threading
import time
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from io import FileIO
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from types import FrameType

    Hook = Callable[[FrameType, str, Any], None]

SETTINGS_VARIABLE = "ARCHREL_RECORD"  # this environment variable holds the tracer's settings, as JSON
RUN_VARIABLE = "ARCHREL_RECORD_RUN"  # this one holds the id of the run that a child process joins

# A record holds the numbers of the run, the thread and the module, and then the start and the duration in
# nanoseconds. The numbers count from 1, so a record of zeros was never written. A duration of 0 means that it
# is not known.
VISIT = struct.Struct("<IIIqq")
_DURATION = struct.Struct("<q")
_DURATION_OFFSET = VISIT.size - _DURATION.size
# The number of records that are mapped at a time. Their size is a multiple of every system's mapping
# granularity.
_SEGMENT = 2**14
_OUTSIDE = 0  # the module number of all code outside the traced packages

active: Tracer | None = None


def is_test_module(parts: Sequence[str]) -> bool:
    """Whether a dotted name is that of a test, by pytest's conventions."""
    last = parts[-1] if parts else ""
    return "tests" in parts or last == "conftest" or last.startswith("test_") or last.endswith("_test")


def start() -> None:
    """Start tracing this process. The `sitecustomize` that `record` puts first on the path calls this."""
    global active
    if active is not None or SETTINGS_VARIABLE not in os.environ:
        return
    settings = json.loads(os.environ[SETTINGS_VARIABLE])
    active = Tracer(settings["folder"], settings["packages"], settings["max_visits"])
    try:
        # Our sitecustomize hides the interpreter's own, so run that one too.
        spec = PathFinder.find_spec("sitecustomize", [p for p in sys.path if p != settings["folder"]])
        if spec and spec.loader:
            sys.modules["sitecustomize"] = module = module_from_spec(spec)
            spec.loader.exec_module(module)
    finally:
        active.trace_process()


class Spool:
    """Writes the two files of one process."""

    def __init__(self, folder: str) -> None:
        self.name = f"{os.getpid()}-{os.urandom(4).hex()}"
        self._path = os.path.join(folder, self.name)
        self._lock = threading.Lock()
        self._mapped = 0  # the number of segments in the file
        self.slots = itertools.count()  # next() is atomic, so threads need no lock to claim a record
        self.segment: tuple[int, mmap.mmap | None] = (-1, None)  # the latest segment's number and mapping
        self.note("process", os.getpid())

    def note(self, *fields: object) -> None:
        # The folder is gone if this process has outlived the command. The program must not suffer for it.
        with contextlib.suppress(OSError), FileIO(f"{self._path}.notes", "a") as file:
            file.write(f"{json.dumps(fields)}\n".encode())

    def map_segment(self, number: int) -> mmap.mmap | None:
        """Map a segment of the file of visits, and return the mapping, or None if the disk is full.

        The segment is first filled with zeros by an ordinary write, because a write through a mapping to a
        full disk would kill the process.
        """
        size = _SEGMENT * VISIT.size
        with self._lock:
            try:
                with FileIO(f"{self._path}.visits", "a+") as file:
                    while self._mapped <= number:
                        if file.write(bytes(size)) != size:
                            return None
                        self._mapped += 1
                    self.segment = number, mmap.mmap(file.fileno(), size, offset=number * size)
            except OSError:
                return None
            return self.segment[1]


class Tracer:
    """Records the visits of one process to the modules of `packages`."""

    def __init__(self, folder: str, packages: Sequence[str], max_visits: int) -> None:
        self.folder, self.max_visits = folder, max_visits
        self.packages = [package.split(".") for package in packages]
        self.spool = Spool(folder)
        self.run = 0  # the current run's number in this process, or 0 between runs
        self._run_id = ""
        self._runs, self._threads, self._modules = itertools.count(1), itertools.count(1), itertools.count(1)
        self._codes: dict[object, int] = {None: _OUTSIDE}  # each module's number, by its `__name__`
        self._names: dict[int, str] = {}
        self._slot_limit = 0  # the last slot that the current run may use, or -1 once it is cut short
        self._owner = False  # whether the present run began in this process
        # By id(frame), the slot of the visit during which the frame was left, perhaps by an exception.
        self._exits: dict[int, int] = {}
        self._hook: Hook | None = None  # the hook of the thread that calls `resume`

    # Runs

    def trace_process(self) -> None:
        """Trace the whole process as one run, or as part of the run of the process that started it."""
        if RUN_VARIABLE in os.environ:
            self._enter(os.environ[RUN_VARIABLE], owner=False)
        else:
            self.begin(None)
        report = threading.excepthook

        def thread_failed(arguments: threading.ExceptHookArgs) -> None:
            if arguments.exc_type is not SystemExit:
                self.spool.note("thread error", self._run_id)
            report(arguments)

        threading.excepthook = thread_failed
        atexit.register(self._at_exit)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)
        threading.setprofile(self._start_thread)
        self.resume()

    def begin(self, test: str | None) -> None:
        """Begin a run that this process owns. `test` is pytest's id for it, or None for a whole process."""
        os.environ[RUN_VARIABLE] = run_id = os.urandom(6).hex()
        self.spool.note("begin", run_id, test)
        self._enter(run_id, owner=True)

    def _enter(self, run_id: str, *, owner: bool) -> None:
        run = next(self._runs)
        self.spool.note("run", run, run_id)
        self._exits.clear()
        self._slot_limit = next(self.spool.slots) + self.max_visits
        self.run, self._run_id, self._owner = run, run_id, owner

    def end(self, outcome: str, error: BaseException | None = None) -> None:
        """Stop recording the run. If it began in this process, note its outcome and where `error` arose.

        The outcome is "passed", "failed", "skipped", "interrupted", "exited" or "discarded".
        """
        self.run = 0
        if self._owner:
            self._owner = False
            os.environ.pop(RUN_VARIABLE, None)
            frame = self._origin(error, set())
            module = frame and self._names[self._code(frame)]
            self.spool.note("end", self._run_id, outcome, module, frame and self._exits.get(id(frame)))

    def _origin(self, error: BaseException | None, seen: set[int]) -> FrameType | None:
        """Return the deepest frame of a traced module in the error's traceback, or None if there is none.

        The error's cause, and the members of an exception group, are searched first.
        """
        if error is None or id(error) in seen:
            return None
        seen.add(id(error))
        members = getattr(error, "exceptions", ()) if "Group" in type(error).__name__ else ()
        for inner in (error.__cause__, *members):
            if frame := self._origin(inner, seen):
                return frame
        entry = error.__traceback__
        while entry is not None:
            frame = entry.tb_frame if self._code(entry.tb_frame) else frame
            entry = entry.tb_next
        return frame

    def _at_exit(self) -> None:
        self.pause()
        error = getattr(sys, "last_value", None)  # set for an uncaught exception, whatever sys.excepthook is
        if isinstance(error, KeyboardInterrupt):
            self.end("interrupted")
        else:
            self.end("exited" if error is None else "failed", error)

    def _after_fork(self) -> None:
        """Give a forked child files of its own, since it would otherwise share the parent's mapping."""
        self.spool, self._owner = Spool(self.folder), False
        for code, name in list(self._names.items()):
            self.spool.note("module", code, name)
        if self.run:
            self._enter(self._run_id, owner=False)

    # Modules

    def _code(self, frame: FrameType) -> int:
        """Return the number of the frame's module, or _OUTSIDE if that is not traced."""
        key = frame.f_globals.get("__name__")
        if not isinstance(key, str):
            return _OUTSIDE
        if key in self._codes:
            return self._codes[key]
        main = key in ("__main__", "__mp_main__")
        script = (key, frame.f_globals.get("__file__"))
        if script in self._codes:
            return _OUTSIDE
        parts = self._main_name(frame.f_globals) if main else key.split(".")
        code = _OUTSIDE
        if any(parts[: len(p)] == p and not is_test_module(parts[len(p) :]) for p in self.packages):
            name = ".".join(parts)
            code = next((n for n, known in list(self._names.items()) if known == name), 0) or next(
                self._modules
            )
            self._names[code] = name
            self.spool.note("module", code, name)
        # A launcher may itself be __main__, and then run the program under that name. So a __main__ that is
        # not traced is remembered by its file, and not by its name alone.
        self._codes[script if main and not code else key] = code
        return code

    def _main_name(self, namespace: dict[str, Any]) -> list[str]:
        """Return the parts of the real dotted name of `__main__`, which was run with `-m` or by its path."""
        if name := getattr(namespace.get("__spec__"), "name", None):
            return str(name).split(".")
        path = os.path.abspath(namespace.get("__file__") or "")
        parts = path[: -len(".py")].split(os.sep) if path.endswith(".py") else []
        for first in reversed(range(len(parts))):
            folder = os.sep.join(parts[: first + 1])
            named = any(parts[first : first + len(package)] == package for package in self.packages)
            if named and (first == len(parts) - 1 or os.path.exists(os.path.join(folder, "__init__.py"))):
                return parts[first:]
        return []

    # The hook

    def resume(self) -> None:
        """Trace the calling thread."""
        self._hook = self._hook or self._new_hook()
        sys.setprofile(self._hook)

    def pause(self) -> None:
        # Python drops the hook when it overflows the stack, and another profiler may have replaced it.
        if self._hook is sys.getprofile():
            sys.setprofile(None)
        elif self.run:
            self._hook = None
            self.spool.note("hook lost", self._run_id)

    def _start_thread(self, frame: FrameType, event: str, argument: Any) -> None:
        hook = self._new_hook()
        sys.setprofile(hook)
        hook(frame, event, argument)

    def _new_hook(self) -> Hook:
        """Return a hook for one thread. It runs on every call, so its state is in a closure, for speed."""
        thread, codes, exits, clock = next(self._threads), self._codes, self._exits, time.perf_counter_ns
        write_visit, write_duration = VISIT.pack_into, _DURATION.pack_into
        running = visited = _OUTSIDE  # the module that holds control, and that of the latest visit
        run = slot = offset = since = elapsed = 0
        segment: mmap.mmap | None = None
        importing: FrameType | None = None

        def hook(frame: FrameType, event: str, argument: Any) -> None:
            nonlocal importing
            if event == "call":
                module = codes.get(frame.f_globals.get("__name__"))
                if module is None:
                    module = self._code(frame)
                if module and (module != running or run != self.run) and importing is None:
                    if frame.f_code.co_name == "<module>" and frame.f_globals["__name__"] != "__main__":
                        importing = frame  # an import happens only once, and is not counted as a visit
                    else:
                        switch(module)
            elif event == "return" and codes.get(frame.f_globals.get("__name__")):
                if importing is not None:
                    importing = None if frame is importing else importing
                    return
                if argument is None:  # an exception that leaves the frame looks like a return of None
                    exits[id(frame)] = slot
                caller = frame.f_back
                while caller is not None and not codes.get(caller.f_globals.get("__name__")):
                    caller = caller.f_back
                module = _OUTSIDE if caller is None else codes[caller.f_globals["__name__"]]
                if module != running:
                    switch(module)

        def switch(module: int) -> None:
            """Hand control to a module. Coming back to it from untraced code continues its visit."""
            nonlocal running, visited, run, slot, offset, since, elapsed, segment
            now = clock()
            if run != self.run:
                run, visited, segment = self.run, _OUTSIDE, None
            if running and segment is not None:
                elapsed += now - since
                write_duration(segment, offset + _DURATION_OFFSET, elapsed or 1)
            running, since = module, now
            if module and module != visited and run:
                visited, elapsed, slot = module, 0, next(self.spool.slots)
                number, offset = slot // _SEGMENT, slot % _SEGMENT * VISIT.size
                mapped, segment = self.spool.segment
                if mapped != number or slot > self._slot_limit:
                    segment = self._segment_for(slot)
                if segment is not None:
                    write_visit(segment, offset, run, thread, module, now, 0)

        return hook

    def _segment_for(self, slot: int) -> mmap.mmap | None:
        """Return a slot's mapping, or None once the limit on visits or a full disk cuts the run short."""
        if self._slot_limit < 0:
            return None
        over = slot > self._slot_limit
        segment = None if over else self.spool.map_segment(slot // _SEGMENT)
        if segment is None:
            self._slot_limit = -1
            self.spool.note("too long" if over else "disk full", self._run_id)
        return segment
