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
from archrel.results import INTERNAL, Records, Result
from archrel.solve.averaging.policy import Averaged, choose_window, read_window, unused_window_notices
from archrel.solve.importance.attempt_gains import AttemptGains
from archrel.solve.importance.outage_gains import OutageGain
from archrel.solve.importance.parts import Parts
from archrel.solve.importance.transitions import START_ROW, Branches
from archrel.solve.long_run import long_run_intensity
from archrel.solve.review import review
from archrel.solve.solver import Solver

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
    asked, notices = read_window(model, at), review(model)
    window = choose_window(model, asked, by_run=model.chain.has_end)
    unused = unused_window_notices(asked, model)
    if not model.chain.has_end:
        return _by_intensity(Averaged(model, window), notices, unused)
    solver = Solver(model, window)
    parts = Parts(solver.model)
    gains = solver.gains(parts)
    run, handled = gains.outcome, gains.if_perfect_and_handled
    notices += gains.notices + unused + solver.averaged.notices(run.unreliability)
    if (count := len(gains.transitions.row)) > MOST_TRANSITIONS:
        notices.append(f"Of {count:,} transitions, the {MOST_TRANSITIONS} most sensitive are listed.")
    blame = parts.total(run.modules, run.interfaces)
    modules, operations, interfaces = _importances(parts, blame, gains.birnbaum, gains.if_perfect)
    if_handled = zip(model.owners, [] if handled is None else handled.tolist(), strict=False)
    return Ranking(
        method=solver.method,
        reliability=run.reliability,
        unreliability=run.unreliability,
        reliability_if_handled=run.reliability_if_handled,
        intensity=None,
        time_unit=model.time_unit,
        mean_over=window.time,
        modules=modules,
        operations=operations,
        interfaces=interfaces,
        gains_if_handled={name: None if math.isnan(gain) else gain for name, gain in if_handled},
        attempts=_attempts(gains.attempts),
        replicas=_replicas(model, gains.outages),
        transitions=_transitions(model, gains.transitions),
        notices=tuple(notices),
        model=model,
        unreliability_if_handled=run.unreliability_if_handled,
    )


def _by_intensity(averaged: Averaged, first_notices: list[str], last_notices: list[str]) -> Ranking:
    """Without END there is no run and so no gain. A part has only its share of the long-run intensity."""
    model, parts, settled = averaged.stated, Parts(averaged.model), long_run_intensity(averaged.model)
    blame = parts.total(settled.modules, settled.interfaces)
    undefined = np.full(len(blame), np.nan)
    modules, operations, interfaces = _importances(parts, blame, undefined, undefined)
    notice = (
        "The model has no END, so there is no run: parts are ranked by their share of the long-run intensity."
    )
    return Ranking(
        method="intensity",
        reliability=None,
        unreliability=None,
        reliability_if_handled=None,
        intensity=settled.intensity,
        time_unit=model.time_unit,
        mean_over=averaged.window.time,
        modules=modules,
        operations=operations,
        interfaces=interfaces,
        gains_if_handled={},
        attempts=_attempts(None),
        replicas=_replicas(model, {}),
        transitions=_transitions(model, None),
        notices=(*first_notices, notice, *settled.notices, *last_notices, *averaged.notices()),
        model=model,
        unreliability_if_handled=None,
    )


def _importances(parts: Parts, blame: Floats, birnbaum: Floats, gain: Floats) -> list[Records[Importance]]:
    """Figures along the parts, split into those of the modules, of what lies within them, and of the interfaces."""
    model = parts.model
    whole = blame[: parts.owners].sum() + blame[parts.count :].sum()
    columns = {"birnbaum": birnbaum, "gain_if_perfect": gain, "failure_share": blame / (whole or math.nan)}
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
