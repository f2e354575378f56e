"""Validates a model of calls against traces, by the share of failed runs from each entry point.

The traces may have been recorded while a fault was injected. The model is then solved with that fault.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from archrel.analysis.validate.surprises import MatchedTraces, Surprise, changed_laws, surprises
from archrel.arguments import argument
from archrel.errors import InputError, listing
from archrel.learn.calls.significance import LEVEL, upper_tail
from archrel.model.architecture import Architecture, Names
from archrel.model.draft import Draft
from archrel.model.flow import END
from archrel.model.laws import PerVisit
from archrel.model.shared_arguments import with_failures
from archrel.results import Result
from archrel.solve.averaging.policy import Averaged
from archrel.solve.review import review
from archrel.solve.solver import Solver
from archrel.solve.usage import entry_points
from archrel.traces.trees import FAILED, CallTrees

FailureProbabilities = Mapping[str, float | str]


@dataclass(frozen=True)
class Share:
    """A share of the runs, as observed and as predicted.

    `predicted` takes the failure of a call whose handling is unknown as fatal, and `predicted_if_handled`
    takes it as handled.
    """

    observed: float
    predicted: float
    predicted_if_handled: float
    standard_error: float  # of `observed`


@dataclass(frozen=True)
class EntryCheck:
    """The observed and predicted failures of the runs from one entry point, or of all runs."""

    runs: int
    failed_runs: int
    unreliability: Share
    # Whether the observed share lies between the two predictions, or within sampling error of them.
    agrees: bool


@dataclass(frozen=True, eq=False)
class CallValidation(Result):
    """The result of `validate` for a model of calls.

    Attributes
    ----------
    runs, failed_runs : int
        The runs that were compared.
    training_runs : int or None
        With `holdout`, the runs that the model was learned from.
    faults : mapping of str to float
        The failure probabilities of modules and interfaces that were measured in the traces and put in the model.
    reliability, unreliability : Share
        `observed`, `predicted`, `predicted_if_handled` and `standard_error`, at the traces' mix of entry points.
    agrees : bool
        Whether noise can explain the difference, at the 1% level.
    entries : mapping of str to EntryCheck
        For each entry point, its `runs`, `failed_runs`, `unreliability` and `agrees`.
    surprises : tuple of Surprise
        The calls that behaved otherwise than the model says.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> model = archrel.learn(archrel.read_runs("models/store-traces.jsonl.xz"), calls=True)
    >>> result = archrel.validate(model, archrel.read_runs("models/store-fault-traces.jsonl.xz"))
    >>> round(result.faults["catalog"], 2), result.agrees
    (0.49, True)
    """

    view: ClassVar[str] = "validation_calls"

    runs: int
    failed_runs: int
    training_runs: int | None
    faults: Mapping[str, float]
    reliability: Share
    unreliability: Share
    agrees: bool
    entries: Mapping[str, EntryCheck]
    surprises: tuple[Surprise, ...]
    notices: tuple[str, ...]


def validate_calls(
    model: Architecture,
    trees: CallTrees,
    notices: list[str],
    fail: FailureProbabilities | None,
    down: str | Iterable[str] | None,
    training_runs: int | None = None,
) -> CallValidation:
    """Compare the model with call trees that were recorded under the faults `fail` and `down`.

    Without those, each failure probability that differs significantly in the traces is taken as a fault, and
    is put into the model. If faults are given, or the trees were held out from `training_runs`, such a
    difference is reported as a surprise instead.
    """
    if model.variables:
        raise InputError(
            "the model has variables, whose values traces do not show. Validate one without them."
        )
    down = down if down is None or isinstance(down, str) else list(down)
    model = with_failures(model, fail, down)
    notices += review(model)
    model = Averaged(model).model
    traces = MatchedTraces(model, trees, [*(fail or ()), *([down] if isinstance(down, str) else down or ())])
    if traces.service_of_host:
        pairs = listing(f"{host} = {service}" for host, service in sorted(traces.service_of_host.items()))
        notices.append(
            f"Hosts that never answered were taken for the services that the model calls there: {pairs}. "
            f"To name them yourself, use {argument('rename')}."
        )
    runs, failed = _runs_by_entry(traces, notices)
    laws, interfaces = changed_laws(traces)
    differences = surprises(traces)
    if fail or down or training_runs:
        differences += [_law_surprise(name, *rates) for name, rates in laws.items()]
        differences += [_law_surprise(" -> ".join(pair), *rates) for pair, rates in interfaces.items()]
        laws, interfaces = {}, {}
    elif laws or interfaces:
        notices.append(
            "The faults were measured in these traces, so only their effect is predicted. "
            f"To state them, use {argument('fail')} and {argument('down')}."
        )
    faulty = model.with_laws(
        {name: PerVisit.failing(rate) for name, (rate, _) in laws.items()}, on_retry=True
    )
    if_fatal, if_handled = _predict(faulty, runs, {pair: rate for pair, (rate, _) in interfaces.items()})
    entries = {
        name: _check(runs[name], failed[name], if_fatal[name], if_handled[name]) for name in sorted(runs)
    }
    total = sum(runs.values())
    overall = _check(
        total,
        sum(failed.values()),
        *(sum(runs[n] * prediction[n] for n in runs) / total for prediction in (if_fatal, if_handled)),
    )
    unreliability = overall.unreliability
    return CallValidation(
        overall.runs,
        overall.failed_runs,
        training_runs,
        {name: rate for name, (rate, _) in laws.items()}
        | {" -> ".join(pair): rate for pair, (rate, _) in interfaces.items()},
        Share(
            1 - unreliability.observed,
            1 - unreliability.predicted,
            1 - unreliability.predicted_if_handled,
            unreliability.standard_error,
        ),
        unreliability,
        overall.agrees,
        entries,
        tuple(differences),
        tuple(dict.fromkeys(notices)),
    )


def _law_surprise(name: str, observed: float, expected: float) -> Surprise:
    return Surprise(None, name, "failures", f"fails on {expected:.2%} of calls", f"failed on {observed:.2%}")


def _runs_by_entry(traces: MatchedTraces, notices: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """Count the runs and the failed runs from each entry point. Those that the model lacks are left out."""
    observed, runs, failed = (
        traces.evidence.observed,
        defaultdict[str, float](float),
        defaultdict[str, float](float),
    )
    unknown = Counter[str]()
    for node, weight in observed.roots.items():
        if name := traces.model_names[observed.operation[node]]:
            runs[name] += weight
            failed[name] += weight * (observed.flags[node] & FAILED)
        else:
            unknown[traces.trace_names[observed.operation[node]]] += round(weight)
    if not runs:
        raise InputError(
            f"the runs begin at {listing(unknown, 3)}, but the model names {listing(traces.model.modules, 3)}. "
            f"Read the runs with the {argument('rename')} that the model was learned with."
        )
    if unknown:
        notices.append(
            f"Runs that begin where the model lacks ({listing(unknown)}): {unknown.total():,}; left out."
        )
    return runs, failed


def _predict(
    model: Architecture, entries: Iterable[str], interfaces: Mapping[tuple[str, str], float]
) -> tuple[dict[str, float], dict[str, float]]:
    """The unreliability of one call to each entry point, with unknown handling as fatal and as handled.

    `interfaces` holds failure probabilities that replace those of the model.
    """
    draft, hierarchy = Draft.of(model), model.hierarchy
    start: dict[str, float] = {}
    entry_of: dict[str, str] = {}
    # Build a model whose runs are a single call. Each entry point gets a start weight of 1, which its
    # variants share as they do in the model.
    for name in entries:
        variants = [m for m in hierarchy.members(model.number(name)) if model.flow.start[m]]
        weights = {model.modules[m]: float(model.flow.start[m]) for m in variants} or {name: 1.0}
        start |= {variant: weight / sum(weights.values()) for variant, weight in weights.items()}
        entry_of |= dict.fromkeys(weights, name)
    laws = {pair: PerVisit.failing(rate) for pair, rate in interfaces.items()}
    rows: dict[Names, dict[str, float]] = {(name,): {END: 1.0} for name in start}
    one_call = replace(
        draft, start=start, rows=rows, times={}, use_cases={}, interfaces=draft.interfaces | laws
    ).build()
    solver = Solver(one_call, pooled=False)
    starts, shares, _ = entry_points(one_call, pooled=False)
    solved = solver.reliabilities([{}, solver.if_handled]).entry_unreliability
    if_fatal, if_handled = defaultdict[str, float](float), defaultdict[str, float](float)
    for row, variant in enumerate(one_call.named(starts.tolist())):
        # All entry points are equally likely, so this is the variant's share of its own entry point.
        share = float(shares[row]) * len(set(entry_of.values()))
        for prediction, column in ((if_fatal, 0), (if_handled, 1)):
            prediction[entry_of[variant]] += share * float(solved[row, column])
    return if_fatal, if_handled


def _check(runs: float, failed: float, if_fatal: float, if_handled: float) -> EntryCheck:
    """Test the number of failed runs against the range between two predicted unreliabilities."""
    observed, if_fatal, if_handled = failed / runs, min(if_fatal, 1.0), min(if_handled, 1.0)
    # This is an exact binomial test against the nearer end of the range.
    tail = min(upper_tail(failed, runs, if_fatal), upper_tail(runs - failed, runs, 1 - if_handled))
    share = Share(observed, if_fatal, if_handled, math.sqrt(observed * (1 - observed) / runs))
    return EntryCheck(round(runs), round(failed), share, tail > LEVEL / 2)
