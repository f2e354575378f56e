"""Order selection against direct counting over tuples, and on runs simulated from known orders."""

import math
import random
from collections import Counter, defaultdict

import pytest

from archrel import InputError, select_order
from tests.random_traces import runs_of_order


def counts_at(runs, order):
    rows = defaultdict(Counter)
    for run in runs:
        names = ["START", *run, "END"]
        for position in range(1, len(names)):
            rows[tuple(names[max(position - order, 0) : position])][names[position]] += 1
    return rows


def likelihood(row):
    return sum(count * math.log(count / row.total()) for count in row.values())


@pytest.mark.parametrize("seed", range(3))
def test_scores_match_direct_counting(seed):
    runs = runs_of_order(2, 150, seed) + [["a", "z", "a"]] * 3
    result, first = select_order(runs, max_order=7), counts_at(runs, 1)
    size = sum(len(run) + 1 for run in runs)
    assert (result.runs, result.transitions) == (153, size)
    for score in result.orders:
        rows = counts_at(runs, score.order)
        deviance, free = (
            -2 * sum(map(likelihood, rows.values())),
            sum(len(first[key[-1:]]) - 1 for key in rows),
        )
        assert (-2 * score.log_likelihood, score.parameters) == (pytest.approx(deviance), free)
        penalties = (2, math.log(size), 2 * math.log(math.log(size)))
        assert [score.aic, score.bic, score.hq] == pytest.approx([deviance + p * free for p in penalties])


@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_variable_order_is_the_best_subtree_by_plain_recursion(criterion):
    runs, deepest = runs_of_order(3, 300, seed=1), 9
    levels = {order: counts_at(runs, order) for order in range(1, deepest + 1)}
    penalty = 2 if criterion == "aic" else math.log(sum(len(run) + 1 for run in runs))
    children = defaultdict(list)
    for order, rows in levels.items():
        for key in (key for key in rows if len(key) == order):
            children[key[1:]].append(key)

    def best(key):
        own = -2 * likelihood(levels[len(key)][key]) + penalty * (len(levels[1][key[-1:]]) - 1)
        return min(own, sum(map(best, children[key]))) if children[key] else own

    result = select_order(runs, criterion=criterion, max_order=deepest)
    assert result.variable.by(criterion) == pytest.approx(sum(map(best, children[()])))
    assert result.variable.by(criterion) <= min(score.by(criterion) for score in result.orders)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_known_orders_are_recovered(order):
    result = select_order(runs_of_order(order, 3000, seed=order))
    assert (result.best, result.variable.order, result.notices) == (order, order, ())


def test_a_far_better_order_is_found_past_worse_ones():
    rng = random.Random(0)
    runs = [[side, *(rng.choice("xy") for _ in range(2)), *"pqrstu", side.upper()] for side in "ab" * 300]
    result = select_order(runs)
    assert result.orders[2].bic > result.orders[1].bic
    assert result.best == 9


def test_runs_may_be_any_iterables_of_anything_with_a_name():
    assert (
        select_order(iter([(1, 2, 1), range(1, 3)])).orders == select_order([list("121"), list("12")]).orders
    )


def test_a_tie_goes_to_the_lower_order():
    assert select_order([["a", "b", "c"]] * 50).best == 1


def test_doubts_are_notices():
    assert "highest tried, 2" in select_order(runs_of_order(2, 2000, seed=3), max_order=2).notices[0]
    assert "too few" in select_order(runs_of_order(3, 4, seed=3)).notices[0]


@pytest.mark.parametrize(
    ("runs", "options", "words"),
    [
        ([], {}, "no runs"),
        ([["a"], []], {}, "run 2 is empty"),
        (["a b"], {}, "list of names"),
        ("traces/", {}, "read_runs"),
        ([["a", " "]], {}, "empty name"),
        ([["a"]], {"criterion": "bik"}, "Did you mean 'bic'"),
        ([["a"]], {"max_order": 0}, "from 1 to"),
        ([["a"]], {"max_order": 2.5}, "whole number"),
    ],
)
def test_bad_arguments(runs, options, words):
    with pytest.raises(InputError, match=words):
        select_order(runs, **options)
