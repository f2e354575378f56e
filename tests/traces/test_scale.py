"""Jobs, workers, temporary files and clusters change nothing: the expected result is that of one plain read."""

import math
import os
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from archrel import InputError, learn, read_runs
from archrel.traces import jobs
from archrel.traces.engine import local, shuffle
from tests.cluster import local_cluster
from tests.random_traces import flatten, otlp, paths, random_roots

SPANS = flatten(random_roots(150, seed=4))


@pytest.fixture
def folder(write, tmp_path):
    """The spans are shuffled, so most traces are split across the files."""
    for number in range(3):
        write(otlp(SPANS[number::3]), f"in/{number}.json")
    return tmp_path / "in"


@pytest.fixture
def small_jobs(monkeypatch):
    def shrink():
        monkeypatch.setattr(jobs, "JOB_BYTES", 40_000)
        monkeypatch.setattr(shuffle, "BLOCK_SPANS", 50)
        monkeypatch.setattr(local, "MEMORY_SPANS", 100)
        monkeypatch.setattr(local, "PARTITION_SPANS", 200)
        monkeypatch.setattr(local, "SLICE_SPANS", 1)

    return shrink


def same(runs, expected):
    return (paths(runs), runs.notices, learn(runs)) == (paths(expected), expected.notices, learn(expected))


@pytest.mark.parametrize("worker", ["works", "dies"])
def test_workers_and_temporary_files(folder, small_jobs, monkeypatch, tmp_path, worker):
    expected = read_runs(folder)
    small_jobs()
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(local, "_workers", lambda: 2)
    read_here, helped = local._JobRunner._read_here, []

    def once_helped(decoding, number, advance):
        deadline = time.monotonic() + 60
        while not decoding.done and time.monotonic() < deadline:
            time.sleep(0.001)
        helped.append(bool(decoding.done))
        for process in decoding.started if worker == "dies" else ():
            process.kill()
        read_here(decoding, number, advance)

    monkeypatch.setattr(local._JobRunner, "_read_here", once_helped)
    assert same(read_runs(folder), expected)
    assert helped[0]
    assert not list(scratch.iterdir())


def test_a_fault_in_a_later_part_has_its_line_in_the_file(write, small_jobs):
    small_jobs()
    lines = otlp(SPANS).splitlines()
    lines[90] = lines[90].replace('"spanId": ', '"spanId" ')
    with pytest.raises(InputError) as caught:
        read_runs(write("\n".join(lines), "spans.json"))
    assert [fault.line for fault in caught.value.faults] == [91]


def test_on_a_cluster(folder, small_jobs, dask_cluster, cli, tmp_path):
    for command in (["order"], ["learn", "-o", tmp_path / "model.yaml"]):
        expected = cli(*command, folder, "--json").json
        small_jobs()
        assert cli(*command, folder, "--json", "--scheduler", dask_cluster.scheduler_address).json == expected
    (folder / "bad.json").write_text(otlp(SPANS[:3]).replace('"traceId"', '"other"'))
    with pytest.raises(InputError, match=r"bad\.json, line 1"):
        read_runs(folder, scheduler=dask_cluster.scheduler_address)


def test_a_worker_killed_midway(folder, small_jobs):
    distributed = pytest.importorskip("distributed")
    expected = read_runs(folder)
    small_jobs()

    class Hold(distributed.WorkerPlugin):
        """Stops its worker once that holds spans which the other has not got."""

        def __init__(self, address):
            self.address = address

        def setup(self, worker):
            self.read = 0 if worker.address == self.address else -math.inf

        def transition(self, key, start, finish, **_):
            self.read += finish == "memory" and "read" in str(key)
            if self.read == 2:
                flag.touch()
                time.sleep(60)

    flag = folder.parent / "midway"
    with (
        local_cluster(silence_logs=50) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as threads,
    ):
        address, process = next(iter(client.run(os.getpid).items()))
        client.register_plugin(Hold(address))
        reading = threads.submit(read_runs, folder, scheduler=cluster.scheduler_address)
        while not (flag.exists() or reading.done()):
            time.sleep(0.01)
        assert not reading.done()
        os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert same(reading.result(timeout=120), expected)
