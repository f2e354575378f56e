import json
import os
import subprocess
import sys
from dataclasses import dataclass

import pytest

from archrel.cli.main import run
from tests.cluster import local_cluster


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """`cli("analyze", path, "--json")` runs the command in this process."""

    def call(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        return Done(status, *capsys.readouterr())

    return call


@pytest.fixture
def models(request):
    return request.config.rootpath / "models"


@pytest.fixture
def write(tmp_path):
    """`write(text, name)` saves a scratch file and returns its path."""

    def save(text, name="model.yaml"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


@pytest.fixture(scope="session")
def dask_cluster():
    """A real cluster on loopback with two worker processes. Its address is `scheduler_address`."""
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def capped():
    """`capped("check", path)` runs the command in a process held to 2 GB of data and 60 s of CPU."""
    resource = pytest.importorskip("resource", reason="needs POSIX limits")

    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    def call(*arguments):
        command = [sys.executable, "-m", "archrel", *map(str, arguments)]
        threads = {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "2"}  # each reserves memory
        return subprocess.run(
            command, capture_output=True, text=True, preexec_fn=limit, env=os.environ | threads
        )

    return call
