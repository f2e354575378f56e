"""Intervals against exact binomial and beta quantiles, brute force, and their coverage of a known truth."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import beta, binomtest

import archrel
from archrel.analysis.interval import quantiles
from archrel.analysis.interval.draws import CurvePool, LimitDistribution
from archrel.analysis.interval.evidence import ModelEvidence
from archrel.analysis.interval.slopes import slopes
from archrel.solve.solver import Solver
from tests import coverage_study
from tests.random_models import random_model


def seen(failures, visits):
    return {"time": 1, "failure": {"failures": failures, "visits": visits}}


def series(*modules, **more):
    names = [f"m{i}" for i in range(len(modules))]
    rows = dict(zip(names, [*names[1:], "END"], strict=True))
    document = {"modules": dict(zip(names, modules, strict=True)), "start": "m0", "transitions": rows}
    return archrel.from_dict(document | more)


def branching(row, **modules):
    rows = {"front": row, **dict.fromkeys(modules, "END")}
    return archrel.from_dict(
        {"modules": {"front": {}, **modules}, "start": "front", "transition_counts": rows}
    )


def interval(model, **arguments):
    return archrel.analyze(model, interval=0.9, **arguments).interval


def exact_binomial(failures, visits):
    return np.array(binomtest(failures, visits).proportion_ci(0.9))


def counted(document, size):
    """The model with about `size` counts in each row."""

    def counts(row):
        shares = {row: 1} if isinstance(row, str) else row
        return {target: 1 + int(Fraction(share) * size) for target, share in shares.items()}

    document["start"] = counts(document["start"])
    document["transition_counts"] = {key: counts(row) for key, row in document.pop("transitions").items()}
    document["interfaces"] = {pair: {"failures": 1, "visits": 5 * size} for pair in document["interfaces"]}
    return archrel.from_dict(document)


def counted_model(seed, size):
    document, rng = random_model(seed), np.random.default_rng(seed)
    for name in ("m0", "m1", "m2"):
        document["modules"][name]["failure"] = {"failures": int(rng.integers(1, 4)), "visits": 6 * size}
    return counted(document, size)


def differences(evidence, step=1e-6):
    """Finite differences of the unreliability by part and counted transition, scaled to a largest of 1."""
    at = evidence.estimate

    def unreliability(**values):
        return Solver(evidence.model_with(replace(at, **values))).outcome.unreliability

    totals = np.bincount(evidence.row_of, at.counts)[evidence.row_of]
    moved = step * np.diag(at.failures + at.successes)
    found = np.array(
        [unreliability(failures=at.failures + more, successes=at.successes - more) for more in moved]
        + [unreliability(counts=at.counts + more) for more in step * np.diag(totals)]
    )
    found -= unreliability()
    return found / np.abs(found).max()


@pytest.mark.parametrize(("failures", "visits"), [(0, 50), (3, 1000), (40, 100), (5, 5), (7, 10**15)])
def test_one_module_gets_the_exact_binomial_interval(failures, visits):
    found = interval(series(seen(failures, visits))).discrete
    low = beta.ppf(0.05, failures, visits - failures + 1) if failures else 0
    high = beta.ppf(0.95, failures + 1, visits - failures) if failures < visits else 1
    assert found.unreliability == pytest.approx((low, high), rel=0.04, abs=0)
    assert np.add(found.reliability, found.unreliability[::-1]) == pytest.approx(1)


def test_an_interface_carries_its_evidence():
    found = interval(series({}, {}, interfaces={"m0 -> m1": {"failures": 4, "visits": 200}}))
    assert found.discrete.unreliability == pytest.approx(exact_binomial(4, 200), rel=0.04)
    assert (found.inputs[0].name, found.inputs[0].kind) == ("m0 -> m1", "interface")


def test_modules_never_seen_to_fail_do_not_pile_up():
    """Together they are 1,000 runs without a failure."""
    found = interval(series(*[seen(0, 1000)] * 200)).discrete
    assert found.unreliability == pytest.approx(exact_binomial(0, 1000), rel=0.01)


def test_the_input_that_matters_most_is_the_least_known_and_not_the_weakest():
    found = interval(series(seen(1000, 100_000), seen(0, 100), seen(0, 10_000)))
    assert [one.name for one in found.inputs] == ["m1", "m0", "m2"]
    assert found.inputs[0].reliability == pytest.approx(0.99 * (1 - exact_binomial(0, 100)[::-1]), rel=1e-3)


@pytest.mark.parametrize("taken", [0, 2, 30])
def test_a_branch_to_certain_failure_is_a_binomial_too(taken):
    found = interval(branching({"bad": taken, "END": 100 - taken}, bad={"reliability": 0}))
    assert found.discrete.unreliability == pytest.approx(exact_binomial(taken, 100), rel=0.08)
    assert (found.inputs[0].name, found.inputs[0].kind) == ("front", "transitions")


def test_start_counts_are_evidence_and_start_shares_are_not():
    def analysed(start):
        modules = {"good": seen(0, 10**5), "bad": {"reliability": 0}}
        rows = dict.fromkeys(modules, "END")
        model = archrel.from_dict({"modules": modules, "start": start, "transition_counts": rows})
        return archrel.analyze(model, interval=0.9)

    counts, shares = analysed({"bad": 10, "good": 40}), analysed({"bad": 0.2, "good": 0.8})
    assert counts.interval.discrete.unreliability == pytest.approx(exact_binomial(10, 50), rel=0.04)
    assert shares.interval.discrete.unreliability == pytest.approx((0.2, 0.2), rel=1e-3)
    assert any("'START' as exact" in notice for notice in shares.notices)


def test_an_unseen_step_into_an_incomplete_flow_is_noted():
    modules = {"front": seen(1, 100), "lost": {}}
    rows = {"front": {"lost": 0, "END": 100}}
    result = archrel.analyze(
        archrel.from_dict({"modules": modules, "start": "front", "transition_counts": rows}), interval=0.9
    )
    assert result.interval.discrete.unreliability[1] == pytest.approx(exact_binomial(1, 100)[1], rel=0.04)
    assert any("count of 0 as impossible" in notice for notice in result.notices)


@pytest.mark.parametrize("ending", ["END", "m0"])
def test_in_service_the_interval_is_that_of_the_rate(ending):
    """One module with visits of 1 ms fails at the rate p per ms."""
    module = {"time": "1 ms", "failure": {"failures": 8, "visits": 10**12}}
    found = interval(series(module, transitions={"m0": ending}), at=["1 y", "0 s", "1 h"]).continuous
    expected = -np.expm1(-np.outer([365 * 24 * 3.6e6, 0, 3.6e6], exact_binomial(8, 10**12)))
    assert found.unreliability == pytest.approx(expected, rel=0.04)


def test_each_time_gets_its_own_added_failure():
    """Early on only the first module can have failed; in the end the second, less known, is the risk."""
    first, second = seen(0, 1000), seen(0, 10)
    found = interval(series(first, second, on_end="stop"), at=[1e-4, 1000]).continuous
    expected = [1e-4 * exact_binomial(0, 1000)[1], exact_binomial(0, 10)[1]]
    assert found.unreliability[:, 1] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("frozen", [True, False])
def test_growth_data_gives_the_quantiles_of_its_posterior(models, frozen):
    law = {"data": str(models / "ntds.csv"), "model": "goel-okumoto", "frozen": frozen}
    model = series({"time": 20, "failure": law}, time_unit="d")
    found, law = interval(model, at=20), model.laws[0]
    hazards = law.evidence.draw_cumulative(50_000, np.random.default_rng(5), law.age, frozen, 20)
    expected = -np.expm1(-np.quantile(hazards, [0.05, 0.95]))
    assert found.discrete.unreliability == pytest.approx(expected, rel=0.06)
    assert found.continuous.unreliability[0] == pytest.approx(expected, rel=0.06)
    assert found.inputs[0].kind == "growth"
    assert "fitted" in found.prior


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (series({"reliability": 0.9}), "holds no evidence"),
        (branching({"a": 3, "END": 5}, a={}), "none of the model's evidence bears"),
    ],
)
def test_no_evidence_gives_no_interval(model, reason):
    result = archrel.analyze(model, interval=0.9)
    assert result.to_dict()["interval"] is None
    assert reason in result.notices[-1]
    assert "Interval: none" in str(result)


def test_figures_without_evidence_are_named():
    result = archrel.analyze(series(seen(1, 10), {"reliability": 0.9}), interval=0.9)
    assert "as exact, for lack of evidence: the laws of 'm1'" in result.notices[-1]


def test_a_what_if_replaces_the_evidence():
    assert interval(series(seen(1, 10)), fail={"m0": 0.5}) is None


@pytest.mark.parametrize("level", [0, 0.1, 1, 90, "wide", math.nan])
def test_bad_levels_are_refused(level):
    with pytest.raises(archrel.InputError, match="'interval'"):
        archrel.analyze(series(seen(1, 10)), interval=level)


@pytest.mark.parametrize("seed", range(3))
def test_the_estimates_give_back_the_model(seed):
    model = counted_model(seed, 20)
    evidence = ModelEvidence(model)
    rebuilt = evidence.model_with(evidence.estimate)
    assert Solver(rebuilt).outcome.unreliability == pytest.approx(
        Solver(model).outcome.unreliability, rel=1e-12
    )


def test_slopes_are_in_proportion_to_finite_differences():
    evidence = ModelEvidence(counted_model(4, 20))
    found = slopes(evidence, evidence.estimate, None)
    assert np.append(found.parts, found.transitions) == pytest.approx(differences(evidence), abs=1e-5)


@pytest.mark.parametrize("pessimistic", [True, False])
def test_a_few_solutions_find_the_quantile_of_all_draws(pessimistic):
    """The counts are tiny, so the first-order ranking is poor. Here every draw is solved in closed form."""
    evidence = ModelEvidence(branching({"bad": 2, "END": 50}, bad=seen(2, 10)))
    pool = CurvePool(evidence, 1, 0)
    limit = LimitDistribution.of(evidence, pool, pool.mean_intensities(None), None, pessimistic)
    quantile = quantiles.LimitQuantile(limit, None, 0.05, 0)
    (odds,) = quantiles.find_quantiles([quantile], None)
    size, count = quantile.layout
    unreliabilities = [
        block.counts[:, 0]
        / block.counts.sum(axis=1)
        * (block.failures / (block.failures + block.successes))[:, 0]
        for block in (limit.draw(0, number, size, count) for number in range(count))
    ]
    above = (np.concatenate(unreliabilities) > 1 / (1 + np.exp(-odds))).mean()
    assert above == pytest.approx(0.05 if pessimistic else 0.95, abs=0.007)


@pytest.mark.parametrize("case", ["often-failing", "few-failing", "rarely-visited", "retry-loop"])
def test_coverage(case):
    """At a true coverage of 90%, 5 misses in 20 have a chance of 4%."""
    assert sum(coverage_study.misses(case, 20)) < 5 / 20


def test_the_coverage_study_catches_a_prior_on_each_module():
    assert sum(coverage_study.misses("few-failing", 10, coverage_study.jeffreys)) == 1
