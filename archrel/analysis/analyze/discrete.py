"""Discrete time: the results for one run, from START to END."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from archrel.arrays import Floats, sums
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture, least_exact
from archrel.results import INTERNAL, Deferred, Records
from archrel.solve.absorbing import failing_chain
from archrel.solve.averaging.first_run import at_mean_rates, is_constant, varying_notices
from archrel.solve.outcome import ExactOutcome, exact, headline, hierarchical, needs_run_solver
from archrel.solve.usage import Usage, entry_points, usage
from archrel.solve.what_ifs import complementary

_THREADED_STATES = 30_000  # below this a thread costs more than it saves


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
    if is_constant(model):
        held, doubt, (use, outcome) = model, 0.0, _usage_and_exact(model)
    else:
        held, doubt = at_mean_rates(model, use := usage(model))
        outcome = exact(held, use.solver)
    product = None if needs_run_solver(model) else hierarchical(model, use)
    solved, run_time = outcome.solved, float(use.time.sum())
    bounds = None if solved is None else solved.bounds
    blame = outcome.modules.sum() + outcome.interfaces.sum() or math.nan
    columns = {
        "visits": use.visits,
        "time": use.time,
        "failure_share": outcome.modules / blame,
        "calls": outcome.calls,
    }
    cases = {name: headline(model.for_use_case(name)) for name in model.use_cases}
    discrete = Discrete(
        least_exact(
            model.method, "estimated" if bounds is not None else "exact" if held is model else "approximate"
        ),
        outcome.reliability,
        outcome.unreliability,
        outcome.reliability if solved is None else float(solved.reliability[-1]),
        None if bounds is None else (1 - float(bounds[1, 0]), 1 - float(bounds[0, 0])),
        None if product is None else product.reliability,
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
        Deferred(partial(_entries, held, outcome)),
        {
            name: UseCaseReliability(model.use_cases[name].probability, case.reliability, case.unreliability)
            for name, case in cases.items()
        },
        _variables(model, use.state_visits, outcome.states / blame),
        None if product is None else product.unreliability,
        outcome.unreliability if solved is None else float(solved.unreliability[-1]),
    )
    return discrete, [*outcome.notices, *varying_notices(model, doubt, outcome.unreliability)]


def _usage_and_exact(model: Architecture) -> tuple[Usage, ExactOutcome]:
    """The solves without and with failures: side by side where they are long, as they release the GIL."""
    solver = Absorbing(model.chain.moves, model.chain.end)
    if model.chain.size < _THREADED_STATES:
        outcome = exact(model, solver)  # first, so that its memory is free for the other solve
        return usage(model, solver), outcome
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(exact, model, solver)
        return usage(model, solver), pending.result()


def _entries(model: Architecture, outcome: ExactOutcome) -> Records[EntryReliability]:
    """A plain chain with several entry points needs two more solves, so this waits until it is asked for."""
    entries, share, entering = entry_points(model, pooled=True)
    if outcome.solved is not None:
        success, failure = outcome.solved.entry_reliability, outcome.solved.entry_unreliability
    elif len(entries) == 1 and not model.chain.empty:
        success, failure = np.array([[outcome.reliability]]), np.array([[outcome.unreliability]])
    else:
        failing = failing_chain(model)
        ends = map(failing.solver().values, (failing.finished, failing.lost))
        success, failure = complementary(*((entering @ values)[:, None] for values in ends))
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
