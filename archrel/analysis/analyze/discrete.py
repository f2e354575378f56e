"""Discrete time: the results for one run, from START to END."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from archrel.arrays import Floats, sums
from archrel.model.architecture import Architecture
from archrel.results import INTERNAL, Deferred, Records
from archrel.solve.outcome import Outcome
from archrel.solve.solver import Solver
from archrel.solve.usage import entry_points


@dataclass(frozen=True)
class ModuleUse:
    """How much one run uses a module or operation, and the share of all failures that arise in it.

    `visits` and `time` are the means for a run in which nothing fails. `calls` is the mean number of visits
    and calls that are really made, given that failures cause retries and fallbacks and cut runs short.
    """

    visits: float
    time: float | None
    failure_share: float | None
    calls: float


@dataclass(frozen=True)
class InterfaceUse:
    """The mean transfers over an interface in a run without failures, and its share of all failures."""

    transfers: float
    failure_share: float | None


@dataclass(frozen=True)
class UseCaseReliability:
    """The share of all runs that belong to one use case, and the reliability of those runs."""

    probability: float
    reliability: float
    unreliability: float


@dataclass(frozen=True)
class EntryReliability(UseCaseReliability):
    """The share of all runs that start at one entry point, and the reliability of those runs."""

    reliability_if_handled: float


@dataclass(frozen=True)
class ValueUse:
    """The shares of all visits, and of all failures, that occur while a variable is in one class."""

    visit_share: float
    failure_share: float | None


@dataclass(frozen=True, eq=False)
class Discrete:
    """The reliability of one run, and its breakdown by module, interface, entry point and use case.

    The figures that end in `_if_handled` assume that every call whose handling is unknown is handled. The
    hierarchical figures come from the product formula, and are None for a model with calls or outages.
    """

    method: Literal["exact", "approximate", "estimated"]
    reliability: float
    unreliability: float
    reliability_if_handled: float
    bounds: tuple[float, float] | None  # on the reliability, if outage states were sampled
    hierarchical_reliability: float | None
    run_time: float | None
    modules: Records[ModuleUse]
    operations: Records[ModuleUse]  # an operation's figures are also counted in its module's
    interfaces: Records[InterfaceUse]
    entries: Deferred[EntryReliability]
    use_cases: Mapping[str, UseCaseReliability]
    variables: Mapping[str, Records[ValueUse]]
    hierarchical_unreliability: float | None = field(metadata=INTERNAL, repr=False)
    unreliability_if_handled: float = field(metadata=INTERNAL, repr=False)


def analyze_discrete(model: Architecture) -> tuple[Discrete, list[str]]:
    """Return the results for one run of a model with END, and the notices about them."""
    solver = Solver(model)
    outcome, use = solver.outcome_and_usage()
    hierarchical, run_time = solver.hierarchical(use) or (None, None), float(use.time.sum())
    all_failures = outcome.modules.sum() + outcome.interfaces.sum() or math.nan
    columns = {
        "visits": use.visits,
        "time": use.time,
        "failure_share": outcome.modules / all_failures,
        "calls": outcome.calls,
    }
    cases = {name: Solver(model.for_use_case(name)).outcome for name in model.use_cases}
    discrete = Discrete(
        solver.method,
        outcome.reliability,
        outcome.unreliability,
        outcome.reliability_if_handled,
        outcome.bounds and (1 - outcome.bounds[1], 1 - outcome.bounds[0]),
        hierarchical[0],
        None if math.isnan(run_time) else run_time,
        Records(model.owners, ModuleUse, **{key: model.by_owner(values) for key, values in columns.items()}),
        Records(
            model.named(model.operations),
            ModuleUse,
            **{key: model.by_operation(values) for key, values in columns.items()},
        ),
        Records(
            [model.label(pair) for pair in model.interfaces],
            InterfaceUse,
            transfers=use.transfers,
            failure_share=outcome.interfaces / all_failures,
        ),
        Deferred(partial(_entries, model, outcome)),
        {
            name: UseCaseReliability(model.use_cases[name].probability, case.reliability, case.unreliability)
            for name, case in cases.items()
        },
        _variables(model, use.state_visits, outcome.states / all_failures),
        hierarchical[1],
        outcome.unreliability_if_handled,
    )
    return discrete, [*outcome.notices, *solver.averaged.notices(outcome.unreliability)]


def _entries(model: Architecture, outcome: Outcome) -> Records[EntryReliability]:
    """The reliability from each entry point. It may take further solves, so it is computed only when read."""
    entries, share, _ = entry_points(model, pooled=True)
    success, failure = outcome.entries()
    return Records(
        model.named(entries.tolist()),
        EntryReliability,
        probability=share,
        reliability=success[:, 0],
        unreliability=failure[:, 0],
        reliability_if_handled=success[:, -1],
    )


def _variables(model: Architecture, visits: Floats, failures: Floats) -> dict[str, Records[ValueUse]]:
    """For each variable, sum the visits and the shares of failures of the chain's states by class."""
    chain, tables = model.chain, {}
    for name, values in zip(chain.variables, () if chain.values is None else chain.values.T, strict=True):
        classes = model.variables[name].classes
        tables[name] = Records(
            classes,
            ValueUse,
            visit_share=sums(values, visits, len(classes)) / (visits.sum() or math.nan),
            failure_share=sums(values, failures, len(classes)),
        )
    return tables
