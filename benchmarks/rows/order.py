"""Order selection on lists of names: 50 modules, a true order of 2, and orders up to 4 on both sides."""

import random
from collections import Counter
from functools import partial
from pathlib import Path

from benchmarks.harness import Case, Timed

MODULES, SUCCESSORS, MAX_ORDER, END_CHANCE = 50, 5, 4, 0.05


def simulate(events: int) -> list[list[str]]:
    rng = random.Random(1)
    names = [f"m{number}" for number in range(MODULES)]
    successors = {name: rng.sample(names, SUCCESSORS) for name in names}
    weights = {(a, b): [rng.random() ** 2 for _ in range(SUCCESSORS)] for a in ["", *names] for b in names}
    runs = []
    while events > 0:
        run = ["", names[0]]
        while rng.random() > END_CHANCE:
            run += rng.choices(successors[run[-1]], weights[run[-2], run[-1]])
        runs.append(run[1:])
        events -= len(run) - 1
    return runs


def ours(events: int, folder: Path) -> Timed:
    from archrel import select_order

    runs = simulate(events)
    return lambda: [select_order(runs, max_order=MAX_ORDER).best]


def pathpy(events: int, folder: Path) -> Timed:
    """It tests nested models by their likelihood ratio, so only the chosen order can be compared."""
    import pathpy as pp

    pp.utils.Log.set_min_severity(pp.utils.Severity.ERROR)
    runs = simulate(events)

    def job() -> list[float]:
        paths = pp.Paths()
        paths.max_subpath_length = MAX_ORDER  # its advice for long paths; the default counts every subpath
        for run, count in Counter(map(tuple, runs)).items():
            paths.add_path(run, frequency=count)
        return [pp.MultiOrderModel(paths, max_order=MAX_ORDER).estimate_order(paths)]

    return job


CASES = [
    Case("order, 1e5 events", partial(ours, 10**5), partial(pathpy, 10**5), "pathpy2", 100, 0, repeats=1),
    Case(
        "order, 1e6 events",
        partial(ours, 10**6),
        partial(pathpy, 10**6),
        "pathpy2",
        100,
        0,
        repeats=1,
        slow=True,
    ),
    Case(
        "order, 1e7 events",
        partial(ours, 10**7),
        partial(ours, 10**6),
        "ourselves at 1e6",
        1 / 12,
        0,
        slow=True,
    ),
]
