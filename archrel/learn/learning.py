"""`learn` estimates a model from observed runs: a Markov chain, a model of calls, or a hidden one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Ints
from archrel.errors import bad_argument, listing
from archrel.learn.chain import order as orders
from archrel.learn.chain.contexts import ContextTree, VisitSequence
from archrel.learn.chain.rows import count_rows, mean_times, observed_law
from archrel.learn.chain.states import check_size, fixed_states, variable_states
from archrel.learn.goodness import call_fit_notices, chain_fit_notices
from archrel.model.architecture import Architecture, Names
from archrel.model.chain import FlowError
from archrel.model.draft import Draft
from archrel.model.flow import ARROW, END, START, START_CODE, History
from archrel.model.module import Module
from archrel.traces.grouping import pair_keys
from archrel.traces.runs import FAILED_HANDOVER, Runs, RunsLike, as_runs

if TYPE_CHECKING:
    from archrel.learn.calls.evidence import Evidence
    from archrel.traces.trees import CallTrees

TIME_UNIT = "s"


def learn(
    runs: RunsLike,
    *,
    order: int | str = "variable",
    criterion: str = "bic",
    max_order: int = orders.DEFAULT_MAX_ORDER,
    calls: bool = False,
    hidden: Architecture | None = None,
) -> Architecture:
    """Learn a model from observed runs, with times in seconds.

    Parameters
    ----------
    runs : Runs, or list of lists of names
        From `read_runs`, or runs that all succeeded.
    order : "variable", "fixed" or int
        The order of the Markov chain: by context, the best fixed one, or this one.
    criterion : {"bic", "aic", "hq"}
        The information criterion that picks the order.
    max_order : int
        The highest order to try.
    calls : bool
        Learn a model of calls in place of the chain: operations, retries, fallbacks, and which failures each
        caller survives. It needs runs from spans, and predicts what an injected fault would do.
    hidden : Architecture, optional
        A template whose modules say which events they emit, for logs whose events do not name their module.

    Returns
    -------
    Architecture

    Examples
    --------
    >>> import archrel
    >>> runs = archrel.read_runs("models/shop-traces.jsonl.gz")
    >>> archrel.learn(runs)
    <Architecture: 5 modules, order 2>
    >>> archrel.learn(runs, calls=True).has_calls
    True
    """
    choices = read_choices(order, criterion, max_order, calls=calls, hidden=hidden is not None)
    if hidden is not None:
        from archrel.learn.hidden.estimation import learn_hidden

        return learn_hidden(as_runs(runs), hidden, *choices).model
    return learn_calls(as_runs(runs))[0] if calls else _learn_chain(as_runs(runs), *choices)


def learn_calls(runs: Runs, trees: CallTrees | None = None) -> tuple[Architecture, Evidence]:
    """Return a model of calls and the counts behind it. `trees`, if given, replaces the runs' call trees."""
    from archrel.learn.calls.attempts import Observed
    from archrel.learn.calls.evidence import Evidence
    from archrel.learn.calls.model import draft_calls, trees_of

    notices = list(runs.notices)
    evidence = Evidence(Observed(trees or trees_of(runs, notices)))
    model = draft_calls(evidence, notices).build(
        time_unit=TIME_UNIT if evidence.observed.time.any() else None
    )
    notices += call_fit_notices(model, evidence.observed)
    return replace(model, notices=tuple(notices), known_chain=model.chain), evidence


def _learn_chain(runs: Runs, order: int | str, criterion: str, max_order: int) -> Architecture:
    """Return the maximum-likelihood Markov chain, with the modules' failure probabilities and times."""
    sequence, notices = VisitSequence(runs), list(runs.notices)
    histories, state = _states(sequence, order, criterion, max_order, notices)
    draft = Draft(counted=True)
    _add_failures(draft, runs)
    names = (*runs.modules, END)

    def named(history: History) -> Names:
        return tuple(START if code == START_CODE else names[code] for code in history)

    rows = count_rows(sequence, histories, state, shorten=order == "variable")
    for history in _reading_order(rows):
        draft.rows[named(history)] = {names[code]: count for code, count in sorted(rows[history].items())}
    draft.start = draft.rows.pop((START,))
    times = mean_times(runs, sequence, histories, state)
    draft.times = {named(history): times[history] for history in _reading_order(times) if len(history) > 1}
    for code, name in enumerate(runs.modules) if times else ():
        draft.update(name, time=times.get((code,), 0.0))
    if times and (untimed := [name for code, name in enumerate(runs.modules) if (code,) not in times]):
        notices.append(f"No visit to {listing(untimed)} has a known length: taken to take no time.")
    if runs.failed and (ended := _add_missing_ends(draft)):
        notices.append(
            f"Only failed runs reached {listing(f' {ARROW} '.join(key) for key in ended)}, so the way on from "
            "there is unknown: one step to END was added. Edit these rows if a run would go on."
        )
    model = draft.build(time_unit=TIME_UNIT if times else None)
    doubts = chain_fit_notices(model, runs)
    return replace(model, notices=(*doubts, *notices), known_chain=model.chain if runs.failed else None)


def read_choices(
    order: int | str, criterion: str, max_order: int, *, calls: bool = False, hidden: bool = False
) -> tuple[int | str, str, int]:
    """Check the arguments of `learn`, and return `order`, `criterion` and `max_order` in standard form."""
    word = str(order).strip().lower()
    choices = (
        word
        if word in ("variable", "fixed")
        else orders.read_order(order, "order", "'variable', 'fixed' or "),
        orders.read_criterion(criterion),
        orders.read_order(max_order, "max_order"),
    )
    defaults = ("variable", "bic", orders.DEFAULT_MAX_ORDER, False)
    for name, given, default in zip(
        ("order", "criterion", "max_order", "hidden"), (*choices, hidden), defaults, strict=True
    ):
        if calls and given != default:
            raise bad_argument(
                name, f"it is for a Markov chain, and does not go with {argument('calls')}. Keep one."
            )
    return choices


def _states(
    sequence: VisitSequence, order: int | str, criterion: str, max_order: int, notices: list[str]
) -> tuple[list[History], Ints]:
    """Choose the histories that are the chain's states. Return them, and the state at each position."""
    if isinstance(order, int):
        return fixed_states(sequence, order)
    tree = ContextTree(sequence)
    if order == "fixed":
        scores = orders.score_orders(tree, max_order)
        best = orders.best_order(scores, criterion)
        notices += orders.doubts(scores, best, criterion, max_order, sequence.transitions)
        return fixed_states(sequence, best)
    orders.grow_variable(tree, criterion, max_order)
    leaves = tree.prune(orders.penalty(criterion, sequence.transitions))
    check_size(sum(length * len(level) for length, level in enumerate(leaves, 1)))
    if len(leaves) == max_order:
        notices.append(orders.limit_notice("The model's order", max_order))
    notices += orders.too_few_notices(sequence.transitions, tree.fit(leaves).parameters, "in the model")
    return variable_states(sequence, tree.histories(leaves))


def _reading_order(histories: Iterable[History]) -> list[History]:
    """Sort the histories by their last module, with a longer one after the shorter one that it refines."""
    return sorted(histories, key=lambda history: history[::-1])


def _add_failures(draft: Draft, runs: Runs) -> None:
    """Add the modules, and each interface that was seen to fail, with their counts of failures."""
    size, ends = len(runs.modules), runs.ends
    counts = runs.effective
    visits, failures = runs.visits_and_failures(counts)
    for name, failed, made in zip(runs.modules, failures.tolist(), visits.tolist(), strict=True):
        law = observed_law(failed, made) if made else None
        draft.modules[name] = Module(law=law, handled_errors=runs.handled_errors.get(name, 0))
    if (broken := runs.outcomes == FAILED_HANDOVER).any():
        pairs = pair_keys(runs.codes[:-1], runs.codes[1:], size)
        pairs[ends[:-1]] = -1  # the end of one path and the start of the next are not a transfer
        keys, key = np.unique(pairs[ends[broken] - 1], return_inverse=True)
        taken = np.isin(pairs, keys)
        weights = np.repeat(counts, runs.lengths)[:-1][taken]
        tried, lost = (
            np.bincount(np.searchsorted(keys, pairs[taken]), weights),
            np.bincount(key, counts[broken]),
        )
        for pair, failed, made in zip(keys.tolist(), lost.tolist(), tried.tolist(), strict=True):
            draft.interfaces[runs.modules[pair // size], runs.modules[pair % size]] = observed_law(
                failed, made
            )


def _add_missing_ends(draft: Draft) -> list[Names]:
    """Add a transition to END wherever only failed runs went, and return the histories of those rows."""
    ended: list[Names] = [(name,) for name in draft.modules if (name,) not in draft.rows]
    draft.rows |= {key: {END: 1} for key in ended}
    # A model with no END at all would be accepted as an endless service, and would report no trapped rows.
    # This extra module, which nothing visits, gives it an END.
    modules, rows = draft.modules | {ARROW: Module()}, draft.rows | {(ARROW,): {END: 1.0}}
    while True:
        model = replace(draft, modules=modules, rows=rows).build()
        try:
            _ = model.chain
        except FlowError as error:
            for key in dict.fromkeys(map(model.named, error.histories)):
                draft.rows[key][END] = 1
                ended.append(key)
        else:
            return ended
