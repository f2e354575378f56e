"""A quantile over thousands of draws from exact solutions for a few dozen, by stratified sampling.

The draws are ranked by a cheap score and cut into strata that are narrow at the quantile and
widen away from it. One draw is solved for each stratum and stands for all of it. If the score ranks
well, this gives just what solving every draw would. If the solutions show that it does not, the
strata are made finer.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from archrel.analysis.interval import solutions
from archrel.analysis.interval.draws import End
from archrel.analysis.interval.evidence import Values
from archrel.analysis.interval.scores import scores
from archrel.arrays import Floats, Ints
from archrel.work import map_tasks

_DRAWS = 10_000
_TAIL_DRAWS = 200  # at least, beyond the quantile
_CELLS = 2_000_000  # random numbers in a block, and in all blocks unless the tail needs more
_BLOCKS = 4
# Round by round, how much wider a stratum is than the one before: about 20, 100 and 300 solutions for an end.
_GROWTHS = (2.0, 1.06, 1.01)
_SLOW_GROWTHS = (2.0, 1.12)  # about 60 solutions, where each is an integration under laws that vary in time
_TOGETHER = 1000  # draws that go to the solver of calls as one array
_CHEAP = (
    100  # states and parts, up to which one run is solved so quickly that more rounds are worth their cost
)
_DOUBT, _COSTLY_DOUBT = 0.1, 0.3  # allowed, as a share of the tail; the error is about a third of it

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Bound:
    """A quantile to find: of one run if `times` is None, else one for each time."""

    end: End
    times: Floats | None
    tail: float
    seed: int

    @property
    def layout(self) -> tuple[int, int]:
        """The size of a block of draws, and the number of blocks."""
        width = max(self.end.width, 1)
        draws = max(min(_DRAWS, _CELLS // width), _TAIL_DRAWS / self.tail)
        blocks = max(_BLOCKS, math.ceil(draws * width / _CELLS))
        return math.ceil(draws / blocks), blocks


Picked = tuple[Bound, int, Ints]  # a block's number, and some of its draws


def find(bounds: Sequence[Bound], scheduler: str | None) -> list[Floats]:
    """Each bound's log odds of failure."""
    items = [(bound, block) for bound in bounds for block in range(bound.layout[1])]
    scored = iter(map_tasks(_scores, items, "Drawing inputs", scheduler))
    ranked = {}
    for bound in bounds:
        drawn = np.concatenate([next(scored) for _ in range(bound.layout[1])])
        ranked[bound] = np.argsort(-_sign(bound) * drawn, kind="stable")  # the most extreme first
    found, pending = {}, list(bounds)
    for stage in range(len(_GROWTHS)):
        strata = {bound: _strata(bound, len(ranked[bound]), _growths(bound)[stage]) for bound in pending}
        solved = _solve({bound: ranked[bound][strata[bound][0]] for bound in pending}, scheduler)
        for bound, (ranks, sizes) in strata.items():
            cut = bound.tail * len(ranked[bound])
            value, doubt = _quantile(_sign(bound) * solved[bound], ranks - int(cut), sizes, cut)
            # Rounded far below its error, so that no machine's last bits show in the result.
            found[bound] = np.round(_sign(bound) * value, 8)
            allowed = _DOUBT if _growths(bound) is _GROWTHS else _COSTLY_DOUBT
            if stage + 1 == len(_growths(bound)) or doubt <= allowed:
                pending.remove(bound)
        if not pending:
            break
    return [found[bound] for bound in bounds]


def _growths(bound: Bound) -> tuple[float, ...]:
    """The rounds that the cost of a solution allows."""
    evidence = bound.end.evidence
    if bound.end.only is not None:
        return _GROWTHS[:1]
    if bound.times is not None:
        return _SLOW_GROWTHS if evidence.model.laws.varying else _GROWTHS[:2]
    quick = evidence.model.is_plain_chain or (
        solutions.solves_together(evidence) and len(evidence.parts) <= _CHEAP
    )
    return _GROWTHS if quick and evidence.model.chain.size <= _CHEAP else _GROWTHS[:2]


def _sign(bound: Bound) -> int:
    return 1 if bound.end.pessimistic else -1


def _strata(bound: Bound, draws: int, growth: float) -> tuple[Ints, Ints]:
    """The middle rank of each stratum, and its size."""
    cut = int(bound.tail * draws)
    if bound.end.only is not None:  # one input has few ways to upset the ranking
        return np.array([cut]), np.array([draws])
    narrowest = max(1, cut // 64)
    reach = np.cumsum(np.ceil(narrowest * growth ** np.arange(math.log(draws, growth)))).astype(int)
    edges = np.unique(np.concatenate([cut - reach, [cut, cut + 1], cut + 1 + reach]).clip(0, draws))
    return (edges[:-1] + edges[1:]) // 2, np.diff(edges)


def _quantile(values: Floats, offsets: Ints, sizes: Ints, cut: float) -> tuple[Floats, float]:
    """For each column, the value that `cut` draws exceed; and the doubt that the ranking leaves."""
    order = np.argsort(-values, axis=0, kind="stable")
    place = np.argmax(np.cumsum(sizes[order], axis=0) > cut, axis=0)
    columns = np.arange(values.shape[1])
    value = values[order[place, columns], columns]
    misplaced = np.where(offsets[:, None] < 0, values < value - 1e-6, values > value + 1e-6).any(axis=1)
    # Neighbours that are out of order show how far the score can misrank, wherever they fall.
    near = np.abs(offsets) <= cut
    swapped = (values[near][:, None] + 1e-6 < values[near][None, :]).any(axis=2)
    blur = (offsets[near][None, :] - offsets[near][:, None])[swapped].max(initial=-1)
    return value, float(np.linalg.norm(sizes[misplaced | (np.abs(offsets) <= blur)])) / cut


def _solve(picks: dict[Bound, Ints], scheduler: str | None) -> dict[Bound, Floats]:
    """The exact log odds for the picked draws of each bound, draws by times."""
    items, places = [], []
    for bound, draws in picks.items():
        blocks, within = np.divmod(draws, bound.layout[0])
        for block in np.unique(blocks).tolist():
            items.append((bound, block, within[blocks == block]))
            places.append(blocks == block)
    solved = {b: np.empty((len(picks[b]), 1 if b.times is None else len(b.times))) for b in picks}
    _log.info("solving %d draws of the inputs for %d ends", sum(map(len, picks.values())), len(picks))
    answers = (
        answer for task in map_tasks(_solutions, _tasks(items), "Solving draws", scheduler) for answer in task
    )
    for (bound, _, _), place, answer in zip(items, places, answers, strict=True):
        solved[bound][place] = answer
    return solved


def _scores(item: tuple[Bound, int]) -> Floats:
    bound, block = item
    return scores(bound.end, bound.end.draw(bound.seed, block, *bound.layout))


def _tasks(items: list[Picked]) -> list[list[Picked]]:
    """One item a task, but that neighbours which the solver takes as one array stay together."""
    tasks: list[list[Picked]] = []
    room = 0
    for item in items:
        bound, _, draws = item
        together = solutions.solves_together(bound.end.evidence, in_service=bound.times is not None)
        if room <= 0 or tasks[-1][0][0].times is not bound.times:
            tasks.append([])
            room = _TOGETHER if together else 0
        tasks[-1].append(item)
        room -= len(draws)
    return tasks


def _solutions(items: list[Picked]) -> list[Floats]:
    """A block is drawn again from its seed, which is cheaper than keeping or sending it."""

    def drawn() -> Iterator[Values]:
        for bound, number, draws in items:
            block = bound.end.draw(bound.seed, number, *bound.layout)
            yield from (bound.end.values(block, draw) for draw in draws.tolist())

    first = items[0][0]
    if first.times is None:
        odds = solutions.of_one_run(first.end.evidence, list(drawn()))[:, None]
    else:
        odds = solutions.in_service(first.end.evidence, list(drawn()), first.times)
    return np.split(odds, np.cumsum([len(draws) for _, _, draws in items])[:-1])
