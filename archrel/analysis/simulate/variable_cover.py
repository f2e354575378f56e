"""Runs that reach each module with each class, or each pair of classes, of the variables that it reads.

This is each-choice and pairwise coverage over the reachable states. Finding the fewest runs is a set cover
problem, so they are built greedily: a run heads for the state whose shortest route meets the most
combinations that are still uncovered.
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
    """A visit to `module` at whose start each variable in `values` has the class given there."""

    module: str
    values: dict[str, str]


def variables_by_module(model: Architecture) -> dict[int, list[str]]:
    """The variables that each module or operation uses, or tests in its `when`."""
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
    """The states of each run, the combinations that the runs cover, and those that no run can reach.

    `read` gives the variables to cover for each module.
    """
    combinations, meets = _combinations(model, read, 2 if pairs else 1)
    reachable = np.bincount(meets.indices, minlength=len(combinations)) > 0
    routes, uncovered, runs = Routes(model.chain), 1.0 * reachable, []
    from_start = routes.tree(routes.outside)
    with progress("Covering", float(uncovered.sum())) as advance:
        while left := uncovered.sum():
            route, tree = list[int](), from_start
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
    """Every combination of `size` variables, and a matrix that says which of them each state meets.

    The matrix has one more row, which is empty, for the node that stands for START in `Routes`.
    """
    chain, combinations = model.chain, list[Combination]()
    assert chain.values is not None
    visited, states, columns = chain.visited, [], []
    for module, names in read.items():
        (module_states,) = np.nonzero(np.isin(visited, model.hierarchy.members(module)))
        for group in itertools.combinations(names, min(size, len(names))):
            classes = [model.variables[name].classes for name in group]
            values = [chain.values[module_states, chain.variables.index(name)] for name in group]
            states.append(module_states)
            columns.append(len(combinations) + np.ravel_multi_index(values, [*map(len, classes)]))
            combinations += [
                Combination(model.modules[module], dict(zip(group, chosen, strict=True)))
                for chosen in itertools.product(*classes)
            ]
    entries = np.concatenate(states), np.concatenate(columns)
    return combinations, csr_array(
        (np.ones(len(entries[0])), entries), shape=(chain.size + 1, len(combinations))
    )


def _best_target(tree: Ints, gain: Floats) -> int | None:
    """The state to head for next, or None if no state with a `gain` can be reached.

    It is the state with a gain whose route in `tree` has the largest total gain. A tie goes to the nearest.
    """
    wanted = (tree >= 0) & (gain > 0)
    if not wanted.any():
        return None
    # Pointer jumping sums along all routes at once. Each step has a small cost that breaks ties, and the
    # steps of a whole route cost less than a gain of 1.
    total = np.where(tree >= 0, gain - 1 / len(tree), 0.0)
    above = np.where(tree >= 0, tree, np.arange(len(tree)))
    while (tree[above] >= 0).any():
        total, above = total + total[above], above[above]
    return int(np.argmax(np.where(wanted, total, -np.inf)))


def _irredundant(runs: list[Ints], meets: Sparse) -> list[Ints]:
    """The runs that remain after dropping, one by one, each whose combinations the others all cover."""
    met = [np.unique(meets[run].indices) for run in runs]
    times, kept = np.bincount(np.concatenate([np.zeros(0, dtype=int), *met])), []
    for run, combinations in zip(runs, met, strict=True):
        if (times[combinations] > 1).all():
            times[combinations] -= 1
        else:
            kept.append(run)
    return kept
