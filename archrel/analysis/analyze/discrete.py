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
    visits: float
    time: float | None
    failure_share: float | None
    calls: float


@dataclass(frozen=True)
class InterfaceUse:
    transfers: float
    failure_share: float | None


@dataclass(frozen=True)
class UseCaseReliability:
    """Of the runs of one use case, or from one entry point."""

    probability: float
    reliability: float
    unreliability: float


@dataclass(frozen=True)
class EntryReliability(UseCaseReliability):
    reliability_if_handled: float


@dataclass(frozen=True)
class ValueUse:
    """The shares of the visits, and of the failures, at which a variable is in this class."""

    visit_share: float
    failure_share: float | None


@dataclass(frozen=True, eq=False)
class Discrete:
    """Visits, times and transfers are those of a run that no failure cuts short; `calls` are really made."""

    method: Literal["exact", "approximate", "estimated"]
    reliability: float
    unreliability: float
    reliability_if_handled: float
    bounds: tuple[float, float] | None  # on an estimated reliability
    hierarchical_reliability: float | None
    run_time: float | None
    modules: Records[ModuleUse]
    operations: Records[ModuleUse]  # their figures are part of their modules'
    interfaces: Records[InterfaceUse]
    entries: Deferred[EntryReliability]
    use_cases: Mapping[str, UseCaseReliability]
    variables: Mapping[str, Records[ValueUse]]
    hierarchical_unreliability: float | None = field(metadata=INTERNAL, repr=False)
    unreliability_if_handled: float = field(metadata=INTERNAL, repr=False)


def analyze_discrete(model: Architecture) -> tuple[Discrete, list[str]]:
    solver = Solver(model)
    outcome, use = solver.outcome_and_usage()
    hierarchical, run_time = solver.hierarchical(use) or (None, None), float(use.time.sum())
    blame = outcome.modules.sum() + outcome.interfaces.sum() or math.nan
    columns = {
        "visits": use.visits,
        "time": use.time,
        "failure_share": outcome.modules / blame,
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
            failure_share=outcome.interfaces / blame,
        ),
        Deferred(partial(_entries, model, outcome)),
        {
            name: UseCaseReliability(model.use_cases[name].probability, case.reliability, case.unreliability)
            for name, case in cases.items()
        },
        _variables(model, use.state_visits, outcome.states / blame),
        hierarchical[1],
        outcome.unreliability_if_handled,
    )
    return discrete, [*outcome.notices, *solver.averaged.notices(outcome.unreliability)]


def _entries(model: Architecture, outcome: Outcome) -> Records[EntryReliability]:
    """These figures may take further solves, so they wait until they are read."""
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
    chain, found = model.chain, {}
    for name, values in zip(chain.variables, () if chain.values is None else chain.values.T, strict=True):
        classes = model.variables[name].classes
        found[name] = Records(
            classes,
            ValueUse,
            visit_share=sums(values, visits, len(classes)) / (visits.sum() or math.nan),
            failure_share=sums(values, failures, len(classes)),
        )
    return found
