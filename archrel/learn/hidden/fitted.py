"""Writes a fitted hidden Markov model into its template, which gives the learned architecture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools
from archrel.errors import listing
from archrel.learn.hidden.baum_welch import HmmFit, Problem
from archrel.learn.hidden.forward_backward import expect
from archrel.learn.hidden.log import EventRuns
from archrel.markov.graph import reachable
from archrel.model.architecture import Architecture
from archrel.model.draft import Draft
from archrel.model.flow import START
from archrel.model.laws import PerVisit
from archrel.units import convert

_DIGITS = 7  # the significant digits that are kept of emission probabilities, counts and times
_NEGLIGIBLE = 1e-6  # a smaller expected count is taken as 0, which EM approaches but never reaches


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def fitted_model(
    template: Architecture, fit: HmmFit, log: EventRuns, events: Sequence[str], notices: list[str]
) -> Architecture:
    """Return the template with the learned values. Failure laws and times that it states are kept."""
    problem, draft = fit.problem, replace(Draft.of(template), counted=False, use_cases={})
    _set_rows(draft, template, fit, notices)
    survived, failures = problem.outcomes(fit.expected).T
    emitted, counts = problem.emission_matrix(fit.probabilities), survived + failures
    for module in np.flatnonzero(problem.emissions.learned & (counts > _NEGLIGIBLE)).tolist():
        seen = np.flatnonzero(emitted[module] * counts[module] > _NEGLIGIBLE).tolist()
        row = {events[event]: _rounded(emitted[module, event]) for event in seen}
        draft.update(template.modules[module], emits=row)
    if problem.has_failures and (stated := [name for name, module in draft.modules.items() if module.law]):
        notices.append(
            f"The template's failure laws were kept for {listing(stated)}, whatever the log shows."
        )
    for name, failed, made in zip(template.modules, failures.tolist(), counts.tolist(), strict=True):
        if draft.modules[name].law is None and made >= 0.5:
            draft.update(
                name, law=PerVisit.observed(_rounded(failed * (failed > _NEGLIGIBLE)), _rounded(made))
            )
    unit = _set_times(draft, template, fit, log, notices)
    notices.append(
        "Visits and failures are expected values, since the log does not name modules. "
        "Intervals leave out the doubt about which module each event came from, and about the transitions."
    )
    return draft.build(name=template.name, time_unit=unit, on_end=template.on_end, notices=tuple(notices))


def _set_rows(draft: Draft, template: Architecture, fit: HmmFit, notices: list[str]) -> None:
    """Set the draft's transitions from the expected counts, and fill in rows that the log leaves open."""
    problem, rows = fit.problem, fit.problem.rows
    counts = rows.pooled(problem.move_counts(fit.expected))
    unseen = np.bincount(rows.row, counts) < _NEGLIGIBLE
    # The fitted row of a context that no run left is arbitrary. It gets the pooled counts of its last module,
    # or the template's probabilities if that module has none either.
    last = np.array([context[-1] for context in rows.contexts])[rows.row]
    pooled = fit.module_moves()[last, rows.following]
    unvisited = np.bincount(rows.row, pooled) < _NEGLIGIBLE
    counts = np.where(unseen[rows.row], pooled, counts)
    counts = np.where(unvisited[rows.row], rows.pooled(problem.states.guess), counts)
    counts *= counts > _NEGLIGIBLE
    if (trapped := _trapped(problem, counts[rows.entry] > 0)).any():
        stuck = np.isin(rows.row, rows.row[rows.entry[trapped[problem.states.source]]])
        guess = rows.pooled(problem.states.guess)
        counts += stuck * guess / np.bincount(rows.row, guess)[rows.row]
        names = listing(template.named(np.unique(problem.states.module[trapped]).tolist()))
        notices.append(
            f"No run reached END from {names}: one step, as in the template, was added to each row."
        )
    shares = counts / np.bincount(rows.row, counts)[rows.row]
    by_context: dict[tuple[int, ...], dict[str, float]] = {context: {} for context in rows.contexts}
    for row, name, share in zip(
        rows.row, template.named(rows.following.tolist()), shares.tolist(), strict=True
    ):
        if share:
            by_context[rows.contexts[row]][name] = share
    draft.rows = {
        template.named(key): by_context[key] for key in sorted(by_context, key=lambda key: key[::-1])
    }
    draft.start = draft.rows.pop((START,))
    if guessed := sorted(
        {context[-1] for context, is_unvisited in zip(rows.contexts, unvisited, strict=True) if is_unvisited}
    ):
        notices.append(
            f"No run goes on from {listing(template.named(guessed))}: the template's guess was kept."
        )


def _trapped(problem: Problem, taken: Bools) -> Bools:
    """Mark the states that cannot reach END by the transitions that `taken` marks."""
    states, size = problem.states, len(problem.states.module)
    inner = taken & ~problem.is_end
    backwards = csr_array((np.ones(inner.sum()), (states.target[inner], states.source[inner])), (size, size))
    return ~reachable(backwards, np.bincount(states.source[taken & problem.is_end], minlength=size) > 0)


def _set_times(
    draft: Draft, template: Architecture, fit: HmmFit, log: EventRuns, notices: list[str]
) -> str | None:
    """Give each module without a time the mean length of its events, and return the model's unit."""
    timed = {name for name, module in draft.modules.items() if module.time is not None}
    if log.times is None or len(timed) == len(draft.modules):
        return template.time_unit
    if template.time_unit is None and (timed or draft.times):
        notices.append(
            "The template's times have no unit, so those of the log were not used. Add 'time_unit'."
        )
        return None
    problem, unit = fit.problem, template.time_unit or "s"
    totals = problem.by_module(
        expect(problem.model(fit.probabilities), problem.data, values=log.times).totals
    )
    untimed = []
    for name, (seconds, count) in zip(template.modules, totals.tolist(), strict=True):
        if name not in timed:
            draft.update(
                name, time=_rounded(convert(seconds / count, "s", unit)) if count > _NEGLIGIBLE else 0.0
            )
            untimed += [name] * (count <= _NEGLIGIBLE)
    if untimed:
        notices.append(f"No visit to {listing(untimed)} has a known length: taken to take no time.")
    return unit
