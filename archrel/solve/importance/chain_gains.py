"""The exact rise in the reliability of a plain chain if one part, a module or an interface, never failed.

The gain is the sum, over the part's states, of x' f c. Here x' is the expected visits in the chain in which
the part is perfect, f is its present chance of failing there, and c is the chance that the run would have
succeeded, in the present chain, had it not failed there. All terms are positive, so a gain of 1e-18 keeps its
digits.

With the present chain's visits x instead of x', the sum is the first-order gain, which is a lower bound.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from archrel.arrays import Floats, Ints, with_data
from archrel.markov.linear.gth import GTH
from archrel.solve.absorbing import failing_chain, interface_chances, on_moves
from archrel.solve.importance.adjoint import Adjoint
from archrel.solve.importance.parts import Parts
from archrel.solve.outcome import ACCURACY, Outcome
from archrel.solve.usage import Usage, by_interface, by_module
from archrel.work import progress

DENSE_STATES = 3000  # the most states for which one dense inverse, of up to 72 MB, serves all parts
# In a larger chain each part needs a solve of its own. Their number is limited so that the solves times the
# chain's transitions stay within SOLVED_MOVES, which takes some seconds, but the limit stays in this range.
MOST_SOLVES, FEWEST_SOLVES = 300, 10
SOLVED_MOVES = 20_000_000
_WORTH_INVERTING = 20  # for up to this many parts, a solve for each is quicker than the inverse
# The limit on x' / x for a gain from the inverse. The update magnifies rounding errors by that factor.
_MOST_GROWTH = 1e4

_log = logging.getLogger(__name__)


def exact_gains(solved: Adjoint, parts: Parts, use: Usage, outcome: Outcome) -> tuple[Floats, list[str]]:
    """Each part's gain, and a notice if the chain is so large that some are only lower bounds."""
    chain = solved.model.chain
    gain = _saved(solved, parts, solved.reached)
    # This is an upper bound on each gain: x' is at most the visits when nothing fails, and no part can gain
    # more than the failures that arise in it. Where the two bounds agree, no further solve is needed.
    upper = np.minimum(
        _saved(solved, parts, use.state_visits), parts.total(outcome.modules, outcome.interfaces)
    )
    (unsettled,) = np.nonzero(upper > gain * (1 + ACCURACY / 1000))
    unsettled = unsettled[np.argsort(-upper[unsettled], kind="stable")]
    if chain.size > DENSE_STATES:
        solves = min(max(SOLVED_MOVES // max(chain.moves.nnz, 1), FEWEST_SOLVES), MOST_SOLVES)
    else:
        if len(unsettled) > _WORTH_INVERTING:
            by_inverse = _from_inverse(solved, parts, unsettled)
            gain[unsettled], unsettled = by_inverse, unsettled[np.isnan(by_inverse)]
        solves = len(unsettled)
    _log.info("gains if perfect: %d parts need a solve of their own", len(unsettled))
    chosen, rest = unsettled[:solves].tolist(), unsettled[solves:]
    with progress("Making parts perfect", len(chosen)) as advance:
        for part in chosen:
            gain[part] = _saved(solved, parts, _visits_if_perfect(solved, parts, part))[part]
            advance(1)
    if not (upper[rest] > gain[rest] * (1 + ACCURACY)).any():
        return gain, []
    return gain, [
        f"With {chain.size:,} states, the gain if perfect is exact for the {len(chosen):,} parts that could gain "
        f"most. For {len(rest):,} others it is the first-order figure, which falls short by at most "
        f"{100 * float((1 - gain[rest] / upper[rest]).max()):.2g}%; none of them can gain more than "
        f"{upper[rest[0]]:.3g}."
    ]


def _saved(solved: Adjoint, parts: Parts, visits: Floats) -> Floats:
    """For each part, the expected failures in these `visits` without which the run would have succeeded."""
    model, failing = solved.model, solved.failing
    return parts.total(
        by_module(model, visits * failing.failure * solved.onward),
        by_interface(model, visits * failing.survival, solved.success) * interface_chances(model)[0],
    )


def _visits_if_perfect(solved: Adjoint, parts: Parts, part: int) -> Floats:
    """The expected visits x' to each state if this part never fails."""
    model, failing = solved.model, solved.failing
    chain, count = model.chain, parts.count
    survival, failure, (lost, kept) = failing.survival, failing.failure, interface_chances(model)
    if part < count:
        within = np.isin(chain.module, parts.members(part))
        survival, failure = np.where(within, 1.0, survival), failure * ~within
    else:
        lost[part - count], kept[part - count] = 0.0, 1.0
    return failing_chain(model, (failure, survival), (lost, kept)).solver(solved.solver).visits(chain.start)


def _from_inverse(solved: Adjoint, parts: Parts, chosen: Ints) -> Floats:
    """The gains of the `chosen` parts by Woodbury's identity, with NaN where that would lose digits.

    Let G be the fundamental matrix (I - M)^-1 of the present chain. If making a part perfect adds D to the
    rows of its states S, then x'_S = x_S + x'_S (D G)_SS. That system is only as large as S.
    """
    model, failing = solved.model, solved.failing
    chain, origin, count = model.chain, model.chain.origin, parts.count
    survived = failing.survival[origin]
    with np.errstate(all="ignore"):
        inverse = GTH(failing.moves.toarray(), failing.exits).inverse
    by_modules = with_data(chain.moves, failing.handed.data * failing.failure[origin])
    by_interfaces = chain.moves.data * survived * on_moves(model, interface_chances(model)[0], 0.0)
    returning = by_modules @ inverse
    gains = np.full(len(chosen), np.nan)
    for position, part in enumerate(chosen.tolist()):
        if part < count:
            states: Ints = np.flatnonzero(np.isin(chain.module, parts.members(part)))
            returns, saved = (
                returning[np.ix_(states, states)],
                failing.failure[states] * solved.onward[states],
            )
        else:
            (moves,) = np.nonzero(chain.interface == part - count)
            states, entered = origin[moves], chain.moves.indices[moves]
            returns = by_interfaces[moves, None] * inverse[np.ix_(entered, states)]
            saved = by_interfaces[moves] * solved.success[entered]
        try:
            growth = np.linalg.inv(np.eye(len(states)) - returns)
        except np.linalg.LinAlgError:
            continue
        if np.abs(growth).sum(axis=1).max() < _MOST_GROWTH:
            gains[position] = solved.reached[states] @ growth @ saved
    return gains


def losses_if_flaky(solved: Adjoint, modules: Sequence[int], share: float) -> Floats:
    """For each module of a plain chain, the fall in reliability if it also failed on this share of its visits."""
    chain, losses = solved.model.chain, np.zeros(len(modules))
    failing, owner = solved.failing, solved.model.owner[chain.module]
    with progress("Replaying what-ifs", len(modules)) as advance:
        for index, module in enumerate(modules):
            extra = share * (owner == module)
            chances = failing.failure + failing.survival * extra, failing.survival * (1 - extra)
            flaky = replace(failing, failure=chances[0], survival=chances[1])
            # These are the runs that the new fault stops, and that would have succeeded without it.
            losses[index] = (flaky.solver(solved.solver).visits(chain.start) * extra) @ solved.success
            advance(1)
    return losses
