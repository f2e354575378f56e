"""How one run ends: its reliability, and where its failures arise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, sums
from archrel.errors import AccuracyError
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.model.laws import repeated_hazard
from archrel.solve.absorbing import failing_chain, hand_over_chances, interface_chances
from archrel.solve.averaging.first_run import at_mean_rates
from archrel.solve.usage import Usage, by_interface, by_module
from archrel.solve.what_ifs import Reliabilities, RunSolver, complementary

ACCURACY = 1e-9


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a run ends, and how much of the failure falls to each module and interface."""

    reliability: float
    unreliability: float
    modules: Floats
    interfaces: Floats


@dataclass(frozen=True, eq=False)
class ExactOutcome(Outcome):
    calls: Floats  # to each module, in runs that a failure cuts short
    states: Floats  # the chance of failing in, beneath or right after a visit to each state of the chain
    solved: Reliabilities | None = None  # for calls and outages: as the model is, and with unknown handling
    notices: tuple[str, ...] = ()


def needs_run_solver(model: Architecture) -> bool:
    """Whether there is more to a visit than the module's own law."""
    return model.has_calls or model.has_outages


def exact(model: Architecture, like: Absorbing | None = None) -> ExactOutcome:
    """For constant laws. Success and failure are each a sum of positive terms, so a tiny one keeps its digits."""
    if needs_run_solver(model):
        return _with_calls(RunSolver(model, pooled=True))
    chain, failing = model.chain, failing_chain(model)
    reached = failing.solver(like).visits(chain.start)
    survived, calls = reached * failing.survival, by_module(model, reached)
    modules = by_module(model, reached * failing.failure)
    interfaces = by_interface(model, survived) * interface_chances(model)[0]
    if chain.interface is not None:
        dropped = survived[chain.origin] * chain.moves.data * hand_over_chances(model)[0]
        calls += sums(chain.module[chain.moves.indices], dropped, len(calls))
    success, failure = float(survived @ chain.end) + chain.empty, float(modules.sum() + interfaces.sum())
    _check_sum(success + failure)
    reliability, unreliability = map(float, complementary(np.array(success), np.array(failure)))
    return ExactOutcome(reliability, unreliability, modules, interfaces, calls, reached * failing.lost)


def headline(model: Architecture) -> ExactOutcome:
    """The outcome of any model with END. A law that varies in time counts at its mean."""
    return exact(at_mean_rates(model)[0])


def _with_calls(solver: RunSolver) -> ExactOutcome:
    solved = solver.solve_closely([{}, solver.if_handled] if solver.if_handled else [{}])
    detail, notices = solver.detail(), list(solver.expression.notices)
    reliability, unreliability = float(solved.reliability[0]), float(solved.unreliability[0])
    blamed = detail.module_failures.sum() + detail.interface_failures.sum()
    if detail.is_exact and solved.bounds is None:
        _check_sum(reliability + blamed)
    elif solved.bounds is None:
        notices.append(
            "There are too many outage states to solve them all. The reliability is exact, but the calls and the "
            "shares of failures are estimated from the likely states and a sample of the rest."
        )
    else:
        notices.append(estimate_notice(solved.bounds[0, 0], solved.bounds[1, 0]))
    scale = unreliability / blamed if blamed else 0.0
    failures = (detail.module_failures * scale, detail.interface_failures * scale)
    return ExactOutcome(
        reliability,
        unreliability,
        *failures,
        detail.calls,
        detail.state_failures * scale,
        solved,
        tuple(notices),
    )


def estimate_notice(least: float, most: float) -> str:
    digits = next((n for n in range(3, 12) if f"{least:.{n - 1}g}" != f"{most:.{n - 1}g}"), 12)
    return (
        "There are too many outage states to solve them all, so the likely ones are solved and the rest are "
        f"sampled. The unreliability lies between {least:.{digits}g} and {most:.{digits}g} (99.9% confidence)."
    )


def _check_sum(total: float) -> None:
    if not abs(total - 1) <= ACCURACY:
        raise AccuracyError(f"success and failure add up to {total!r}, which is not 1.")


def hazards(model: Architecture, use: Usage) -> tuple[Floats, Floats]:
    """-log of each module's and each interface's reliability over its expected use."""
    return model.laws.hazards(use.visits, use.time), repeated_hazard(use.transfers, *interface_chances(model))


def hierarchical(model: Architecture, use: Usage) -> Outcome:
    """The product of each part's reliability over its expected use. The parts are their hazards."""
    modules, interfaces = hazards(model, use)
    total = float(modules.sum() + interfaces.sum())
    if math.isinf(total):  # a part that always fails takes the blame, by how much it is used
        modules, interfaces = np.isinf(modules) * use.visits, np.isinf(interfaces) * use.transfers
    return Outcome(math.exp(-total), -math.expm1(-total), modules, interfaces)
