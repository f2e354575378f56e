"""`rank`: how much each part limits the reliability, and what more attempts or replicas would gain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture, expect_model
from archrel.model.flow import START_CODE
from archrel.model.shared_arguments import Time
from archrel.results import INTERNAL, Records, Result
from archrel.solve.averaging.policy import Averaged, choose_window, read_window, unused_window_notices
from archrel.solve.importance.attempt_gains import AttemptGains
from archrel.solve.importance.outage_gains import OutageGain
from archrel.solve.importance.parts import Parts
from archrel.solve.importance.transitions import START_ROW, TransitionSensitivities
from archrel.solve.long_run import long_run_intensity
from archrel.solve.review import review
from archrel.solve.solver import Solver

# The limit on the transitions that a ranking lists.
MOST_TRANSITIONS = 200


@dataclass(frozen=True)
class Importance:
    """How much one module, operation or interface limits the reliability R of a run."""

    birnbaum: float | None  # dR/dr, where r is the chance that one visit, call or hand-over succeeds
    gain_if_perfect: float | None  # the rise in R if the part never failed and was never down
    failure_share: float | None  # the share of all failures that arise in the part


@dataclass(frozen=True)
class TransitionImportance:
    """How the reliability R of a run responds to the probability p of one transition."""

    probability: float
    sensitivity: float  # dR/dp, as the other probabilities of the same row shrink in proportion


@dataclass(frozen=True)
class ExtraAttempt:
    """The `gain` in reliability if one call were allowed one more attempt."""

    attempts: int  # the present number
    gain: float


@dataclass(frozen=True)
class ExtraReplica:
    """The `gain` in reliability if one module had one more replica."""

    replicas: int  # the present number
    gain: float
    on: str | None  # the resources on which the new replica gains most
    gain_if_always_up: float  # the gain if the module were never down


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
        The time in service over which varying laws were averaged. None if no law varies, or if they were
        averaged over the first run.
    modules, operations, interfaces : mapping of str to Importance
        Each with `birnbaum`, `gain_if_perfect` and `failure_share`. The figures of an operation, or of a
        `when` entry with a law of its own, are part of its module's.
    gains_if_handled : mapping of str to float
        Each module's gain if perfect, if every call whose handling is unknown is handled. It is empty if
        the model has no such call.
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
        A time in service, such as "30 d". A law that varies in time is averaged from now up to this time.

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
    asked_window, notices = read_window(model, at), review(model)
    window = choose_window(model, asked_window, by_run=model.chain.has_end)
    window_notices = unused_window_notices(asked_window, model)
    if not model.chain.has_end:
        return _by_intensity(Averaged(model, window), notices, window_notices)
    solver = Solver(model, window)
    parts = Parts(solver.model)
    gains = solver.gains(parts)
    run, handled_gains = gains.outcome, gains.if_perfect_and_handled
    notices += gains.notices + window_notices + solver.averaged.notices(run.unreliability)
    if (count := len(gains.transitions.row)) > MOST_TRANSITIONS:
        notices.append(f"Of {count:,} transitions, the {MOST_TRANSITIONS} most sensitive are listed.")
    failures = parts.total(run.modules, run.interfaces)
    modules, operations, interfaces = _importances(parts, failures, gains.birnbaum, gains.if_perfect)
    if_handled = zip(model.owners, [] if handled_gains is None else handled_gains.tolist(), strict=False)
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
    """Rank the parts of a model without END by their shares of the long-run failure intensity.

    Such a model has no run, and so no gains. `first_notices` and `last_notices` are listed before and after
    the notices about the long run.
    """
    model, parts, long_run = averaged.stated, Parts(averaged.model), long_run_intensity(averaged.model)
    failures = parts.total(long_run.modules, long_run.interfaces)
    undefined = np.full(len(failures), np.nan)
    modules, operations, interfaces = _importances(parts, failures, undefined, undefined)
    notice = (
        "The model has no END, so there is no run: parts are ranked by their share of the long-run intensity."
    )
    return Ranking(
        method="intensity",
        reliability=None,
        unreliability=None,
        reliability_if_handled=None,
        intensity=long_run.intensity,
        time_unit=model.time_unit,
        mean_over=averaged.window.time,
        modules=modules,
        operations=operations,
        interfaces=interfaces,
        gains_if_handled={},
        attempts=_attempts(None),
        replicas=_replicas(model, {}),
        transitions=_transitions(model, None),
        notices=(*first_notices, notice, *long_run.notices, *last_notices, *averaged.notices()),
        model=model,
        unreliability_if_handled=None,
    )


def _importances(parts: Parts, failures: Floats, birnbaum: Floats, gain: Floats) -> list[Records[Importance]]:
    """Split arrays with an entry for each part into three tables: modules, operations and interfaces.

    `failures` holds the probability or the intensity of the failures that arise in each part.
    """
    model = parts.model
    # The failures of an operation are already counted in those of its module.
    total = failures[: parts.owners].sum() + failures[parts.count :].sum()
    columns = {"birnbaum": birnbaum, "gain_if_perfect": gain, "failure_share": failures / (total or math.nan)}
    kinds = (
        (model.owners, slice(parts.owners)),
        (model.named(parts.nested), slice(parts.owners, parts.count)),
        ([model.label(pair) for pair in model.interfaces], slice(parts.count, None)),
    )
    return [
        Records(names, Importance, **{key: values[rows] for key, values in columns.items()})
        for names, rows in kinds
    ]


def _attempts(gains: AttemptGains | None) -> Records[ExtraAttempt]:
    names, attempts, gain = (gains.names, gains.attempts, gains.gain) if gains else ([], [], np.zeros(0))
    order = np.argsort(-gain, kind="stable")
    return Records(
        [names[row] for row in order], ExtraAttempt, attempts=np.array(attempts)[order], gain=gain[order]
    )


def _replicas(model: Architecture, outages: Mapping[int, OutageGain]) -> Records[ExtraReplica]:
    order = sorted(outages, key=lambda module: -outages[module].replica)
    present = (model.records[module].replicas for module in order)
    return Records(
        model.named(order),
        ExtraReplica,
        replicas=np.array([count if isinstance(count, int) else len(count) for count in present]),
        gain=np.array([outages[module].replica for module in order]),
        on=np.array([outages[module].on for module in order], dtype=object),
        gain_if_always_up=np.array([outages[module].always_up for module in order]),
    )


def _transitions(
    model: Architecture, branches: TransitionSensitivities | None
) -> Records[TransitionImportance]:
    if branches is None:
        return Records([], TransitionImportance, probability=np.zeros(0), sensitivity=np.zeros(0))
    top = np.argsort(-np.abs(branches.sensitivity), kind="stable")[:MOST_TRANSITIONS]
    names = [
        model.label((*((START_CODE,) if row == START_ROW else model.flow.key(row)), target))
        for row, target in zip(branches.row[top].tolist(), branches.target[top].tolist(), strict=True)
    ]
    return Records(
        names,
        TransitionImportance,
        probability=branches.probability[top],
        sensitivity=branches.sensitivity[top],
    )
