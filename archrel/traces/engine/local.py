"""Reads traces on one machine.

Worker processes decode the files, the spans wait in memory or in temporary files, and threads assemble them.
The workers are plain subprocesses, since `multiprocessing` would run the user's script again in each.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import TypeVar

from archrel.arguments import spelled
from archrel.errors import InputError
from archrel.traces.engine.shuffle import BUCKETS, SpanBlock, partitions, sorted_blocks
from archrel.traces.jobs import Job, plan_jobs
from archrel.traces.readers.content import SideOutput, read_job
from archrel.traces.settings import Settings
from archrel.traces.sources import Source
from archrel.traces.spans import SPAN, Spans
from archrel.work import Advance, progress

MEMORY_SPANS = 2**20  # the most spans kept in memory; further ones go to temporary files
PARTITION_SPANS = 50_000  # the number of spans that one partition of the traces should hold
SLICE_SPANS = 500  # the fewest spans that a partition should read from each block, on average
MAX_WORKERS = 8  # the most processes that decode, and the most threads that assemble
JOBS_FOR_A_WORKER = 6  # jobs needed for each worker; fewer would be finished before it has started

Output = TypeVar("Output")
JobOutput = tuple[SideOutput, list[SpanBlock]]


@contextlib.contextmanager
def read_locally(sources: Sequence[Source], settings: Settings) -> Iterator[tuple[SideOutput, LocalStore]]:
    """Decode the sources. The store of spans and its temporary files last until the context is left."""
    side_output, blocks = SideOutput(), []
    try:
        with contextlib.ExitStack() as stack:
            folder = cache(lambda: stack.enter_context(tempfile.TemporaryDirectory(prefix="archrel-")))
            for job_output, stored in _JobRunner(plan_jobs(sources), settings, folder).run():
                side_output.update(job_output)
                blocks += stored
            yield side_output, LocalStore(blocks)
    except OSError as error:
        raise InputError(
            f"cannot keep spans in a temporary folder ({error.strerror}). "
            f"Set TMPDIR to one with {SPAN.itemsize} bytes a span free."
        ) from None


def _workers() -> int:
    return min(
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, MAX_WORKERS
    )


class LocalStore:
    """A `stages.Store` whose blocks are in this process's memory or in temporary files."""

    def __init__(self, blocks: list[SpanBlock]) -> None:
        self.blocks = blocks

    @property
    def size(self) -> int:
        return sum(int(block.bounds[-1]) for block in self.blocks)

    def in_memory(self) -> LocalStore | None:
        """A store of the same spans that needs no temporary files, or None if they are too many."""
        if self.size > MEMORY_SPANS:
            return None
        return LocalStore([replace(block, rows=block.between(0, BUCKETS).rows) for block in self.blocks])

    def each_block(self, task: Callable[[SpanBlock], Output]) -> list[Output]:
        return list(map(task, self.blocks))

    def replace_blocks(self, task: Callable[[SpanBlock], SpanBlock]) -> None:
        for index, old in enumerate(self.blocks):
            new = task(old)
            self.blocks[index] = new.moved_to(old.path) if old.path and new is not old else new

    def each_partition(
        self, task: Callable[[list[Spans]], Output], indices: Sequence[int] | None = None
    ) -> list[Output]:
        # Every partition reads from every block, so with many blocks the partitions must be larger.
        ranges = partitions(self.size // max(PARTITION_SPANS, SLICE_SPANS * len(self.blocks)))
        ranges = ranges if indices is None else [ranges[index] for index in indices]
        outputs = []
        with progress("Walking traces", len(ranges)) as advance, ThreadPoolExecutor(_workers()) as threads:
            for output in threads.map(lambda r: task([block.between(*r) for block in self.blocks]), ranges):
                outputs.append(output)
                advance(1)
        return outputs


class _JobRunner:
    """Runs the decoding jobs. This process takes them from the front of a queue, and workers from its back.

    Jobs that read a pipe are not queued, since only this process can read them.
    """

    def __init__(self, jobs: Sequence[Job], settings: Settings, folder: Callable[[], str]) -> None:
        self.jobs, self.settings, self.folder = jobs, settings, folder
        self.piped = [number for number, job in enumerate(jobs) if any(source.is_pipe for source in job)]
        self.queue = deque(number for number in range(len(jobs)) if number not in self.piped)
        self.done: dict[int, JobOutput] = {}
        self.in_memory = 0
        self.started: set[subprocess.Popen[bytes]] = set()

    def run(self) -> list[JobOutput]:
        sizes = [sum(source.size for source in job) for job in self.jobs]
        with progress("Reading traces", None if self.piped else sum(sizes)) as advance:
            with self._worker_processes(min(_workers() - 1, len(self.queue) // JOBS_FOR_A_WORKER)):
                shown = 0
                for number in itertools.chain(self.piped, _drain(self.queue.popleft)):
                    self._read_here(number, advance)
                    finished = sum(sizes[job] for job in self.done.copy())
                    advance(finished - shown)
                    shown = finished
            # Any job that is still missing was taken by a worker that died.
            for number in sorted(set(range(len(self.jobs))) - self.done.keys()):
                self._read_here(number, advance)
        return [self.done[number] for number in range(len(self.jobs))]

    def _read_here(self, number: int, advance: Advance) -> None:
        side_output, blocks = SideOutput(), list[SpanBlock]()
        for block in sorted_blocks(read_job(self.jobs[number], self.settings, side_output)):
            self.in_memory += int(block.bounds[-1])
            if self.in_memory > MEMORY_SPANS:
                block = block.moved_to(os.path.join(self.folder(), f"{number}-{len(blocks)}"))
            blocks.append(block)
            advance(int(block.bounds[-1]) if self.piped else 0)
        self.done[number] = side_output, blocks

    @contextlib.contextmanager
    def _worker_processes(self, count: int) -> Iterator[None]:
        """Start up to `count` workers, each fed by a thread. On exit, wait for their jobs and stop them."""
        command = [
            sys.executable,
            "-c",
            f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as m; m.serve()",
        ]
        # Workers do no linear algebra, and starting OpenBLAS's threads would only delay them.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        workers, threads = [], []
        try:
            for _ in range(count if sys.executable and not hasattr(sys, "frozen") else 0):
                folder = self.folder()
                with contextlib.suppress(OSError):
                    pipe = subprocess.PIPE
                    workers.append(
                        subprocess.Popen(
                            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
                        )
                    )
                    threads.append(
                        threading.Thread(target=self._feed, args=(workers[-1], folder), daemon=True)
                    )
                    threads[-1].start()
            yield
            for worker, thread in zip(workers, threads, strict=True):
                if worker in self.started:
                    thread.join()
        finally:
            for worker, thread in zip(workers, threads, strict=False):
                worker.kill()
                thread.join()

    def _feed(self, worker: subprocess.Popen[bytes], folder: str) -> None:
        """Send jobs to one worker and collect its results, until the queue is empty or the worker dies."""
        assert worker.stdin and worker.stdout
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), worker:
            pickle.load(worker.stdout)  # the worker's first message says that it is ready
            self.started.add(worker)
            for number in _drain(self.queue.pop):
                pickle.dump(
                    (self.jobs[number], self.settings, os.path.join(folder, f"h{number}")), worker.stdin
                )
                worker.stdin.flush()
                self.done[number] = pickle.load(worker.stdout)
            worker.kill()


def _drain(take: Callable[[], int]) -> Iterator[int]:
    """Yield from a queue that other threads take from too, until it is empty."""
    with contextlib.suppress(IndexError):
        while True:
            yield take()


def serve() -> None:
    """The main loop of a worker process: run each job that arrives on standard input, until that closes."""
    output: JobOutput | None = None
    while True:
        pickle.dump(output, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        job, settings, stem = pickle.load(sys.stdin.buffer)
        side_output = SideOutput()
        with spelled(settings.spelling):
            blocks = enumerate(sorted_blocks(read_job(job, settings, side_output)))
            output = side_output, [block.moved_to(f"{stem}-{index}") for index, block in blocks]
