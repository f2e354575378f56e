"""The analytic hierarchy process (AHP): weights from pairwise judgments, and how well the judgments agree."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np

from archrel.arrays import Floats
from archrel.errors import InputError, listing

MAX_NAMES = 300  # the most names that one comparison matrix may have
MAX_RATIO = 1e6  # a judgment must lie between 1 / MAX_RATIO and MAX_RATIO
ACCEPTABLE = 0.1  # Saaty's bound on the consistency ratio

# Saaty's random index: the mean consistency index of random comparison matrices, by their size.
_RANDOM_INDEX = {3: 0.58, 4: 0.90, 5: 1.12, 6: 1.24, 7: 1.32, 8: 1.41, 9: 1.45, 10: 1.49}
_MAX_SUSPECTS = 10  # the most judgments that `most_inconsistent` tries; each costs an eigendecomposition
# A smaller lambda_max - n is taken as 0. This exceeds its rounding error even with 300 names.
_NOISE = 1e-10


@dataclass(frozen=True)
class Judgment:
    """`first` is `ratio` times as frequent as `second`."""

    first: str
    second: str
    ratio: float
    line: int | None = None  # its line in the model file


@dataclass(frozen=True)
class Inconsistency:
    """The judgment without which the others agree best, and the ratio that they imply for it."""

    judgment: Judgment
    implied: float
    tied: bool  # leaving out some other judgment would improve the agreement just as much


def weigh(names: Sequence[str], judgments: Sequence[Judgment]) -> tuple[dict[str, float], float]:
    """Return the weights, which are the normalised principal eigenvector, and the consistency ratio.

    Each pair may be judged once at most, and the judgments must connect all the names.
    """
    if len(groups := connected_groups(names, judgments)) > 1:
        raise InputError(
            f"no comparison connects {listing(groups[1])} with {listing(groups[0])}. "
            "Compare one of each, or let 'archrel profile --ask' put the question."
        )
    logs, excess = _eigenvector(names, judgments)
    weights, size = np.exp(logs - logs.max()), len(names)
    ratio = excess / ((size - 1) * random_index(size)) if size > 2 and excess > _NOISE else 0.0
    return dict(zip(names, (weights / weights.sum()).tolist(), strict=True)), ratio


def random_index(size: int) -> float:
    """The random index (RI), by which the consistency index is divided to give the consistency ratio.

    Up to 10 names it is from Saaty's table. Past that it is from the line that Alonso and Lamata (2006)
    fitted to random matrices.
    """
    return _RANDOM_INDEX.get(size, (1.7699 * size - 4.3513) / (size - 1))


def most_inconsistent(names: Sequence[str], judgments: Sequence[Judgment]) -> Inconsistency:
    """Find the judgment whose removal makes the others most consistent. The judgments must disagree.

    The judgments that fit the weights worst are left out one at a time, and lambda_max is computed again. A
    judgment is not tried if the names would be disconnected without it.
    """
    index = {name: number for number, name in enumerate(names)}
    logs, _ = _eigenvector(names, judgments)

    def misfit(judgment: Judgment) -> float:
        fitted: float = logs[index[judgment.first]] - logs[index[judgment.second]]
        return abs(math.log(judgment.ratio) - fitted)

    trials = []
    for suspect in sorted(judgments, key=misfit, reverse=True):
        others = [judgment for judgment in judgments if judgment is not suspect]
        if len(connected_groups(names, others)) == 1:
            without, excess = _eigenvector(names, others)
            implied = np.clip(without[index[suspect.first]] - without[index[suspect.second]], -700, 700)
            trials.append((excess, suspect, math.exp(implied)))
            if len(trials) == _MAX_SUSPECTS:
                break
    least = min(excess for excess, _, _ in trials)
    best = [(suspect, implied) for excess, suspect, implied in trials if excess <= least + _NOISE]
    return Inconsistency(*max(best, key=lambda trial: abs(math.log(trial[0].ratio))), tied=len(best) > 1)


def intransitive_cycle(judgments: Iterable[Judgment]) -> list[str]:
    """Return a cycle of names in which each is judged more frequent than the next, or [] if there is none."""
    graph: TopologicalSorter[str] = TopologicalSorter()
    for judgment in judgments:
        if judgment.ratio != 1:
            pair = (judgment.first, judgment.second)
            graph.add(*(pair[::-1] if judgment.ratio > 1 else pair))
    try:
        graph.prepare()
    except CycleError as error:
        return list(error.args[1][:-1])
    return []


def connected_groups(names: Sequence[str], judgments: Iterable[Judgment]) -> list[list[str]]:
    """The connected components of the graph that has an edge for each judgment."""
    group = {name: [name] for name in names}
    for judgment in judgments:
        kept, joined = group[judgment.first], group[judgment.second]
        if kept is not joined:
            kept += joined
            group.update(dict.fromkeys(joined, kept))
    return list({id(members): members for members in group.values()}.values())


def open_pairs(names: Sequence[str], judgments: Iterable[Judgment]) -> list[tuple[str, str]]:
    """The pairs that have no judgment yet.

    Pairs of neighbours in `names` come first, so that the fewest answers connect all the names.
    """
    judged = {frozenset((judgment.first, judgment.second)) for judgment in judgments}
    pairs = (pair for gap in range(1, len(names)) for pair in zip(names, names[gap:], strict=False))
    return [pair for pair in pairs if frozenset(pair) not in judged]


def _eigenvector(names: Sequence[str], judgments: Sequence[Judgment]) -> tuple[Floats, float]:
    """Return the logarithms of the weights, which are not normalised, and lambda_max - n.

    A missing judgment is taken to equal the ratio of the two weights (Harker, 1987), which adds 1 to the
    diagonal. The matrix is first scaled by the logarithmic least-squares weights. That leaves entries near 1,
    so a weight of 1e-12 is as accurate as one of 0.5.
    """
    size, index = len(names), {name: number for number, name in enumerate(names)}
    known, logs = np.zeros((size, size)), np.zeros((size, size))
    for judgment in judgments:
        i, j = index[judgment.first], index[judgment.second]
        known[i, j] = known[j, i] = 1
        logs[i, j], logs[j, i] = math.log(judgment.ratio), -math.log(judgment.ratio)
    degree = np.diag(known.sum(axis=1))
    least_squares = np.linalg.solve(degree - known + 1, logs.sum(axis=1))
    values, vectors = np.linalg.eig(
        known * np.exp(known * (logs - least_squares[:, None] + least_squares)) - degree
    )
    principal = values.real.argmax()
    correction = np.maximum(np.abs(vectors[:, principal]), np.finfo(float).tiny)
    return least_squares + np.log(correction), float(values[principal].real)
