"""Reads traces on a Dask cluster.

Every task is pure, so Dask can recompute the results of a worker that it loses.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from archrel.arguments import spelled
from archrel.errors import InputError, quote
from archrel.traces.engine.shuffle import SpanBlock, partitions, sorted_blocks
from archrel.traces.jobs import Job, plan_jobs
from archrel.traces.readers.content import SideOutput, read_job
from archrel.traces.settings import Settings
from archrel.traces.sources import Source, opened
from archrel.traces.spans import Spans
from archrel.work import connect, progress

Output = TypeVar("Output")
# The input bytes that one partition of the traces should cover, and the most partitions.
PARTITION_BYTES, MAX_PARTITIONS = 2**26, 1024
WORKER_WAIT = 30  # seconds to wait for the cluster's first worker


@contextmanager
def read_on_cluster(
    sources: Sequence[Source], settings: Settings, scheduler: str
) -> Iterator[tuple[SideOutput, ClusterStore]]:
    """Decode the sources on the workers. The store of spans is valid until the context is left."""
    sources = [_with_content(source) for source in sources]
    with connect(scheduler) as client:
        from dask import delayed

        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT)
        except TimeoutError:
            raise InputError(f"the scheduler at {quote(scheduler)} has no workers. Start some.") from None
        count = max(
            sum(source.work for source in sources) // PARTITION_BYTES, 2 * sum(client.nthreads().values())
        )
        read = [delayed(_read)(_opaque(job), _opaque(settings)) for job in plan_jobs(sources)]
        futures = client.compute([delayed(operator.getitem)(done, part) for part in (0, 1) for done in read])
        side_output = SideOutput()
        for job_output in _results(futures[: len(read)], "Reading traces"):
            side_output.update(job_output)
        side_output.faults = [
            replace(
                fault, message="a worker finds no such file. Put it where all workers have it, at this path."
            )
            if fault.message.startswith("no such file")
            else fault
            for fault in side_output.faults
        ]
        yield side_output, ClusterStore(client, futures[len(read) :], min(count, MAX_PARTITIONS))


class ClusterStore:
    """A `stages.Store` whose spans stay on the workers. `jobs` holds a future for each job's blocks."""

    def __init__(self, client: Any, jobs: list[Any], count: int) -> None:
        self.client, self.jobs, self.ranges = client, jobs, partitions(count)

    def in_memory(self) -> None:
        return None

    def _on_blocks(self, task: Callable[[SpanBlock], Any]) -> list[Any]:
        from dask import delayed

        futures: list[Any] = self.client.compute([delayed(_each)(_opaque(task), job) for job in self.jobs])
        return futures

    def each_block(self, task: Callable[[SpanBlock], Output]) -> list[Output]:
        return [output for job in _results(self._on_blocks(task), "Sorting traces") for output in job]

    def replace_blocks(self, task: Callable[[SpanBlock], SpanBlock]) -> None:
        self.jobs = self._on_blocks(task)

    def each_partition(
        self, task: Callable[[list[Spans]], Output], indices: Sequence[int] | None = None
    ) -> list[Output]:
        from dask import delayed

        ranges = self.ranges if indices is None else [self.ranges[index] for index in indices]
        pick, shared = delayed(operator.getitem), _opaque(task)
        divided = [delayed(_divide)(job, _opaque(ranges)) for job in self.jobs]
        walked = [
            delayed(_run_partition)(shared, [pick(job, index) for job in divided])
            for index in range(len(ranges))
        ]
        return _results(self.client.compute(walked), "Walking traces")


def _opaque(value: object) -> Any:
    """Wrap an argument so that Dask passes it on as it is, without searching it for tasks."""
    from dask import delayed

    return delayed(value, traverse=False)


def _results(futures: Sequence[Any], label: str) -> list[Any]:
    """Wait for the futures with a progress bar, and report a failure of the cluster as an `InputError`."""
    from distributed import KilledWorker

    outputs = []
    with progress(label, len(futures)) as advance:
        for future in futures:
            try:
                outputs.append(future.result())
            except (KilledWorker, CancelledError, OSError, ImportError) as error:
                raise InputError(
                    f"the cluster could not finish ({quote(error, 200)}). Check that the scheduler is up, and "
                    "that the workers have this version of archrel and memory to spare."
                ) from None
            advance(1)
    return outputs


def _with_content(source: Source) -> Source:
    """Read a pipe into the source's `data`. Workers can open files, but not this process's pipes."""
    if not source.is_pipe:
        return source
    with opened(source) as stream:
        return replace(source, data=stream.rest())


def _read(job: Job, settings: Settings) -> tuple[SideOutput, list[SpanBlock]]:
    side_output = SideOutput()
    with spelled(settings.spelling):
        return side_output, list(sorted_blocks(read_job(job, settings, side_output)))


def _each(task: Callable[[SpanBlock], Output], blocks: list[SpanBlock]) -> list[Output]:
    return list(map(task, blocks))


def _divide(blocks: list[SpanBlock], ranges: list[tuple[int, int]]) -> list[list[Spans]]:
    """For each range of buckets, the spans that each block has in it."""
    return [[block.between(*buckets) for block in blocks] for buckets in ranges]


def _run_partition(task: Callable[[list[Spans]], Output], by_job: list[list[Spans]]) -> Output:
    return task([spans for job in by_job for spans in job])
