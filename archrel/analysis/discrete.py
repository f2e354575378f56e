"""Discrete time: one run, from START to END."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from archrel.arrays import Floats, Sparse, sums, with_data
from archrel.errors import AccuracyError
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.results import INTERNAL, Records

ACCURACY = 1e-9
_THREADED_STATES = 30_000


@dataclass(frozen=True)
class ModuleUse:
    visits: float
    time: float | None
    failure_share: float | None


@dataclass(frozen=True)
class InterfaceUse:
    transfers: float
    failure_share: float | None


@dataclass(frozen=True)
class UseCaseReliability:
    probability: float
    reliability: float
    unreliability: float


@dataclass(frozen=True, eq=False)
class Discrete:
    """Visits, times and transfers are those of a run that no failure cuts short."""

    method: Literal["exact", "hierarchical"]
    reliability: float
    unreliability: float
    hierarchical_reliability: float
    run_time: float | None
    modules: Records[ModuleUse]
    interfaces: Records[InterfaceUse]
    use_cases: Mapping[str, UseCaseReliability]
    hierarchical_unreliability: float = field(metadata=INTERNAL, repr=False)


@dataclass(frozen=True, eq=False)
class Usage:
    """The run without failures."""

    solver: Absorbing
    state_visits: Floats
    visits: Floats  # by module
    time: Floats  # by module; NaN where a visit's time is missing
    transfers: Floats  # by interface


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a run ends, and how much of the failure falls to each module and interface."""

    reliability: float
    unreliability: float
    modules: Floats
    interfaces: Floats


@dataclass(frozen=True, eq=False)
class FailingChain:
    """The chain in which failures absorb. Each array runs over the states."""

    survival: Floats  # of a visit
    failure: Floats
    handed: Sparse  # P (1 - q), with the stored entries of P
    dropped: Floats  # the sum of P q over a row
    solver: Absorbing


def usage(model: Architecture, solver: Absorbing | None = None) -> Usage:
    chain = model.chain
    solver = solver or Absorbing(chain.moves, chain.end)
    visits = solver.visits(chain.start)
    time = by_module(model, visits * chain.time)
    return Usage(solver, visits, by_module(model, visits), time, by_interface(model, visits))


def is_exact(model: Architecture) -> bool:
    """Whether every visit has a fixed chance of failing, so that there is an exact chain."""
    return not (model.laws.varying and np.isin(list(model.laws.varying), model.chain.module).any())


def failing_chain(model: Architecture, like: Absorbing | None = None) -> FailingChain:
    chain, laws = model.chain, model.laws
    survival, failure = laws.survival[chain.module], laws.probability[chain.module]
    if laws.rate.any():
        rate = laws.rate[chain.module]
        with np.errstate(over="ignore"):
            exposure = np.where(rate > 0, rate * chain.time, 0.0)
        survival, failure = survival * np.exp(-exposure), failure - np.expm1(-exposure)
    handed, dropped = chain.moves, np.zeros(chain.size)
    if chain.interface is not None:
        lost, kept = interface_laws(model)
        handed = with_data(handed, handed.data * np.append(kept, 1.0)[chain.interface])
        dropped = with_data(handed, chain.moves.data * np.append(lost, 0.0)[chain.interface]) @ np.ones(
            chain.size
        )
    moves = with_data(handed, np.repeat(survival, np.diff(handed.indptr)))
    moves.data *= handed.data
    solver = Absorbing(moves, failure + survival * (chain.end + dropped), like=like)
    return FailingChain(survival, failure, handed, dropped, solver)


def exact(model: Architecture, like: Absorbing | None = None) -> Outcome:
    """Success and failure are each a sum of positive terms, so a tiny one keeps its digits."""
    chain, failing = model.chain, failing_chain(model, like)
    reached = failing.solver.visits(chain.start)
    survived = reached * failing.survival
    modules = by_module(model, reached * failing.failure)
    interfaces = by_interface(model, survived) * interface_laws(model)[0]
    success, failure = float(survived @ chain.end) + chain.empty, float(modules.sum() + interfaces.sum())
    if not abs(success + failure - 1) <= ACCURACY:
        raise AccuracyError(f"success and failure add up to {success + failure!r}, which is not 1.")
    # The smaller of the two is known to more places, and gives the larger to the last bit.
    if failure < success:
        return Outcome(1 - failure, failure, modules, interfaces)
    return Outcome(success, 1 - success, modules, interfaces)


def hazards(model: Architecture, use: Usage) -> tuple[Floats, Floats]:
    """-log of each module's and each interface's reliability over its expected use."""
    laws = model.laws
    modules = _hazard(use.visits, laws.probability, laws.survival)
    with np.errstate(over="ignore"):
        modules += np.where(laws.rate > 0, laws.rate * use.time, 0.0)
    for module, law in laws.varying.items():
        modules[module] += law.cumulative(0.0, use.time[module])
    return modules, _hazard(use.transfers, *interface_laws(model))


def hierarchical(model: Architecture, use: Usage) -> Outcome:
    """The product of each part's reliability over its expected use. The parts are their hazards."""
    modules, interfaces = hazards(model, use)
    total = float(modules.sum() + interfaces.sum())
    if math.isinf(total):  # a part that always fails takes the blame, by how much it is used
        modules, interfaces = np.isinf(modules) * use.visits, np.isinf(interfaces) * use.transfers
    return Outcome(math.exp(-total), -math.expm1(-total), modules, interfaces)


def headline(model: Architecture) -> Outcome:
    """The exact outcome if there is one, else the hierarchical."""
    return exact(model) if is_exact(model) else hierarchical(model, usage(model))


def _usage_and_exact(model: Architecture) -> tuple[Usage, Outcome]:
    """The solves without and with failures: side by side where they are long, as they let go of the GIL."""
    solver = Absorbing(model.chain.moves, model.chain.end)
    if model.chain.size < _THREADED_STATES:
        outcome = exact(model, solver)  # first, so that its memory is free for the other solve
        return usage(model, solver), outcome
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(exact, model, solver)
        return usage(model, solver), pending.result()


def analyze_discrete(model: Architecture) -> Discrete:
    use, outcome = _usage_and_exact(model) if is_exact(model) else (usage(model), None)
    product = hierarchical(model, use)
    outcome = outcome or product
    blame = outcome.modules.sum() + outcome.interfaces.sum() or math.nan
    run_time = float(use.time.sum())
    cases = {name: headline(model.for_use_case(name)) for name in model.use_cases}
    return Discrete(
        "hierarchical" if outcome is product else "exact",
        outcome.reliability,
        outcome.unreliability,
        product.reliability,
        None if math.isnan(run_time) else run_time,
        Records(
            model.modules, ModuleUse, visits=use.visits, time=use.time, failure_share=outcome.modules / blame
        ),
        Records(
            [model.label(pair) for pair in model.interfaces],
            InterfaceUse,
            transfers=use.transfers,
            failure_share=outcome.interfaces / blame,
        ),
        {
            name: UseCaseReliability(model.use_cases[name].probability, case.reliability, case.unreliability)
            for name, case in cases.items()
        },
        product.unreliability,
    )


def by_module(model: Architecture, values: Floats) -> Floats:
    return sums(model.chain.module, values, len(model.modules))


def by_interface(model: Architecture, departures: Floats) -> Floats:
    """Hand-overs across each interface, given how often each state is left."""
    chain = model.chain
    if chain.interface is None:
        return np.zeros(0)
    flow = departures[chain.origin] * chain.moves.data
    return sums(chain.interface + 1, flow, len(model.interfaces) + 1)[1:]


def interface_laws(model: Architecture) -> tuple[Floats, Floats]:
    laws = model.interfaces.values()
    return np.array([law.probability for law in laws]), np.array([law.survival for law in laws])


def _hazard(count: Floats, probability: Floats, survival: Floats) -> Floats:
    """-count * log(survival), from whichever side of the law has the digits."""
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.where(probability < 0.5, -np.log1p(-probability), -np.log(survival))
        return np.where(count > 0, count * each, 0.0)
