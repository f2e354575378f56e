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

START_ROW = -1


@dataclass(frozen=True, eq=False)
class Branches:
    """The steps that runs take out of rows with a choice. END is the target after the last module."""

    row: Ints  # of the model's flow, or START_ROW
    target: Ints
    probability: Floats
    sensitivity: Floats  # dR/dp, while the rest of the row shrinks in proportion


class Worth(NamedTuple):
    """The derivative of the reliability by each probability of the chain, but for a constant in each row."""

    moving: Floats  # by stored move
    ending: Floats  # by state
    starting: Floats  # by state
    empty: Floats  # of the run without a visit


def worth_of_moves(model: Architecture, departures: Floats, ahead: Floats, *, of_failure: bool) -> Worth:
    """From the visits survived in each state, and the chance of success from each. Columns are scenarios.

    Where the chances of success are all near 1 their differences are noise, so `ahead` can be `of_failure`.
    """
    chain = model.chain
    lost, kept = (chances[:, None] for chances in hand_over_chances(model))
    leaving, entered, one = departures[chain.origin], ahead[chain.moves.indices], np.ones(ahead.shape[1])
    if of_failure:
        return Worth(-leaving * (lost + kept * entered), 0 * departures, -ahead, 0 * one)
    return Worth(leaving * kept * entered, departures, ahead, one)


def chain_branches(solved: Adjoint, *, mostly_succeeds: bool) -> Branches:
    ahead = solved.solver.values(solved.failing.lost) if mostly_succeeds else solved.success
    departures = solved.reached * solved.failing.survival
    worth = worth_of_moves(solved.model, departures[:, None], ahead[:, None], of_failure=mostly_succeeds)
    return _branches(solved.model, Worth(*(values[..., 0] for values in worth)))


def call_branches(solver: WhatIfSolver, *, mostly_succeeds: bool) -> Branches:
    """With calls or outages, the derivatives are means over the outage states."""
    states, totals = solver.states(solver.most_states(DETAIL_COST), factored=True), []
    for _, state, runs in solver.columns([{}], states):
        weight = states.weight[state] * states.spared[states.group[state]]
        departures = runs.reached * solver.base.visit_survival[:, None] * runs.work[0]
        ahead = runs.failure if mostly_succeeds else runs.success
        by_state = worth_of_moves(solver.model, departures, ahead, of_failure=mostly_succeeds)
        totals.append([values @ weight for values in by_state])
    return _branches(solver.model, Worth(*(np.sum(values, axis=0) for values in zip(*totals, strict=True))))


def _branches(model: Architecture, of: Worth) -> Branches:
    """With variables, one step of the flow leads to several states, and is worth their mean."""
    chain, end, visited = model.chain, len(model.modules), model.chain.visited
    (first,), (last,) = np.nonzero(chain.start), np.nonzero(chain.end)
    split = 1.0 if chain.split is None else chain.split
    opening = np.bincount(visited[first], chain.start[first])[visited[first]]
    steps: list[tuple[ArrayLike, ...]] = [
        (chain.row[chain.origin], visited[chain.moves.indices], chain.moves.data / split, of.moving * split),
        (chain.row[last], end, chain.end[last], of.ending[last]),
        (START_ROW, visited[first], opening, of.starting[first] * (chain.start[first] / opening)),
        *([(START_ROW, end, np.array([chain.empty]), of.empty)] if chain.empty else []),
    ]
    row, target, chance, worth = map(
        np.concatenate, zip(*(np.broadcast_arrays(*s) for s in steps), strict=True)
    )
    # Several states may follow one row, and its entry then acts in all of them.
    code = (row.astype(np.int64) - START_ROW) * (end + 1) + target
    _, once, entry = np.unique(code, return_index=True, return_inverse=True)
    row, target, chance, worth = row[once], target[once], chance[once], np.bincount(entry, worth)
    rest = _rest_of_row(row - START_ROW, chance, chance)
    choice = rest > 0
    instead = _rest_of_row(row - START_ROW, chance, chance * worth)[choice] / rest[choice]
    return Branches(row[choice], target[choice], chance[choice], worth[choice] - instead)


def _rest_of_row(row: Ints, chance: Floats, values: Floats) -> Floats:
    """The sum over the other entries of each entry's row. A dominant entry is not subtracted but left out."""
    dominant = chance > 0.6  # so at most one in a row, whatever the rounding
    return np.where(
        dominant,
        np.bincount(row, np.where(dominant, 0.0, values))[row],
        np.bincount(row, values)[row] - values,
    )
