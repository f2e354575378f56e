"""Run both sides of a case in fresh processes, check that they agree, and give the ratio."""

from __future__ import annotations

import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

Timed = Callable[[], Sequence[float]]
Side = Callable[[Path], Timed]


@dataclass(frozen=True)
class Case:
    """One piece of work, done by us and by a peer.

    A side gets a scratch folder, does its untimed set-up, and returns the function to time, which
    returns the answers. Sides and `prepare` must pickle: use module-level functions and `partial`.
    """

    work: str
    ours: Side
    peer: Side
    peer_name: str
    target: float  # the least ratio of the peer's time to ours; 0.1 allows us ten times its time
    tolerance: float | None  # relative, between the answers; None where the peer is only a yardstick
    prepare: Callable[[Path], None] | None = None  # writes the input that both sides read
    repeats: int = 3
    slow: bool = False  # left out by --quick


@dataclass(frozen=True)
class Measure:
    seconds: float
    megabytes: float
    answers: list[float]


def _measure(side: Side, folder: Path, repeats: int) -> Measure:
    timed, best = side(folder), math.inf
    for _ in range(repeats):
        began = time.perf_counter()
        answers = timed()
        best = min(best, time.perf_counter() - began)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return Measure(best, peak / (1e6 if sys.platform == "darwin" else 1e3), [float(a) for a in answers])


def run(case: Case, folder: Path) -> tuple[Measure, Measure, float | None]:
    """Our measure, the peer's, and the largest relative difference between the answers."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=context, max_tasks_per_child=1) as fresh:
        if case.prepare:
            fresh.submit(case.prepare, folder).result()
        ours = fresh.submit(_measure, case.ours, folder, case.repeats).result()
        peer = fresh.submit(_measure, case.peer, folder, case.repeats).result()
    if case.tolerance is None:
        return ours, peer, None
    gaps = [
        0.0 if a == b else abs(a - b) / max(abs(a), abs(b))
        for a, b in zip(ours.answers, peer.answers, strict=True)
    ]
    return ours, peer, math.inf if any(map(math.isnan, gaps)) else max(gaps)
