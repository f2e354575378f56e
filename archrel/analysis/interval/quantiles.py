"""Estimate a quantile over thousands of draws by solving only a few dozen, with stratified sampling.

The draws are ranked by a cheap score, and the ranks are cut into strata that are narrow at the quantile and
widen away from it. The middle draw of each stratum is solved exactly, and represents the whole stratum. If
the score ranks the draws well, the result is the same as from solving every draw. If the solutions show that
it does not, another round uses finer strata.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from archrel.analysis.interval import solutions
from archrel.analysis.interval.draws import LimitDistribution
from archrel.analysis.interval.evidence import InputValues
from archrel.analysis.interval.scores import scores
from archrel.arrays import Floats, Ints
from archrel.work import map_tasks

_DRAWS = 10_000  # the number of draws for a quantile, unless one of the next two limits changes it
_MIN_TAIL_DRAWS = 200  # the fewest draws that must lie beyond the quantile
# The limit on draws times varying quantities in one block. It also limits all blocks together, unless the
# tail needs more draws.
_MAX_CELLS = 2_000_000
_MIN_BLOCKS = 4  # the fewest blocks into which the draws are split; each is scored as a separate task
# For each round, the factor by which a stratum is wider than its neighbour nearer the quantile. The rounds
# take about 20, 100 and 300 solutions for one quantile.
_GROWTHS = (2.0, 1.06, 1.01)
# The factors for R(t) under time-varying laws, where each solution needs a numerical integration. The second
# round takes about 60 solutions.
_SLOW_GROWTHS = (2.0, 1.12)
# Where draws can be solved as one array, a task takes more blocks until it holds this many draws.
_DRAWS_PER_TASK = 1000
# One run is cheap enough for a third round if the model has at most this many states and, if it has calls or
# outages, at most this many observed failure probabilities.
_MAX_CHEAP_SIZE = 100
# The rank uncertainty, as a share of the draws in the tail, above which another round is made. The first
# limit is for models that are cheap to solve. The actual error is about a third of the uncertainty.
_RANK_TOLERANCE, _COSTLY_RANK_TOLERANCE = 0.1, 0.3

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LimitQuantile:
    """The quantile of the log odds of failure that gives one limit of an interval.

    It is for one run if `times` is None. Otherwise there is a quantile for each time in service.
    """

    limit: LimitDistribution
    times: Floats | None
    tail: float  # the share of the draws that lie beyond the quantile
    seed: int

    @property
    def layout(self) -> tuple[int, int]:
        """The number of draws in a block, and the number of blocks."""
        dimension = max(self.limit.dimension, 1)
        draws = max(min(_DRAWS, _MAX_CELLS // dimension), _MIN_TAIL_DRAWS / self.tail)
        blocks = max(_MIN_BLOCKS, math.ceil(draws * dimension / _MAX_CELLS))
        return math.ceil(draws / blocks), blocks


PickedDraws = tuple[LimitQuantile, int, Ints]  # a block's number, and the draws to solve in it


def find_quantiles(quantiles: Sequence[LimitQuantile], scheduler: str | None) -> list[Floats]:
    """Return the value of each quantile as log odds of failure: one for each time, or one for a run."""
    items = [(quantile, block) for quantile in quantiles for block in range(quantile.layout[1])]
    scored = iter(map_tasks(_scores, items, "Drawing inputs", scheduler))
    ranked = {}
    for quantile in quantiles:
        drawn = np.concatenate([next(scored) for _ in range(quantile.layout[1])])
        ranked[quantile] = np.argsort(-_sign(quantile) * drawn, kind="stable")  # the most extreme first
    log_odds, pending = {}, list(quantiles)
    for stage in range(len(_GROWTHS)):
        strata = {
            quantile: _strata(quantile, len(ranked[quantile]), _growths(quantile)[stage])
            for quantile in pending
        }
        solved = _solve({quantile: ranked[quantile][strata[quantile][0]] for quantile in pending}, scheduler)
        for quantile, (ranks, sizes) in strata.items():
            cut = quantile.tail * len(ranked[quantile])
            value, uncertainty = _weighted_quantile(
                _sign(quantile) * solved[quantile], ranks - int(cut), sizes, cut
            )
            # Round far below the sampling error, so that the result is the same on every machine.
            log_odds[quantile] = np.round(_sign(quantile) * value, 8)
            allowed = _RANK_TOLERANCE if _growths(quantile) is _GROWTHS else _COSTLY_RANK_TOLERANCE
            if stage + 1 == len(_growths(quantile)) or uncertainty <= allowed:
                pending.remove(quantile)
        if not pending:
            break
    return [log_odds[quantile] for quantile in quantiles]


def _growths(quantile: LimitQuantile) -> tuple[float, ...]:
    """Return the growth factor of the strata in each round. A cheaper solution allows more rounds."""
    evidence = quantile.limit.evidence
    if quantile.limit.sole_input is not None:
        return _GROWTHS[:1]
    if quantile.times is not None:
        return _SLOW_GROWTHS if evidence.model.laws.varying else _GROWTHS[:2]
    quick = evidence.model.is_plain_chain or (
        solutions.solves_together(evidence) and len(evidence.parts) <= _MAX_CHEAP_SIZE
    )
    return _GROWTHS if quick and evidence.model.chain.size <= _MAX_CHEAP_SIZE else _GROWTHS[:2]


def _sign(quantile: LimitQuantile) -> int:
    """Return the sign that makes the log odds largest for the draws in this quantile's tail."""
    return 1 if quantile.limit.pessimistic else -1


def _strata(quantile: LimitQuantile, draws: int, growth: float) -> tuple[Ints, Ints]:
    """Return the middle rank of each stratum, and the number of draws in each."""
    cut = int(quantile.tail * draws)
    if quantile.limit.sole_input is not None:
        # The score ranks the draws of a single input well, so only the draw at the quantile is solved.
        return np.array([cut]), np.array([draws])
    narrowest = max(1, cut // 64)
    distances = np.cumsum(np.ceil(narrowest * growth ** np.arange(math.log(draws, growth)))).astype(int)
    edges = np.unique(np.concatenate([cut - distances, [cut, cut + 1], cut + 1 + distances]).clip(0, draws))
    return (edges[:-1] + edges[1:]) // 2, np.diff(edges)


def _weighted_quantile(values: Floats, offsets: Ints, sizes: Ints, cut: float) -> tuple[Floats, float]:
    """Return, for each column, the value that `cut` draws exceed; and the uncertainty of its rank.

    `values` has a row for each stratum. `offsets` has the rank of each stratum's solved draw minus that of
    the quantile, and `sizes` has its number of draws. The uncertainty is the Euclidean norm of the sizes of
    the strata that may be on the wrong side of the quantile, as a share of `cut`.
    """
    order = np.argsort(-values, axis=0, kind="stable")
    position = np.argmax(np.cumsum(sizes[order], axis=0) > cut, axis=0)
    columns = np.arange(values.shape[1])
    value = values[order[position, columns], columns]
    wrong_side = np.where(offsets[:, None] < 0, values < value - 1e-6, values > value + 1e-6).any(axis=1)
    # Two strata near the quantile whose solutions are out of order show by how many ranks the score can be
    # wrong, even if both lie on the same side of it. Any stratum within that distance is in doubt.
    near = np.abs(offsets) <= cut
    swapped = (values[near][:, None] + 1e-6 < values[near][None, :]).any(axis=2)
    rank_error = (offsets[near][None, :] - offsets[near][:, None])[swapped].max(initial=-1)
    return value, float(np.linalg.norm(sizes[wrong_side | (np.abs(offsets) <= rank_error)])) / cut


def _solve(picks: dict[LimitQuantile, Ints], scheduler: str | None) -> dict[LimitQuantile, Floats]:
    """Return the exact log odds for each quantile, with a row for each picked draw and a column per time."""
    items, masks = [], []
    for quantile, draws in picks.items():
        blocks, within = np.divmod(draws, quantile.layout[0])
        for block in np.unique(blocks).tolist():
            items.append((quantile, block, within[blocks == block]))
            masks.append(blocks == block)
    solved = {q: np.empty((len(picks[q]), 1 if q.times is None else len(q.times))) for q in picks}
    _log.info("solving %d draws of the inputs for %d ends", sum(map(len, picks.values())), len(picks))
    answers = (
        answer for task in map_tasks(_solutions, _tasks(items), "Solving draws", scheduler) for answer in task
    )
    for (quantile, _, _), mask, answer in zip(items, masks, answers, strict=True):
        solved[quantile][mask] = answer
    return solved


def _scores(item: tuple[LimitQuantile, int]) -> Floats:
    quantile, block = item
    return scores(quantile.limit, quantile.limit.draw(quantile.seed, block, *quantile.layout))


def _tasks(items: list[PickedDraws]) -> list[list[PickedDraws]]:
    """Group the items into tasks. Each has its own, unless consecutive ones can be solved as one array."""
    tasks: list[list[PickedDraws]] = []
    room = 0
    for item in items:
        quantile, _, draws = item
        together = solutions.solves_together(quantile.limit.evidence, in_service=quantile.times is not None)
        if room <= 0 or tasks[-1][0][0].times is not quantile.times:
            tasks.append([])
            room = _DRAWS_PER_TASK if together else 0
        tasks[-1].append(item)
        room -= len(draws)
    return tasks


def _solutions(items: list[PickedDraws]) -> list[Floats]:
    """Return the exact log odds for the picked draws of each item.

    Each block is drawn again from its seed, which is cheaper than storing it or sending it to a worker.
    """

    def drawn() -> Iterator[InputValues]:
        for quantile, number, draws in items:
            block = quantile.limit.draw(quantile.seed, number, *quantile.layout)
            yield from (quantile.limit.values(block, draw) for draw in draws.tolist())

    first = items[0][0]
    if first.times is None:
        odds = solutions.of_one_run(first.limit.evidence, list(drawn()))[:, None]
    else:
        odds = solutions.in_service(first.limit.evidence, list(drawn()), first.times)
    return np.split(odds, np.cumsum([len(draws) for _, _, draws in items])[:-1])
