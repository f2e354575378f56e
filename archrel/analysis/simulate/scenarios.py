"""Test scenarios: whole runs that no failure cuts short, drawn from the usage profile or chosen for coverage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from archrel.analysis.simulate.call_cover import CallCover
from archrel.analysis.simulate.paths import Paths
from archrel.analysis.simulate.routes import Routes
from archrel.analysis.simulate.transition_cover import cover_transitions
from archrel.analysis.simulate.variable_cover import Combination, variables_by_module
from archrel.analysis.simulate.variable_cover import cover_variables as covering_runs
from archrel.arguments import argument
from archrel.arrays import Ints
from archrel.errors import InputError, bad_argument, listing
from archrel.frozen import FrozenDict
from archrel.model.architecture import Architecture, expect_model
from archrel.model.call_sites import call_sites
from archrel.model.flow import ARROW
from archrel.model.module import case_name
from archrel.model.shared_arguments import read_integer, read_seed
from archrel.results import INTERNAL, Result
from archrel.solve.calls.graph import call_graph
from archrel.solve.review import review
from archrel.solve.simulation.effort import need_end
from archrel.solve.simulation.simulator import Simulator

_MAX_SCENARIOS = 10**6

Method = Literal["profile", "cover", "classes", "pairs"]


@dataclass(frozen=True, eq=False)
class Scenarios(Result):
    """Test scenarios, from `draw_scenarios`.

    Attributes
    ----------
    method : {"profile", "cover", "classes", "pairs"}
        Drawn at random, or chosen to cover the transitions, the variables' classes, or pairs of classes.
    seed : int or None
        The seed of the random draws. None for a covering set.
    scenarios : tuple of tuple of str
        For each scenario, the modules that it visits or calls, in order.
    depths : tuple of tuple of int, or None
        For each name in `scenarios`: 0 for a visit of the flow, 1 for a call that it makes, and so on. None
        without calls.
    values : tuple of tuple of mapping, or None
        For each name in `scenarios`: the class of each variable on entry. None without variables.
    covered, unreachable : tuple of Combination, or None
        For "classes" and "pairs": the combinations that the scenarios reach, and those that no run can. Each has
        a `module` and its `values`.
    notices : tuple of str
        What was assumed or left out.

    Examples
    --------
    >>> import archrel
    >>> result = archrel.draw_scenarios(archrel.load("models/cheung.yaml"), cover=True)
    >>> result.method, len(result.scenarios)
    ('cover', 3)
    """

    view = "drawn_scenarios"

    method: Method
    seed: int | None
    scenarios: tuple[tuple[str, ...], ...]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)
    paths: Paths = field(metadata=INTERNAL, repr=False)
    depths: tuple[tuple[int, ...], ...] | None = None
    values: tuple[tuple[Mapping[str, str], ...], ...] | None = None
    covered: tuple[Combination, ...] | None = None
    unreachable: tuple[Combination, ...] | None = None


def draw_scenarios(
    model: Architecture,
    count: int | str | None = None,
    *,
    cover: bool = False,
    cover_variables: bool = False,
    pairs: bool = False,
    seed: int = 0,
    scheduler: str | None = None,
) -> Scenarios:
    """Test scenarios: whole runs in which nothing fails. Give one of `count`, `cover` and `cover_variables`.

    Parameters
    ----------
    model : Architecture
        A model with END.
    count : int, optional
        Draw this many runs from the usage profile.
    cover : bool
        Find the fewest runs that take every transition, and a few more to take every option among the calls.
    cover_variables : bool
        Find few runs that reach each module with each class of each variable that it uses or tests.
    pairs : bool
        Reach each module with each pair of classes of two such variables. It implies `cover_variables`.
    seed : int
        The seed of the random draws.
    scheduler : str, optional
        The address of a Dask cluster that makes the draws.

    Returns
    -------
    Scenarios

    Examples
    --------
    >>> import archrel
    >>> model = archrel.load("models/cheung.yaml")
    >>> print(*archrel.draw_scenarios(model, 3).scenarios[1])
    m1 m4 m6 m9 m8 m10
    """
    expect_model(model)
    if (count is not None) + bool(cover) + bool(cover_variables or pairs) != 1:
        ways = f"{argument('count')}, {argument('cover')} and {argument('cover_variables')}"
        raise InputError(f"{ways} each choose the scenarios. Give exactly one.")
    need_end(model, "so a scenario would never finish. Add a step to END.")
    notices = review(model)
    if count is not None:
        return _drawn(
            model, read_integer(count, "count", 1, _MAX_SCENARIOS), read_seed(seed), scheduler, notices
        )
    if scheduler is not None:
        notices.append(f"A covering set has no work for a cluster, so {argument('scheduler')} was not used.")
    return _of_transitions(model, notices) if cover else _of_variables(model, pairs, notices)


def _drawn(
    model: Architecture, count: int, seed: int, scheduler: str | None, notices: list[str]
) -> Scenarios:
    """Scenarios drawn at random from the usage profile."""
    simulator = Simulator(model, count, seed, scheduler, failing=False)
    simulator.check(None, keep=True)
    walked = simulator.paths()
    visits = np.concatenate([batch.visits for batch in walked], axis=1)
    return _result(
        model, "profile", visits, np.concatenate([batch.lengths for batch in walked]), notices, seed=seed
    )


def _of_transitions(model: Architecture, notices: list[str]) -> Scenarios:
    """Scenarios that take every transition, and every option among the calls."""
    visits, lengths = _expanded(model, cover_transitions(model.chain), every_option=True)
    fallbacks = [
        f"{model.modules[module]} {ARROW} {site.callee}"
        for module in np.unique(visits[0]).tolist()
        for site in call_sites(model.hierarchy.tree(module))
        if site.replaces is not None
    ]
    if fallbacks:
        notices.append(
            f"Nothing fails in a scenario, so these fallbacks are not covered: {listing(dict.fromkeys(fallbacks))}. "
            "To test one, make the call before it fail."
        )
    return _result(model, "cover", visits, lengths, notices)


def _of_variables(model: Architecture, pairs: bool, notices: list[str]) -> Scenarios:
    """Scenarios that reach each module with each class, or each pair of classes, of its variables."""
    read = variables_by_module(model)
    called = call_graph(model).called
    called[model.chain.module] = called[model.chain.visited] = False
    visited = {
        module for root in set(model.chain.visited.tolist()) for module in model.hierarchy.lineage(root)
    }
    if only_called := [m for m in read if m not in visited and called[model.hierarchy.members(m)].any()]:
        notices.append(
            f"Variables do not reach into calls, so the 'uses' of {listing(model.named(only_called))} "
            "are not covered."
        )
        read = {module: names for module, names in read.items() if module not in only_called}
    if not read:
        raise bad_argument(
            "pairs" if pairs else "cover_variables",
            "no module of the flow uses or tests a variable. List 'variables', and give 'uses' or 'when' to a "
            "module that the flow visits, not one that is only called.",
        )
    runs, covered, unreachable = covering_runs(model, read, pairs=pairs)
    if unreachable:
        names = [case_name(one.module, {name: (c,) for name, c in one.values.items()}) for one in unreachable]
        notices.append(f"No run can reach {listing(names)}.")
    visits, lengths = _expanded(model, runs, every_option=False)
    method: Method = "pairs" if pairs else "classes"
    return _result(model, method, visits, lengths, notices, combinations=(tuple(covered), tuple(unreachable)))


def _expanded(model: Architecture, runs: list[Ints], *, every_option: bool) -> tuple[Ints, Ints]:
    """Turn runs, given as states of the chain, into their visits and calls, and the length of each run.

    The first array has a column for each visit or call. Its rows hold the module, the depth of calls, and
    then each variable's class. With `every_option`, runs are added until every option among the calls has
    been taken.
    """
    chain, visited = model.chain, model.chain.visited
    values = np.zeros((chain.size, 0), dtype=int) if chain.values is None else chain.values
    if not model.has_calls:
        states = np.concatenate([np.zeros(0, dtype=int), *runs])
        visits = np.vstack([visited[states], np.zeros_like(states), values[states].T])
        return visits, np.array([*map(len, runs)], dtype=int)
    roots, first = np.unique(visited, return_index=True)
    calls = CallCover(model, roots.tolist())

    def with_calls(run: Ints) -> list[tuple[int, int, int]]:
        return [(*call, state) for state in run.tolist() for call in calls.visit(int(visited[state]))]

    expanded, routes = [*map(with_calls, runs)], Routes(chain)
    from_start = routes.tree(routes.outside)
    for root, state in zip(roots.tolist(), first.tolist(), strict=True):
        while every_option and calls.has_open_options(root):
            expanded.append(with_calls(routes.finished(routes.to(state, from_start))))
    modules, depths, states = np.array([call for run in expanded for call in run], dtype=int).reshape(-1, 3).T
    return np.vstack([modules, depths, values[states].T]), np.array([*map(len, expanded)], dtype=int)


def _result(
    model: Architecture,
    method: Method,
    visits: Ints,
    lengths: Ints,
    notices: list[str],
    *,
    seed: int | None = None,
    combinations: tuple[tuple[Combination, ...] | None, tuple[Combination, ...] | None] = (None, None),
) -> Scenarios:
    """Build the result from `visits` and `lengths`, which are laid out as `_expanded` returns them."""
    paths, values = Paths(model.modules, visits[0], lengths, np.zeros(len(lengths), dtype=np.int8)), None
    if names := model.chain.variables:
        distinct, row_of_visit = np.unique(visits[2:].T, axis=0, return_inverse=True)
        named = [
            FrozenDict((name, model.variables[name].classes[c]) for name, c in zip(names, row, strict=True))
            for row in distinct.tolist()
        ]
        values = paths.by_run([named[number] for number in row_of_visit.ravel().tolist()])
    depths = paths.by_run(visits[1].tolist()) if model.has_calls else None
    return Scenarios(method, seed, paths.named(), tuple(notices), model, paths, depths, values, *combinations)
