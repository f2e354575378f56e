"""What limits reliability: the importance of each part, and what more attempts or replicas would gain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture, expect_model
from archrel.model.flow import START_CODE
from archrel.model.questions import Time
from archrel.model.variants import all_handled, if_handled
from archrel.results import INTERNAL, Records, Result
from archrel.solve.averaging.policy import held, holding_notices, span_for, unused_span_notices
from archrel.solve.importance.adjoint import START_ROW, Branches, adjoint, branches, plain_worth
from archrel.solve.importance.attempt_gains import AttemptGains, attempt_gains
from archrel.solve.importance.call_gains import call_gains
from archrel.solve.importance.chain_gains import exact_gains
from archrel.solve.importance.outage_gains import OutageGain
from archrel.solve.importance.parts import Parts
from archrel.solve.importance.what_if_gains import WhatIfSolver
from archrel.solve.outcome import ExactOutcome, exact, needs_run_solver
from archrel.solve.review import review
from archrel.solve.service.steady_state import long_run_intensity, read_span
from archrel.solve.usage import usage

MOST_TRANSITIONS = 200


@dataclass(frozen=True)
class Importance:
    birnbaum: float | None  # dR/dr, with r the survival of one visit, call or hand-over
    gain_if_perfect: float | None  # if it never failed, and a module were never down
    failure_share: float | None


@dataclass(frozen=True)
class TransitionImportance:
    probability: float
    sensitivity: float  # dR/dp, while the rest of the row shrinks in proportion


@dataclass(frozen=True)
class ExtraAttempt:
    attempts: int  # at present
    gain: float


@dataclass(frozen=True)
class ExtraReplica:
    replicas: int  # at present
    gain: float
    on: str | None  # the resources on which it gains most
    gain_if_always_up: float


@dataclass(frozen=True, eq=False)
class Ranking(Result):
    """The result of `rank`. Every gain is a rise in the reliability of one run.

    Attributes
    ----------
    method : {"exact", "approximate", "estimated", "intensity"}
        "approximate" where a law varies in time, and "estimated" where outage states were sampled.
        A model without END has no run: it has only `intensity`, and each part's share of that.
    reliability, unreliability, reliability_if_handled : float or None
    intensity, time_unit
    mean_over : float or None
        The time in service over which varying laws were averaged. None for the mean in one run.
    modules, operations, interfaces : mapping of str to Importance
        Each with `birnbaum`, `gain_if_perfect` and `failure_share`. The figures of an operation, or of a
        `when` entry with a law of its own, are part of its module's.
    gains_if_handled : mapping of str to float
        Each module's gain if perfect, if every call whose handling is unknown is handled. Empty without any.
    attempts : mapping of str to ExtraAttempt
        For each "caller -> callee", the `gain` of one more attempt.
    replicas : mapping of str to ExtraReplica
        For each module that can be down, the `gain` of one more replica, and `on` which resources.
    transitions : mapping of str to TransitionImportance
        The most sensitive first.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> result = archrel.rank(archrel.load("models/deployment.yaml"))
    >>> result.replicas["checkout"].replicas, result.replicas["checkout"].on
    (2, 'zone-c')
    """

    view = "ranking"

    method: Literal["exact", "approximate", "estimated", "intensity"]
    reliability: float | None
    unreliability: float | None
    reliability_if_handled: float | None
    intensity: float | None
    time_unit: str | None
    mean_over: float | None
    modules: Records[Importance]
    operations: Records[Importance]
    interfaces: Records[Importance]
    gains_if_handled: Mapping[str, float | None]
    attempts: Records[ExtraAttempt]
    replicas: Records[ExtraReplica]
    transitions: Records[TransitionImportance]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)
    unreliability_if_handled: float | None = field(metadata=INTERNAL, repr=False)


@dataclass(frozen=True, eq=False)
class _Found:
    """The arrays run over the parts."""

    blame: Floats
    birnbaum: Floats
    gain: Floats
    notices: list[str]
    run: ExactOutcome | None = None
    intensity: float | None = None
    branches: Branches | None = None
    attempts: AttemptGains | None = None
    outages: Mapping[int, OutageGain] = field(default_factory=dict)
    gain_if_handled: Floats | None = None
    is_estimated: bool = False


def rank(model: Architecture, *, at: Time | None = None) -> Ranking:
    """Rank modules, interfaces and transitions by how much they limit the reliability.

    Parameters
    ----------
    model : Architecture
    at : float or str, optional
        A time in service, such as "30 d". A law that varies counts at its mean up to it.

    Returns
    -------
    Ranking

    Examples
    --------
    >>> import archrel
    >>> modules = {"web": {"calls": [{"call": "db", "attempts": 2}]}, "db": {"reliability": 0.9}}
    >>> result = archrel.rank(archrel.from_dict({"modules": modules, "start": "web"}))
    >>> round(result.modules["db"].gain_if_perfect, 12), round(result.attempts["web -> db"].gain, 12)
    (0.01, 0.009)
    """
    expect_model(model)
    asked, notices, by_run = read_span(model, at), review(model), model.chain.has_end
    span = span_for(model, asked, by_run=by_run)
    constant, doubt = held(model, span)
    parts = Parts(constant)
    solve = _by_intensity if not by_run else _with_calls if needs_run_solver(model) else _plain
    found = solve(constant, parts)
    run, steps = found.run, found.branches
    notices += found.notices + unused_span_notices(asked, model)
    notices += holding_notices(model, span, doubt, run.unreliability if run else 0.0)
    if steps and len(steps.row) > MOST_TRANSITIONS:
        notices.append(
            f"Of {len(steps.row):,} transitions, the {MOST_TRANSITIONS} most sensitive are listed."
        )
    hopeful = if_handled(run) if run else (None, None)
    hoped = [] if found.gain_if_handled is None else found.gain_if_handled.tolist()
    method: Literal["exact", "approximate"] = "exact" if constant is model else "approximate"
    modules, operations, interfaces = _importances(parts, found)
    return Ranking(
        method="intensity" if not by_run else "estimated" if found.is_estimated else method,
        reliability=run.reliability if run else None,
        unreliability=run.unreliability if run else None,
        reliability_if_handled=hopeful[0],
        intensity=found.intensity,
        time_unit=model.time_unit,
        mean_over=span.time if span else None,
        modules=modules,
        operations=operations,
        interfaces=interfaces,
        gains_if_handled={
            name: None if math.isnan(gain) else gain for name, gain in zip(model.owners, hoped, strict=False)
        },
        attempts=_attempts(found.attempts),
        replicas=_replicas(model, found.outages),
        transitions=_transitions(model, steps),
        notices=tuple(notices),
        model=model,
        unreliability_if_handled=hopeful[1],
    )


def _plain(model: Architecture, parts: Parts) -> _Found:
    use = usage(model)
    run, solved = exact(model, use.solver), adjoint(model, use.solver)
    return _Found(
        parts.total(run.modules, run.interfaces),
        parts.total(solved.module_birnbaum(), solved.interface_birnbaum()),
        *exact_gains(solved, parts, use, run),
        run=run,
        branches=branches(model, plain_worth(solved, mostly_succeeds=run.reliability > 0.5)),
    )


def _with_calls(model: Architecture, parts: Parts) -> _Found:
    run, solver = exact(model), WhatIfSolver(model)
    gains, attempts = call_gains(solver, parts, run), attempt_gains(solver)
    notices, hoped = [*run.notices, *gains.notices, *attempts.notices], None
    is_exact = gains.is_exact and attempts.is_exact
    if (handled := all_handled(model)) is not model:
        hopeful = call_gains(WhatIfSolver(handled), parts, exact(handled))
        hoped, is_exact = hopeful.gain, is_exact and hopeful.is_exact
    if not is_exact:
        notices.append(
            "There are too many outage states to solve them all for every gain, so the gains are estimated from "
            "the likely states and a sample of the rest. One that needs several outages at once is rough."
        )
    return _Found(
        parts.total(run.modules, run.interfaces),
        gains.birnbaum,
        gains.gain,
        notices,
        run=run,
        branches=branches(model, solver.worth(mostly_succeeds=run.reliability > 0.5)),
        attempts=attempts,
        outages=gains.outages,
        gain_if_handled=hoped,
        is_estimated=not is_exact or (run.solved is not None and run.solved.bounds is not None),
    )


def _by_intensity(model: Architecture, parts: Parts) -> _Found:
    settled = long_run_intensity(model)
    blame = parts.total(settled.modules, settled.interfaces)
    undefined = np.full(len(blame), np.nan)
    notice = (
        "The model has no END, so there is no run: parts are ranked by their share of the long-run intensity."
    )
    return _Found(blame, undefined, undefined, [notice, *settled.notices], intensity=settled.intensity)


def _importances(parts: Parts, found: _Found) -> list[Records[Importance]]:
    """Of the modules, of what lies within them, and of the interfaces."""
    model = parts.model
    whole = found.blame[: parts.owners].sum() + found.blame[parts.count :].sum()
    columns = {
        "birnbaum": found.birnbaum,
        "gain_if_perfect": found.gain,
        "failure_share": found.blame / (whole or math.nan),
    }
    kinds = (
        (model.owners, slice(parts.owners)),
        (model.named(parts.nested), slice(parts.owners, parts.count)),
        ([model.label(pair) for pair in model.interfaces], slice(parts.count, None)),
    )
    return [
        Records(names, Importance, **{key: values[rows] for key, values in columns.items()})
        for names, rows in kinds
    ]


def _attempts(found: AttemptGains | None) -> Records[ExtraAttempt]:
    names, attempts, gain = (found.names, found.attempts, found.gain) if found else ([], [], np.zeros(0))
    top = np.argsort(-gain, kind="stable")
    return Records(
        [names[place] for place in top], ExtraAttempt, attempts=np.array(attempts)[top], gain=gain[top]
    )


def _replicas(model: Architecture, outages: Mapping[int, OutageGain]) -> Records[ExtraReplica]:
    top = sorted(outages, key=lambda module: -outages[module].replica)
    present = (model.records[module].replicas for module in top)
    return Records(
        model.named(top),
        ExtraReplica,
        replicas=np.array([count if isinstance(count, int) else len(count) for count in present]),
        gain=np.array([outages[module].replica for module in top]),
        on=np.array([outages[module].on for module in top], dtype=object),
        gain_if_always_up=np.array([outages[module].always_up for module in top]),
    )


def _transitions(model: Architecture, steps: Branches | None) -> Records[TransitionImportance]:
    if steps is None:
        return Records([], TransitionImportance, probability=np.zeros(0), sensitivity=np.zeros(0))
    top = np.argsort(-np.abs(steps.sensitivity), kind="stable")[:MOST_TRANSITIONS]
    names = [
        model.label((*((START_CODE,) if row == START_ROW else model.flow.key(row)), target))
        for row, target in zip(steps.row[top].tolist(), steps.target[top].tolist(), strict=True)
    ]
    return Records(
        names, TransitionImportance, probability=steps.probability[top], sensitivity=steps.sensitivity[top]
    )
