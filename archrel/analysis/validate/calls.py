"""A model of calls beside traces, which may have been recorded under a fault: failures by entry point."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from archrel.analysis.validate.surprises import Surprise, Traced, changed_laws, surprises
from archrel.arguments import argument
from archrel.errors import InputError, listing
from archrel.learn.calls.significance import LEVEL, upper_tail
from archrel.model.architecture import Architecture, Names
from archrel.model.draft import Draft
from archrel.model.flow import END
from archrel.model.laws import PerVisit
from archrel.model.questions import with_failures
from archrel.results import Result
from archrel.solve.averaging.policy import Averaged
from archrel.solve.review import review
from archrel.solve.solver import Solver
from archrel.solve.usage import entry_points
from archrel.traces.trees import FAILED, CallTrees

Failures = Mapping[str, float | str]


@dataclass(frozen=True)
class Share:
    """A share of the runs. `predicted` takes unknown handling as none, and `predicted_if_handled` as full."""

    observed: float
    predicted: float
    predicted_if_handled: float
    standard_error: float  # of `observed`


@dataclass(frozen=True)
class EntryCheck:
    runs: int
    failed_runs: int
    unreliability: Share
    agrees: (
        bool  # whether noise alone can put the observed share where it is, from within the predicted range
    )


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
        The same for each entry point.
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
    fail: Failures | None,
    down: str | Iterable[str] | None,
    training_runs: int | None = None,
) -> CallValidation:
    """Without `fail` and `down`, the faults are the failure probabilities that the traces show to have changed."""
    if model.variables:
        raise InputError(
            "the model has variables, whose values traces do not show. Validate one without them."
        )
    down = down if down is None or isinstance(down, str) else list(down)
    model = with_failures(model, fail, down)
    notices += review(model)
    model = Averaged(model).model
    traced = Traced(model, trees, [*(fail or ()), *([down] if isinstance(down, str) else down or ())])
    if traced.guesses:
        pairs = listing(f"{host} = {service}" for host, service in sorted(traced.guesses.items()))
        notices.append(
            f"Hosts that never answered were taken for the services that the model calls there: {pairs}. "
            f"To name them yourself, use {argument('rename')}."
        )
    runs, failed = _entries(traced, notices)
    laws, interfaces = changed_laws(traced)
    found = surprises(traced)
    if fail or down or training_runs:
        found += [_law_surprise(name, *rates) for name, rates in laws.items()]
        found += [_law_surprise(" -> ".join(pair), *rates) for pair, rates in interfaces.items()]
        laws, interfaces = {}, {}
    elif laws or interfaces:
        notices.append(
            "The faults were measured in these traces, so only their effect is predicted. "
            f"To state them, use {argument('fail')} and {argument('down')}."
        )
    faulty = model.with_laws(
        {name: PerVisit.failing(rate) for name, (rate, _) in laws.items()}, on_retry=True
    )
    worst, best = _predict(faulty, runs, {pair: rate for pair, (rate, _) in interfaces.items()})
    entries = {name: _check(runs[name], failed[name], worst[name], best[name]) for name in sorted(runs)}
    total = sum(runs.values())
    overall = _check(
        total, sum(failed.values()), *(sum(runs[n] * side[n] for n in runs) / total for side in (worst, best))
    )
    lost = overall.unreliability
    return CallValidation(
        overall.runs,
        overall.failed_runs,
        training_runs,
        {name: rate for name, (rate, _) in laws.items()}
        | {" -> ".join(pair): rate for pair, (rate, _) in interfaces.items()},
        Share(1 - lost.observed, 1 - lost.predicted, 1 - lost.predicted_if_handled, lost.standard_error),
        lost,
        overall.agrees,
        entries,
        tuple(found),
        tuple(dict.fromkeys(notices)),
    )


def _law_surprise(name: str, observed: float, expected: float) -> Surprise:
    return Surprise(None, name, "failures", f"fails on {expected:.2%} of calls", f"failed on {observed:.2%}")


def _entries(traced: Traced, notices: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """The runs and the failed runs from each entry point that the model has."""
    seen, runs, failed = (
        traced.evidence.observed,
        defaultdict[str, float](float),
        defaultdict[str, float](float),
    )
    unknown = Counter[str]()
    for node, weight in seen.roots.items():
        if name := traced.names[seen.operation[node]]:
            runs[name] += weight
            failed[name] += weight * (seen.flags[node] & FAILED)
        else:
            unknown[traced.written[seen.operation[node]]] += round(weight)
    if not runs:
        raise InputError(
            f"the runs begin at {listing(unknown, 3)}, but the model names {listing(traced.model.modules, 3)}. "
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
    """The unreliability of one call to each entry point, with unknown handling taken as none and as full."""
    draft, hierarchy = Draft.of(model), model.hierarchy
    start: dict[str, float] = {}
    entry_of: dict[str, str] = {}
    for name in entries:
        forms = [m for m in hierarchy.members(model.number(name)) if model.flow.start[m]]
        own = {model.modules[m]: float(model.flow.start[m]) for m in forms} or {name: 1.0}
        start |= {form: weight / sum(own.values()) for form, weight in own.items()}
        entry_of |= dict.fromkeys(own, name)
    laws = {pair: PerVisit.failing(rate) for pair, rate in interfaces.items()}
    rows: dict[Names, dict[str, float]] = {(name,): {END: 1.0} for name in start}
    single = replace(
        draft, start=start, rows=rows, times={}, use_cases={}, interfaces=draft.interfaces | laws
    ).build()
    solver = Solver(single, pooled=False)
    starts, shares, _ = entry_points(single, pooled=False)
    solved = solver.reliabilities([{}, solver.if_handled]).entry_unreliability
    worst, best = defaultdict[str, float](float), defaultdict[str, float](float)
    for place, form in enumerate(single.named(starts.tolist())):
        share = float(shares[place]) * len(set(entry_of.values()))
        for side, column in ((worst, 0), (best, 1)):
            side[entry_of[form]] += share * float(solved[place, column])
    return worst, best


def _check(runs: float, failed: float, worst: float, best: float) -> EntryCheck:
    observed, worst, best = failed / runs, min(worst, 1.0), min(best, 1.0)
    # An exact binomial test against the nearer end of the range.
    tail = min(upper_tail(failed, runs, worst), upper_tail(runs - failed, runs, 1 - best))
    share = Share(observed, worst, best, math.sqrt(observed * (1 - observed) / runs))
    return EntryCheck(round(runs), round(failed), share, tail > LEVEL / 2)
