"""`validate`: compares what a model predicts with what recorded runs show.

For a Markov chain, this file compares the reliability, the visits to each module, and a what-if for each
module: the unreliability if that module also failed on a share of its visits. The observed what-if comes from
replaying the runs with those extra failures. A model of calls goes to `validate_calls`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from archrel.analysis.validate.calls import CallValidation, validate_calls
from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import InputError, bad_argument, listing
from archrel.learn.calls.model import trees_of
from archrel.learn.chain.order import DEFAULT_MAX_ORDER
from archrel.learn.learning import learn, learn_calls, read_choices
from archrel.model.architecture import Architecture, expect_model
from archrel.model.draft import Draft
from archrel.model.flow import Flow
from archrel.model.modified import outage_fields
from archrel.model.shared_arguments import read_probability, with_failures
from archrel.results import Records, Result
from archrel.solve.averaging.rates import is_constant
from archrel.solve.importance.adjoint import adjoint
from archrel.solve.importance.chain_gains import losses_if_flaky
from archrel.solve.review import review
from archrel.solve.solver import Solver
from archrel.solve.usage import by_module, usage
from archrel.traces.grouping import groups, pair_keys
from archrel.traces.runs import SUCCEEDED, Runs, RunsLike, as_runs, hold_out, split

WHAT_IF_RATE = 0.05  # the share of its visits on which a module also fails in its what-if
MAX_WHAT_IFS = 500  # the limit on the modules that get a what-if, since each costs two solves


@dataclass(frozen=True)
class FigureComparison:
    """One figure as observed, as the model predicts it, and as the model reduced to first order predicts it.

    Errors are relative to the observed figure, and None where that is 0.
    """

    observed: float
    predicted: float
    first_order: float
    error: float | None
    first_order_error: float | None
    standard_error: float | None  # the size of `error` that the sampling of runs alone would cause


@dataclass(frozen=True, eq=False)
class Validation(Result):
    """The result of `validate` for a Markov chain.

    Attributes
    ----------
    runs, failed_runs : int
        The runs that were compared.
    training_runs : int or None
        With `holdout`, the runs that the model was learned from.
    order : int
        The order of the model's Markov chain.
    reliability, unreliability : FigureComparison
        `observed`, `predicted`, `first_order`, their relative `error` and `first_order_error`, and `standard_error`.
    visits : mapping of str to FigureComparison
        Each module's visits in a run, up to where the run fails.
    what_ifs : mapping of str to FigureComparison
        The unreliability if this module also failed on 5% of its visits.
    worst_error, worst_first_order_error : float
        The largest relative errors of the what-ifs.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> runs = [["web", "db", "web"]] * 20
    >>> round(archrel.validate(archrel.learn(runs), runs).what_ifs["web"].predicted, 4)
    0.0975
    """

    view: ClassVar[str] = "validation"

    runs: int
    failed_runs: int
    training_runs: int | None
    order: int
    reliability: FigureComparison
    unreliability: FigureComparison
    visits: Records[FigureComparison]
    what_ifs: Records[FigureComparison]
    worst_error: float
    worst_first_order_error: float
    notices: tuple[str, ...]


def validate(
    model: Architecture | None,
    runs: RunsLike,
    *,
    holdout: float | str | None = None,
    seed: int = 0,
    order: int | str | None = None,
    criterion: str | None = None,
    max_order: int | None = None,
    calls: bool = False,
    fail: Mapping[str, float | str] | None = None,
    down: str | Iterable[str] | None = None,
) -> Validation | CallValidation:
    """Compare a model with runs that it was not fitted to.

    A Markov chain is compared on its reliability, its visits and a what-if for each module, beside its reduction
    to first order. A model of calls is compared by entry point, under the fault that the runs were recorded with.

    Parameters
    ----------
    model : Architecture or None
        With None, a model is learned from some of the runs, which needs `holdout`.
    runs : Runs, or list of lists of names
        From `read_runs`, or runs that all succeeded.
    holdout : float or str, optional
        Set this share of the runs aside at random, and learn the model from the rest.
    seed : int
        The seed of that random choice.
    order, criterion, max_order, calls : optional
        With `holdout`, as for `learn`.
    fail : mapping of str to float or str, optional
        The failure probabilities that were injected while the runs were recorded.
    down : str or iterable of str, optional
        What was down while the runs were recorded. If neither `fail` nor `down` is given for a model of
        calls, the faults are measured in the runs.

    Returns
    -------
    Validation, or CallValidation for a model of calls

    Examples
    --------
    >>> import archrel
    >>> result = archrel.validate(None, archrel.read_runs("models/shop-traces.jsonl.gz"), holdout=0.3)
    >>> result.runs, result.training_runs
    (150, 350)
    """
    if model is not None:
        expect_model(model)
    tested, training = as_runs(runs), None
    notices = list(tested.notices)
    given: dict[str, Any] = {"order": order, "criterion": criterion, "max_order": max_order}
    choices = {name: value for name, value in given.items() if value is not None}
    if holdout is None and (model is None or choices):
        raise bad_argument(
            "holdout", "it is needed to learn a model here. Add it, or give just a model and runs."
        )
    if calls or (model is not None and is_call_model(model, tested)):
        read_choices(order or "variable", criterion or "bic", max_order or DEFAULT_MAX_ORDER, calls=True)
        trees = trees_of(tested, notices)
        if model is not None and holdout is None:
            return validate_calls(model, trees, notices, fail, down)
        held_out = hold_out(trees.counts, read_probability(holdout or 0, "holdout")[0], seed)
        if model is not None:
            notices.append(
                "The model's own figures were not tested: one was learned anew without the held-out runs."
            )
        model, _ = learn_calls(tested, trees.with_counts(trees.counts - held_out))
        return validate_calls(
            model, trees.with_counts(held_out), notices, fail, down, int((trees.counts - held_out).sum())
        )
    if holdout is not None:
        training, tested = split(tested, read_probability(holdout, "holdout")[0], seed)
        if model is not None:
            choices.setdefault("max_order", model.order)
            notices.append(
                f"The model's own figures were not tested: one of order up to {order or choices['max_order']} "
                "was learned anew without the held-out runs."
            )
        model = learn(training, **choices)
    assert model is not None
    model = with_failures(model, fail, down)
    notices += model.notices if training else _model_notices(model, tested)
    if model.has_outages:
        model = _without_outages(model, notices)
    # If the model was counted from runs, those are a sample too, and add their own sampling error.
    noise_factor = (
        math.sqrt(1 + tested.effective.sum() / model.flow.start.sum()) if _counts_runs(model) else 1.0
    )
    names = [*tested.modules, *sorted(set(model.owners) - set(tested.modules))]
    observed, standard_errors = _observe(tested, len(names))
    what_if_indices = np.sort(
        np.argsort(-observed[2 : 2 + len(tested.modules)], kind="stable")[:MAX_WHAT_IFS]
    )
    notices += _name_notices(model, tested)

    what_if_names = [names[index] for index in what_if_indices]
    # The observed figures are the reliability, the unreliability, the visits to each name, and a what-if for
    # each name. Keep only the what-ifs that are predicted too.
    kept = np.concatenate([np.arange(2 + len(names)), 2 + len(names) + what_if_indices])
    figures = _compare(
        observed[kept],
        _predict(model, names, what_if_names),
        _predict(first_order(model), names, what_if_names),
        noise_factor * standard_errors[kept],
    )

    def table(names: Sequence[str], first: int) -> Records[FigureComparison]:
        return Records(
            names, FigureComparison, **{key: row[first : first + len(names)] for key, row in figures.items()}
        )

    overall, what_ifs = table(["reliability", "unreliability"], 0), table(what_if_names, 2 + len(names))
    return Validation(
        len(tested),
        tested.failed,
        len(training) if training else None,
        model.order,
        overall["reliability"],
        overall["unreliability"],
        table(names, 2),
        what_ifs,
        float(np.nanmax(np.abs(what_ifs.columns["error"]))),
        float(np.nanmax(np.abs(what_ifs.columns["first_order_error"]))),
        tuple(dict.fromkeys(notices)),
    )


def is_call_model(model: Architecture, runs: Runs | None = None) -> bool:
    """Whether to validate the model against call trees rather than as a Markov chain.

    That is so if it has calls. It is also so if it only has operations, unless the runs name anything but its
    modules, as they do when they were read by operation.
    """
    return model.has_calls or (
        bool(model.operations) and (runs is None or set(runs.modules) <= set(model.owners))
    )


def _without_outages(model: Architecture, notices: list[str]) -> Architecture:
    """The model in which nothing is ever down. A notice that says so is added to `notices`."""
    draft = Draft.of(model)
    if not all(chance.value for chance in draft.resources.values()):
        raise bad_argument(
            "down", "for a model without calls, name the modules that were down, not resources."
        )
    for name in draft.modules:
        draft.update(name, **outage_fields(None))
    notices.append(
        "The model's outages were left out: one recording is too short to show how often they come."
    )
    return replace(draft, resources={}).build(time_unit=model.time_unit)


def first_order(model: Architecture) -> Architecture:
    """Reduce a model to the first-order chain with the same expected hand-overs and mean visit times.

    A model with variables has no such reduction, and is returned as it is.
    """
    if model.order == 1 or model.variables:
        return model
    chain, use, size = model.chain, usage(model), len(model.modules)
    origin = np.concatenate([chain.origin, np.arange(chain.size)])
    target = np.concatenate([chain.module[chain.moves.indices], np.full(chain.size, size)])
    flows = use.state_visits[origin] * np.concatenate([chain.moves.data, chain.end])
    weights = csr_array((flows, (chain.module[origin], target)), shape=(size, size + 1))
    weights.eliminate_zeros()
    time = use.time / np.where(use.visits > 0, use.visits, np.nan)
    return replace(model, flow=Flow(model.flow.start, weights), time=time, times={}, use_cases={})


def _observe(runs: Runs, size: int) -> tuple[Floats, Floats]:
    """Return the means over the runs, and their standard errors.

    Each array holds the reliability, the unreliability, the visits to each of `size` modules, and then the
    what-if of each.
    """
    counts = runs.effective
    count = float(counts.sum())
    failed = float(counts[runs.outcomes != SUCCEEDED].sum()) / count
    path = np.repeat(np.arange(len(runs.lengths)), runs.lengths)
    pairs, pair = groups(pair_keys(path, runs.codes, size), len(runs.lengths) * size)
    visits = np.bincount(pair, runs.visit_weights(runs.weights) > 0)
    path, module = np.divmod(pairs, size)
    share = counts[path] / count
    # The chance that the what-if fails a run that succeeded. A run that failed would fail in any case.
    newly_failed = (1 - (1 - WHAT_IF_RATE) ** visits) * (runs.outcomes[path] == SUCCEEDED)

    def moments(power: int) -> Floats:
        by_module = [np.bincount(module, share * values**power, size) for values in (visits, newly_failed)]
        return np.concatenate([[1 - failed, failed], by_module[0], failed + by_module[1]])

    mean = moments(1)
    variance = np.maximum(moments(2) - mean**2, 0)
    return mean, np.sqrt(np.where(variance > 1e-12 * mean**2, variance, 0) / (count - 1 or np.nan))


def _predict(model: Architecture, names: Sequence[str], what_if_names: Sequence[str]) -> Floats:
    """Predict the reliability, the unreliability, the visits to `names`, and the what-ifs, in one array."""
    solver = Solver(model)
    model, outcome = solver.model, solver.outcome
    solved = adjoint(model)
    visits = dict(zip(model.owners, model.by_owner(by_module(model, solved.reached)), strict=True))
    known = [name for name in what_if_names if name in visits]
    losses = dict(zip(known, losses_if_flaky(solved, [*map(model.number, known)], WHAT_IF_RATE), strict=True))
    what_ifs = [outcome.unreliability + losses.get(name, 0.0) for name in what_if_names]
    return np.array(
        [outcome.reliability, outcome.unreliability, *(visits.get(name, 0) for name in names), *what_ifs]
    )


def _compare(
    observed: Floats, predicted: Floats, by_first_order: Floats, standard_errors: Floats
) -> dict[str, Floats]:
    """Return a column for each field of `FigureComparison`."""
    base = np.where(observed > 0, observed, np.nan)
    return {
        "observed": observed,
        "predicted": predicted,
        "first_order": by_first_order,
        "error": predicted / base - 1,
        "first_order_error": by_first_order / base - 1,
        "standard_error": standard_errors / base,
    }


def _counts_runs(model: Architecture) -> bool:
    """Whether the model's start weights are counts of runs, rather than probabilities or a single name."""
    return bool(model.flow.counted and model.flow.start.sum() > 1)


def _model_notices(model: Architecture, runs: Runs) -> list[str]:
    """Raise an error if the model cannot be compared with these runs, and otherwise return its notices."""
    notices = review(model)
    if not model.chain.has_end:
        raise InputError("the model has no END, so it says nothing of single runs. Give a row a step to END.")
    if not set(model.modules) & set(runs.modules):
        raise InputError(
            f"the runs name {listing(runs.modules, 3)}, but the model names {listing(model.modules, 3)}. "
            f"Read the runs with the {argument('by')} and {argument('rename')} that the model was learned with."
        )
    if _counts_runs(model) and model.flow.start.sum() == len(runs):
        notices.append(
            f"The model counts {len(runs):,} runs, as many as these. If it was learned from them, "
            f"the agreement is flattering: use other runs, or {argument('holdout', 0.3)}."
        )
    if model.variables:
        notices.append("A model with variables has no reduction to first order, so both columns are its own.")
    if not is_constant(model):
        notices.append("Laws that vary in time count at their mean intensity.")
    return notices


def _name_notices(model: Architecture, runs: Runs) -> list[str]:
    notices = []
    if unknown := sorted(set(runs.modules) - set(model.modules)):
        notices.append(
            f"The runs visit {listing(unknown)}, which the model lacks: it predicts no visits there."
        )
    if len(runs.modules) > MAX_WHAT_IFS:
        notices.append(f"What-ifs were replayed only for the {MAX_WHAT_IFS} most visited modules.")
    return notices
