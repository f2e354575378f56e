"""Runs that reach each module with each class, or each pair of classes, of the variables that it reads.

This is each-choice and pairwise coverage over the reachable states. The smallest set is a set cover problem,
so it is built greedily: a run heads for the state whose shortest route meets the most that is still uncovered.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from archrel.analysis.simulate.routes import Routes
from archrel.arrays import Floats, Ints, Sparse
from archrel.model.architecture import Architecture
from archrel.work import progress


@dataclass(frozen=True)
class Combination:
    """A visit to `module` with these classes on entry, by variable."""

    module: str
    values: dict[str, str]


def variables_by_module(model: Architecture) -> dict[int, list[str]]:
    """What each module or operation uses, or tests in its `when`."""
    read: dict[int, set[str]] = {}
    for module, record in sorted(model.records.items()):
        if record.condition is not None:
            read.setdefault(model.hierarchy.parents[module], set()).update(record.condition)
        elif record.uses:
            read.setdefault(module, set()).update(record.uses)
    return {module: [name for name in model.variables if name in read[module]] for module in sorted(read)}


def cover_variables(
    model: Architecture, read: dict[int, list[str]], *, pairs: bool
) -> tuple[list[Ints], list[Combination], list[Combination]]:
    """The states of each run, the combinations that they cover, and those that no run can reach."""
    combinations, meets = _combinations(model, read, 2 if pairs else 1)
    reachable = np.bincount(meets.indices, minlength=len(combinations)) > 0
    routes, uncovered, runs = Routes(model.chain), 1.0 * reachable, []
    opening = routes.tree(routes.outside)
    with progress("Covering", float(uncovered.sum())) as advance:
        while left := uncovered.sum():
            route, tree = list[int](), opening
            while (target := _best_target(tree, meets @ uncovered)) is not None:
                route += (leg := routes.to(target, tree))
                uncovered[meets[leg].indices] = 0
                tree = routes.tree(target)
            runs.append(routes.finished(route))
            advance(left - uncovered.sum())
    covered, missed = (list(itertools.compress(combinations, kept)) for kept in (reachable, ~reachable))
    return _irredundant(runs, meets), covered, missed


def _combinations(
    model: Architecture, read: dict[int, list[str]], size: int
) -> tuple[list[Combination], Sparse]:
    """Every combination, and a matrix of states by the combinations that they meet."""
    chain, found = model.chain, list[Combination]()
    assert chain.values is not None
    visited, states, columns = chain.visited, [], []
    for module, names in read.items():
        (own,) = np.nonzero(np.isin(visited, model.hierarchy.members(module)))
        for group in itertools.combinations(names, min(size, len(names))):
            classes = [model.variables[name].classes for name in group]
            values = [chain.values[own, chain.variables.index(name)] for name in group]
            states.append(own)
            columns.append(len(found) + np.ravel_multi_index(values, [*map(len, classes)]))
            found += [
                Combination(model.modules[module], dict(zip(group, chosen, strict=True)))
                for chosen in itertools.product(*classes)
            ]
    places = np.concatenate(states), np.concatenate(columns)
    return found, csr_array((np.ones(len(places[0])), places), shape=(chain.size + 1, len(found)))


def _best_target(tree: Ints, gain: Floats) -> int | None:
    """The state with a gain whose route in the tree has the most in all, and of those the nearest."""
    wanted = (tree >= 0) & (gain > 0)
    if not wanted.any():
        return None
    # Pointer jumping sums along all routes at once. The steps of a route cost less than one gain together.
    total = np.where(tree >= 0, gain - 1 / len(tree), 0.0)
    above = np.where(tree >= 0, tree, np.arange(len(tree)))
    while (tree[above] >= 0).any():
        total, above = total + total[above], above[above]
    return int(np.argmax(np.where(wanted, total, -np.inf)))


def _irredundant(runs: list[Ints], meets: Sparse) -> list[Ints]:
    """Without the runs whose combinations the others all cover."""
    met = [np.unique(meets[run].indices) for run in runs]
    times, kept = np.bincount(np.concatenate([np.zeros(0, dtype=int), *met])), []
    for run, own in zip(runs, met, strict=True):
        if (times[own] > 1).all():
            times[own] -= 1
        else:
            kept.append(run)
    return kept
