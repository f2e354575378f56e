"""The sensitivity of the reliability to each transition probability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Floats, Ints
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import hand_over_chances
from archrel.solve.importance.adjoint import Adjoint
from archrel.solve.what_ifs import DETAIL_COST, WhatIfSolver

START_ROW = -1  # the row number that stands for the start distribution


@dataclass(frozen=True, eq=False)
class TransitionSensitivities:
    """The transitions that runs can take out of rows that have more than one. The arrays run over them.

    A target is a module's index, and END has the index after the last module.
    """

    row: Ints  # the row of the model's flow, or START_ROW
    target: Ints
    probability: Floats
    sensitivity: Floats  # dR/dp, while the rest of the row shrinks in proportion


class TransitionGradient(NamedTuple):
    """The derivative of the reliability with respect to each probability of the chain.

    The derivatives of one row may all be off by the same constant. That cancels, since a row must still sum
    to 1 after a change.
    """

    moving: Floats  # for each stored move
    ending: Floats  # for each state's probability of END
    starting: Floats  # for the probability of starting in each state
    empty: Floats  # for the probability of a run without a visit


def transition_gradient(
    model: Architecture, departures: Floats, ahead: Floats, *, of_failure: bool
) -> TransitionGradient:
    """The gradient, from arrays with a row for each state and a column for each outage state.

    `departures` holds the expected visits that are survived, and `ahead` the chance of success from each
    state. Where those chances are all near 1, their differences are lost in rounding. So with `of_failure`,
    `ahead` holds the chance of failure instead.
    """
    chain = model.chain
    lost, kept = (chances[:, None] for chances in hand_over_chances(model))
    leaving, entered, one = departures[chain.origin], ahead[chain.moves.indices], np.ones(ahead.shape[1])
    if of_failure:
        return TransitionGradient(-leaving * (lost + kept * entered), 0 * departures, -ahead, 0 * one)
    return TransitionGradient(leaving * kept * entered, departures, ahead, one)


def chain_sensitivities(solved: Adjoint, *, mostly_succeeds: bool) -> TransitionSensitivities:
    """The sensitivities in a plain chain. `mostly_succeeds` says that the reliability is above 1/2."""
    ahead = solved.solver.values(solved.failing.lost) if mostly_succeeds else solved.success
    departures = solved.reached * solved.failing.survival
    gradient = transition_gradient(
        solved.model, departures[:, None], ahead[:, None], of_failure=mostly_succeeds
    )
    return _branches(solved.model, TransitionGradient(*(values[..., 0] for values in gradient)))


def call_sensitivities(solver: WhatIfSolver, *, mostly_succeeds: bool) -> TransitionSensitivities:
    """The sensitivities in a model with calls or outages, as means over the outage states."""
    states, totals = solver.states(solver.most_states(DETAIL_COST), factored=True), []
    for _, state, runs in solver.columns([{}], states):
        weight = states.weight[state] * states.spared[states.group[state]]
        departures = runs.reached * solver.run_model.visit_survival[:, None] * runs.work[0]
        ahead = runs.failure if mostly_succeeds else runs.success
        by_state = transition_gradient(solver.model, departures, ahead, of_failure=mostly_succeeds)
        totals.append([values @ weight for values in by_state])
    return _branches(
        solver.model, TransitionGradient(*(np.sum(values, axis=0) for values in zip(*totals, strict=True)))
    )


def _branches(model: Architecture, gradient: TransitionGradient) -> TransitionSensitivities:
    """Turn the gradient for the moves of the chain into sensitivities for the transitions of the flow.

    With variables, one transition can lead to several states, and its derivative is their weighted mean.
    """
    chain, end, visited = model.chain, len(model.modules), model.chain.visited
    (first,), (last,) = np.nonzero(chain.start), np.nonzero(chain.end)
    split = 1.0 if chain.split is None else chain.split
    opening = np.bincount(visited[first], chain.start[first])[visited[first]]
    steps: list[tuple[ArrayLike, ...]] = [
        (
            chain.row[chain.origin],
            visited[chain.moves.indices],
            chain.moves.data / split,
            gradient.moving * split,
        ),
        (chain.row[last], end, chain.end[last], gradient.ending[last]),
        (START_ROW, visited[first], opening, gradient.starting[first] * (chain.start[first] / opening)),
        *([(START_ROW, end, np.array([chain.empty]), gradient.empty)] if chain.empty else []),
    ]
    row, target, chance, derivative = map(
        np.concatenate, zip(*(np.broadcast_arrays(*s) for s in steps), strict=True)
    )
    # Several states may take their transitions from one row of the flow. A change to the row acts in all of
    # them, so their derivatives add up.
    code = (row.astype(np.int64) - START_ROW) * (end + 1) + target
    _, first_entry, entry = np.unique(code, return_index=True, return_inverse=True)
    row, target, chance, derivative = (
        row[first_entry],
        target[first_entry],
        chance[first_entry],
        np.bincount(entry, derivative),
    )
    rest = _rest_of_row(row - START_ROW, chance, chance)
    has_others = rest > 0
    others_mean = _rest_of_row(row - START_ROW, chance, chance * derivative)[has_others] / rest[has_others]
    return TransitionSensitivities(
        row[has_others], target[has_others], chance[has_others], derivative[has_others] - others_mean
    )


def _rest_of_row(row: Ints, chance: Floats, values: Floats) -> Floats:
    """For each entry, the sum of `values` over the other entries of its row.

    Subtracting a dominant entry from the row's total would lose digits, so for that entry the others are
    summed directly.
    """
    dominant = chance > 0.6  # so at most one in a row, whatever the rounding
    return np.where(
        dominant,
        np.bincount(row, np.where(dominant, 0.0, values))[row],
        np.bincount(row, values)[row] - values,
    )
