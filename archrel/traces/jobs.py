"""Finds the input files, and divides them into jobs that can be decoded independently."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import replace

from archrel.errors import Faults
from archrel.files.encodings import marked_encoding
from archrel.files.inputs import note_input
from archrel.files.io import StrPath, unreadable
from archrel.traces.findings import Findings, Odd
from archrel.traces.sources import JSON_BOUNDARY, STANDARD_INPUT, Source, is_json, opened, packing

# A job decodes about JOB_BYTES. Jobs grow when that would give more than MAX_JOBS of them, because every
# partition of the traces later has to read from the output of every job.
JOB_BYTES, MAX_JOBS = 2**23, 256

Job = list[Source]


def find_sources(paths: Sequence[StrPath], findings: Findings) -> list[Source]:
    """The files that the paths name or that their folders contain, each file once."""
    sources: dict[object, Source] = {}
    faults = Faults()
    for given in [os.fspath(path) for path in paths]:
        if given == "-":
            sources["-"] = Source(STANDARD_INPUT, None, 0, True, is_pipe=True)
            continue
        for name in _walk(given, findings, faults) if os.path.isdir(given) else [given]:
            try:
                status = os.stat(name)
            except (OSError, ValueError) as error:
                faults.adopt(unreadable(name, error))
                continue
            note_input(name)
            is_pipe, path = not stat.S_ISREG(status.st_mode), os.path.abspath(name)
            identity = (status.st_dev, status.st_ino) if status.st_ino else path
            if is_pipe and name != given:
                findings.add(Odd.UNRELATED, 1, [name])
            elif identity in sources:
                findings.add(Odd.NAMED_TWICE, 1, [name])
            else:
                sources[identity] = Source(name, path, status.st_size, name == given, is_pipe=is_pipe)
    faults.check()
    return list(sources.values())


def _walk(folder: str, findings: Findings, faults: Faults) -> Iterator[str]:
    """The files under a folder in order of name, without hidden ones. Symbolic links are followed."""
    seen = set()
    for directory, folders, files in os.walk(
        folder, onerror=lambda error: faults.adopt(unreadable(error.filename, error)), followlinks=True
    ):
        if os.path.realpath(directory) in seen:
            folders.clear()
            continue
        seen.add(os.path.realpath(directory))
        # Hidden names are skipped, since Kubernetes mounts and version control keep duplicates there.
        hidden = [os.path.join(directory, name) for name in folders + files if name.startswith(".")]
        findings.add(Odd.UNRELATED, len(hidden), hidden)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (os.path.join(directory, name) for name in sorted(files) if not name.startswith("."))


def plan_jobs(sources: Sequence[Source]) -> list[Job]:
    """Group small files into one job, and split large files of JSON lines over several."""
    jobs: list[Job] = []
    room, job_bytes = 0, max(JOB_BYTES, sum(source.work for source in sources) // MAX_JOBS)
    for source in (part for whole in sources for part in _parts(whole, job_bytes)):
        if room <= 0:
            jobs.append([])
            room = job_bytes
        jobs[-1].append(source)
        room -= source.work
    return jobs


def _parts(source: Source, job_bytes: int) -> list[Source]:
    """Split a large, uncompressed JSON file between its documents. Any other file stays whole."""
    if source.size < 2 * job_bytes or source.path is None:
        return [source]
    cuts = [0]
    with opened(source) as stream:
        may_be_protobuf = stream.head.startswith(b"\n")  # its strings can contain JSON
        if (
            may_be_protobuf
            or marked_encoding(stream.head)
            or packing(stream.head)
            or not is_json(stream.head)
        ):
            return [source]
        while (cut := cuts[-1] + job_bytes) < source.size - job_bytes // 2:
            stream.raw.seek(cut)
            window = b""
            while not (boundary := JSON_BOUNDARY.search(window)) and len(window) < job_bytes // 2:
                window += stream.raw.read(len(window) or 2**12) or b" " * job_bytes
            if not boundary:
                break
            cuts.append(cut + boundary.end())
    bounds = zip(cuts, [*cuts[1:], source.size], strict=True)
    return [
        replace(source, part=(start, stop), size=stop - start, is_last_part=stop == source.size)
        for start, stop in bounds
    ]
