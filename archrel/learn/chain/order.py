"""Markov order selection: how much history the next step depends on, by AIC, BIC and Hannan-Quinn."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import ClassVar

from archrel.arguments import argument
from archrel.errors import bad_argument, quote, suggest
from archrel.learn.chain.contexts import TIE, ContextTree, VisitSequence
from archrel.results import Result
from archrel.traces.runs import RunsLike, as_runs
from archrel.work import progress

CRITERIA = ("bic", "aic", "hq")
# The highest order that is tried by default, and the highest that may be asked for.
DEFAULT_MAX_ORDER, MAX_ORDER = 32, 1000
# With fewer transitions than this for each parameter, a notice says that the data are too few. It is the
# usual least expected count for a chi-squared approximation.
_MIN_TRANSITIONS_PER_PARAMETER = 5
_CLEAR_LEAD = 2.0  # by convention, a smaller difference between two scores is no evidence for either


@dataclass(frozen=True)
class Score:
    """The fit of a chain of one order, and its score by each information criterion. Lower is better."""

    order: int
    log_likelihood: float
    parameters: int
    aic: float
    bic: float
    hq: float

    def by(self, criterion: str) -> float:
        return float(getattr(self, criterion))


@dataclass(frozen=True)
class VariableScore(Score):
    """The score of a variable-order chain. `order` is the length of its longest context."""

    contexts: int


@dataclass(frozen=True, eq=False)
class OrderSelection(Result):
    """The scores of Markov chains of each order, from `select_order`.

    Attributes
    ----------
    runs, transitions : int
        The size of the sample.
    criterion : str
        The information criterion that picked `best`.
    best : int
        The fixed order with the lowest score.
    orders : tuple
        For each order, its `log_likelihood`, `parameters`, `aic`, `bic` and `hq`.
    variable
        The same figures for the variable-order chain, with its number of `contexts`.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> archrel.select_order([["a", "b"], ["a", "c"]] * 20).orders[0].parameters
    1
    """

    view: ClassVar[str] = "order"

    runs: int
    transitions: int
    criterion: str
    best: int
    orders: tuple[Score, ...]
    variable: VariableScore
    notices: tuple[str, ...]


def select_order(
    runs: RunsLike, *, criterion: str = "bic", max_order: int = DEFAULT_MAX_ORDER
) -> OrderSelection:
    """Score Markov chains of each fixed order, and of variable order, on the same transitions.

    Parameters
    ----------
    runs : Runs, or list of lists of names
        From `read_runs`, or runs that all succeeded.
    criterion : {"bic", "aic", "hq"}
        The information criterion (Bayesian, Akaike or Hannan-Quinn). The lowest score wins.
    max_order : int
        The highest order to try.

    Returns
    -------
    OrderSelection

    Examples
    --------
    >>> import archrel
    >>> archrel.select_order(archrel.read_runs("models/shop-traces.jsonl.gz")).best
    2
    """
    criterion, max_order = read_criterion(criterion), read_order(max_order, "max_order")
    observed = as_runs(runs)
    tree = ContextTree(VisitSequence(observed))
    size = tree.sequence.transitions
    orders = score_orders(tree, max_order)
    grow_variable(tree, criterion, max_order)
    fit = tree.fit(tree.prune(penalty(criterion, size)))
    scores = _scores(fit.log_likelihood, fit.parameters, size)
    variable = VariableScore(fit.order, fit.log_likelihood, fit.parameters, *scores, fit.contexts)
    best = best_order(orders, criterion)
    notices = [*observed.notices, *doubts(orders, best, criterion, max_order, size)]
    if best < variable.order == max_order:
        notices.append(limit_notice("The variable order", max_order))
    return OrderSelection(len(observed), size, criterion, best, tuple(orders), variable, tuple(notices))


def read_criterion(criterion: str) -> str:
    word = str(criterion).strip().lower()
    if word not in CRITERIA:
        raise bad_argument("criterion", f"{quote(criterion)} is not known. {suggest(word, CRITERIA)}")
    return word


def read_order(order: object, name: str, others: str = "") -> int:
    """Check that the argument `name` is an order. `others` lists its other values, for the message."""
    text = str(order).strip()
    whole = isinstance(order, str | numbers.Integral) and text.isdecimal() and len(text) < 9
    if not whole or not 1 <= int(text) <= MAX_ORDER:
        raise bad_argument(
            name, f"{quote(order)} is not an order. Give {others}a whole number from 1 to {MAX_ORDER}."
        )
    return int(text)


def penalty(criterion: str, transitions: int) -> float:
    """Return what one parameter adds to the criterion's score."""
    # Below three transitions ln ln n is negative, and would reward parameters.
    log = math.log(transitions)
    return {"aic": 2.0, "bic": log, "hq": 2 * math.log(max(log, 1.0))}[criterion]


def _scores(likelihood: float, parameters: int, transitions: int) -> tuple[float, float, float]:
    aic, bic, hq = (penalty(name, transitions) * parameters - 2 * likelihood for name in ("aic", "bic", "hq"))
    return aic, bic, hq


def score_orders(tree: ContextTree, max_order: int) -> list[Score]:
    """Score the orders 1, 2, ... up to `max_order`, or until no higher one can win by any criterion."""
    size, orders = tree.sequence.transitions, []
    with progress("Scoring orders", max_order) as advance:
        for order in range(1, max_order + 1):
            if tree.can_grow:  # otherwise every higher order has the same fit as the last
                likelihood, parameters = tree.grow()
            orders.append(Score(order, likelihood, parameters, *_scores(likelihood, parameters, size)))
            advance(1)
            # A score can fall again after rising, but the number of parameters never falls. So once the
            # penalty alone exceeds the best score, no higher order can win.
            if all(penalty(c, size) * parameters > min(s.by(c) for s in orders) for c in CRITERIA):
                break
    return orders


def grow_variable(tree: ContextTree, criterion: str, max_order: int) -> None:
    """Grow the tree wherever a longer context might still improve the score."""
    with progress("Growing contexts", max_order - len(tree.levels)) as advance:
        while tree.can_grow and len(tree.levels) < max_order:
            tree.grow(penalty(criterion, tree.sequence.transitions))
            advance(1)


def best_order(orders: list[Score], criterion: str) -> int:
    """Return the lowest order whose score equals the best one, up to rounding."""
    least = min(score.by(criterion) for score in orders)
    return next(score.order for score in orders if score.by(criterion) <= least * (1 + TIE))


def limit_notice(what: str, max_order: int) -> str:
    return f"{what} is the highest tried, {max_order}, so a higher one may be better. Raise {argument('max_order')}."


def too_few_notices(transitions: int, parameters: int, where: str) -> list[str]:
    """Return a notice if there are too few transitions for this many parameters, and otherwise none."""
    if transitions >= max(_MIN_TRANSITIONS_PER_PARAMETER * parameters, 30):
        return []
    return [
        f"The data are too few to tell the order: the transitions number {transitions:,}, and the parameters "
        f"{where} {parameters:,}. More runs may show a longer memory."
    ]


def doubts(orders: list[Score], best: int, criterion: str, max_order: int, transitions: int) -> list[str]:
    """Return notices of why the best fixed order may not be the true one."""
    notices = [limit_notice("The best order", max_order)] if best == max_order else []
    chosen, rival = orders[best - 1], orders[min(best, len(orders) - 1)]
    few = too_few_notices(transitions, rival.parameters, f"at order {rival.order}")
    for other in () if few else orders:
        lead = other.by(criterion) - chosen.by(criterion)
        if other.parameters != chosen.parameters and lead < _CLEAR_LEAD:
            few = [
                f"The data are too few to tell order {best} from {other.order}: the scores differ by {lead:.2g}."
            ]
            break
    return notices + few
