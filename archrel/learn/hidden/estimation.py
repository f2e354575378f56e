"""`learn(runs, hidden=template)` fits a template's probabilities to a log of events.

The template is a model that says which transitions are allowed and which events each module emits.
"""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from archrel.arguments import argument
from archrel.errors import MAX_FAULTS, Fault, InputError, bad_argument, listing, quote, suggest
from archrel.learn.chain.order import limit_notice, penalty, too_few_notices
from archrel.learn.hidden.baum_welch import MAX_ITERATIONS, Emissions, HmmFit, Problem
from archrel.learn.hidden.fitted import fitted_model
from archrel.learn.hidden.forward_backward import log_likelihoods
from archrel.learn.hidden.log import EventRuns
from archrel.learn.hidden.search import MAX_STATES, HmmSearch
from archrel.model.architecture import Architecture
from archrel.model.flow import ARROW, START
from archrel.results import INTERNAL, Records, Result
from archrel.traces.runs import Runs, module_name
from archrel.work import progress

# Fits whose log-likelihoods are this close count as equally likely. Their scores then differ by less than 2,
# which by convention is no evidence.
_EQUALLY_LIKELY = 1.0
_DISAGREEMENT = 0.05  # a notice is given if such fits differ by more in a transition probability


@dataclass(frozen=True)
class ExpectedEvidence:
    """A module's expected total visits and failures, given the log."""

    visits: float
    failures: float


@dataclass(frozen=True, eq=False)
class HiddenLearning(Result):
    """What `archrel learn` found for a template's hidden modules."""

    view: ClassVar[str] = "hidden"

    runs: int
    failed_runs: int
    order: int
    contexts: int
    log_likelihood: float
    modules: Records[ExpectedEvidence]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)


def learn_hidden(
    runs: Runs, template: Architecture, order: int | str, criterion: str, max_order: int
) -> HiddenLearning:
    """Return the maximum-likelihood model of the events in `runs`.

    The caller has already checked `order`, `criterion` and `max_order`.
    """
    if not isinstance(template, Architecture):
        given = type(template).__name__
        raise bad_argument("hidden", f"an Architecture is needed, not {given}. Get one from load(path).")
    if template.has_calls or template.variables or template.hierarchy.parents:
        raise bad_argument(
            "hidden", "a template cannot have calls, operations or variables. Give it only transitions."
        )
    if not template.chain.has_end:
        raise bad_argument("hidden", "no transition leads to END, but each run of the log ends. Add one.")
    notices = list(runs.notices)
    log = EventRuns(runs, notices)
    events, emissions = _emissions(template, runs, notices)
    transitions = max(round(float(log.weights @ (log.lengths + 1 - log.failed))), 1)
    with progress("Baum-Welch iterations") as advance:
        search = HmmSearch(template.chain, emissions, log, penalty(criterion, transitions), advance)
        fit, rivals = _search(search, template, log, order, max_order, notices)
    notices += too_few_notices(transitions, fit.problem.parameters(fit), "in the model")
    notices += _doubts(template, fit, rivals)
    model = fitted_model(template, fit, log, events, notices)
    survived, failures = fit.problem.outcomes(fit.expected).T
    modules = Records(model.modules, ExpectedEvidence, visits=survived + failures, failures=failures)
    rows = model.flow.weights.shape[0]
    return HiddenLearning(
        len(runs), runs.failed, model.order, rows, fit.log_likelihood, modules, model.notices, model
    )


def _emissions(template: Architecture, runs: Runs, notices: list[str]) -> tuple[list[str], Emissions]:
    """Return the names of the events, those of the log first, and the template's emission probabilities."""
    emits = {name: template.module(number).emits for number, name in enumerate(template.modules)}
    if silent := [name for name, given in emits.items() if not given]:
        notices.append(f"Modules without 'emits' were taken to emit their own name: {listing(silent)}.")
    rows: list[dict[str, float]] = []
    for name in template.modules:
        given = emits[name] or {name: 1.0}
        row = given if isinstance(given, Mapping) else dict.fromkeys(given, 1.0)
        rows.append({module_name(unicodedata.normalize("NFC", event)): p for event, p in row.items() if p})
    known = dict.fromkeys(event for row in rows for event in row)
    faults = [
        Fault(
            f"no module emits the event {quote(event)}. {suggest(event, known)} Or add it to a module's 'emits'.",
            *runs.origins.get(event, ()),
        )
        for event in [event for event in runs.modules if event not in known][:MAX_FAULTS]
    ]
    if faults:
        raise InputError(sorted(faults, key=lambda fault: (fault.file or "", fault.line or 0)))
    number = {event: code for code, event in enumerate(dict.fromkeys([*runs.modules, *known]))}
    guess = np.zeros((len(rows), len(number)))
    for module, row in enumerate(rows):
        guess[module, [number[event] for event in row]] = np.divide(list(row.values()), sum(row.values()))
    learned = [isinstance(given, tuple) for given in emits.values()]
    return list(number), Emissions(guess, np.array(learned))


def _search(
    search: HmmSearch,
    template: Architecture,
    log: EventRuns,
    order: int | str,
    max_order: int,
    notices: list[str],
) -> tuple[HmmFit, list[HmmFit]]:
    """Return the best fit, and the other fits with the same states and rows from other starting points."""
    lowest, wanted = search.states(1), search.states(order if isinstance(order, int) else 1)
    if lowest is None or wanted is None:
        remedy = "Merge modules" if lowest is None else f"Lower {argument('order')}"
        raise InputError(
            f"the model needs too many hidden states (over {MAX_STATES:,}, or fewer where a run is very long). "
            f"{remedy}, or allow fewer transitions."
        )
    problem = search.problem(lowest)
    _check_possible(problem, log)
    fits = search.restarts(problem)
    best = fits[0]
    if not isinstance(order, int):
        best = search.best_order(best, 1, max_order, order == "variable")
    elif order > 1:
        best = search.refit(search.problem(wanted), best)
    if best is not fits[0]:
        fits = search.restarts(best.problem, best)
    if search.stopped_at and search.stopped_at > max_order:
        notices.append(limit_notice("The model's order", max_order))
    elif search.stopped_at:
        notices.append(f"Order {search.stopped_at} needs too many hidden states to try, but may be better.")
    return search.polished(fits[0]), fits[1:]


def _check_possible(problem: Problem, log: EventRuns) -> None:
    """Refuse runs that no path through the template can produce, and say at which event each goes wrong."""
    model = problem.model(problem.first_guess())
    (impossible,) = np.nonzero(log_likelihoods(model, problem.data) == -math.inf)
    faults, starts = [], np.cumsum(log.lengths) - log.lengths
    for run in impossible[np.argsort(log.lengths[impossible], kind="stable")][:5].tolist():
        events, possible = (
            log.events[starts[run] :][: log.lengths[run]].tolist(),
            np.eye(1, problem.data.states)[0],
        )
        for position, event in enumerate(events, 1):
            possible = np.sign(
                np.bincount(model.target, possible[model.source], len(possible)) * model.emissions[:, event]
            )
            if not possible.any():
                what = f"emits {quote(log.names[event])} as its event {position:,}"
                break
        else:
            what = "reaches END after its last event"
        shown = quote(" ".join(log.names[event] for event in events[:80]))
        faults.append(Fault(f"the run {shown} is impossible: no path through the template {what}."))
    if faults:
        count = f"Runs that the template cannot give: {int(log.weights[impossible].sum()):,}."
        raise InputError([*faults, Fault(f"{count} Allow more transitions or events, or remove these runs.")])


def _doubts(template: Architecture, fit: HmmFit, rivals: Sequence[HmmFit]) -> list[str]:
    """Return notices if the fit did not converge, or if an equally likely fit disagrees with it."""
    notices = []
    if not fit.converged:
        notices.append(
            f"Baum-Welch was still improving after {MAX_ITERATIONS:,} iterations, so the fit is rough."
        )
    counts, worst = fit.module_moves(), _DISAGREEMENT
    ours = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    disagreement = []
    for rival in (rival for rival in rivals if rival.log_likelihood > fit.log_likelihood - _EQUALLY_LIKELY):
        counts = rival.module_moves()
        theirs = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        source, target = map(int, np.unravel_index(np.abs(ours - theirs).argmax(), ours.shape))
        if (gap := abs(ours[source, target] - theirs[source, target])) > worst:
            move = f"{(*template.modules, START)[source]} {ARROW} {template.named([target])[0]}"
            worst, disagreement = (
                gap,
                [
                    f"Equally likely fits disagree: {quote(move)} has the probability {ours[source, target]:.2g} in "
                    f"this one and {theirs[source, target]:.2g} in another. The log cannot tell them apart, so do not "
                    "rely on this model. Allow fewer transitions, fix the probabilities in 'emits', or give more runs."
                ],
            )
    return notices + disagreement
