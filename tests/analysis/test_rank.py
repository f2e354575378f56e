"""Importances against finite differences, exact fractions over whole histories, and closed forms."""

import copy
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import archrel
from archrel.solve.importance import chain_gains
from tests.random_models import brute_force, random_model

STEP = Fraction(1, 10**30)


def with_probability(document, kind, name, probability):
    changed = copy.deepcopy(document)
    if kind == "modules":
        changed["modules"][name]["failure"] = {"probability": probability}
    else:
        changed["interfaces"][name] = probability
    return changed


def parts(document):
    for name, module in document["modules"].items():
        yield "modules", name, Fraction(str(module["failure"]["probability"]))
    for name, probability in document["interfaces"].items():
        yield "interfaces", name, Fraction(str(probability))


def shifted(document, transition, step):
    """The model in which one entry is larger by `step`, and the rest of its row smaller in proportion."""
    changed = copy.deepcopy(document)
    key, _, target = transition.rpartition(" -> ")
    row = changed["start"] if key == "START" else changed["transitions"][key]
    p = Fraction(row[target])
    for other in row:
        row[other] = str(p + step if other == target else Fraction(row[other]) * (1 - p - step) / (1 - p))
    return changed


def reliability(document):
    return archrel.analyze(archrel.from_dict(document)).discrete.reliability


@pytest.mark.parametrize(("seed", "scale"), [(0, 1), (1, 1), (2, 19), (3, Fraction(1, 10**16))])
def test_importances_match_differences_of_exact_fractions(seed, scale):
    document = random_model(seed, modules=3, order=2, rates=False)
    for kind, name, probability in list(parts(document)):
        document = with_probability(document, kind, name, str(probability * scale))
    result, base = archrel.rank(archrel.from_dict(document)), brute_force(document)["reliability"]

    def change(changed):
        return brute_force(changed)["reliability"] - base

    for kind, name, probability in parts(document):
        found = getattr(result, kind)[name]
        slope = change(with_probability(document, kind, name, str(probability - STEP))) / STEP
        assert found.birnbaum == pytest.approx(float(slope), rel=1e-10, abs=0)
        gain = change(with_probability(document, kind, name, 0))
        assert found.gain_if_perfect == pytest.approx(float(gain), rel=1e-10, abs=0)
    assert len(result.transitions) > 6
    for name, found in result.transitions.items():
        slope = change(shifted(document, name, STEP)) / STEP
        assert found.sensitivity == pytest.approx(float(slope), rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(3))
def test_gains_with_rates_and_times_by_history_match_the_what_if(seed):
    model = archrel.from_dict(random_model(seed, order=4))
    result, run = archrel.rank(model), archrel.analyze(model).discrete
    for name, found in result.modules.items():
        perfect = archrel.analyze(model, fail={name: 0}).discrete
        assert found.gain_if_perfect == pytest.approx(run.unreliability - perfect.unreliability, abs=1e-14)
        assert found.failure_share == pytest.approx(run.modules[name].failure_share)


def test_one_inverse_gives_what_a_solve_for_each_part_gives(monkeypatch):
    document = random_model(5, modules=30)
    document["interfaces"] = {
        f"m{a} -> {b}": 0.2 for a in range(30) for b in document["transitions"][f"m{a}"] if b != "END"
    }
    model = archrel.from_dict(document)
    batch_size = archrel.rank(model)
    monkeypatch.setattr(chain_gains, "DENSE_STATES", 0)
    singly = archrel.rank(model)
    for kind in ("modules", "interfaces"):
        first, second = (getattr(r, kind).columns["gain_if_perfect"] for r in (batch_size, singly))
        assert np.count_nonzero(first) > 20
        np.testing.assert_allclose(first, second, rtol=1e-11)


def test_a_loop_that_is_left_mostly_by_failing_keeps_its_gain_exact():
    """A row of 30 modules that each repeat: one passes with r e / (1 - r (1 - e)), and with 1 if perfect."""
    leaving, r = 2.0**-45, 0.5
    matrix = sparse.diags_array(
        [np.r_[1 - leaving, np.zeros(29)], np.r_[leaving, np.ones(28)]], offsets=[0, 1]
    )
    result = archrel.rank(archrel.from_matrix(matrix, reliability=[r] + [0.99] * 29))
    passing = r * leaving / (1 - r * (1 - leaving))
    assert result.modules["0"].gain_if_perfect == pytest.approx((1 - passing) * 0.99**29, rel=1e-12)
    assert result.modules["7"].gain_if_perfect == pytest.approx(passing * 0.99**28 * 0.01, rel=1e-12, abs=0)


def test_a_large_chain_says_which_gains_are_bounds(monkeypatch):
    rng = np.random.default_rng(0)
    matrix = rng.random((40, 40))
    model = archrel.from_matrix(0.9 * matrix / matrix.sum(1)[:, None], probability=rng.random(40) / 100)
    truth = archrel.rank(model)
    assert not any("first-order" in notice for notice in truth.notices)
    monkeypatch.setattr(chain_gains, "DENSE_STATES", 10)
    monkeypatch.setattr(chain_gains, "MOST_SOLVES", 5)
    result = archrel.rank(model)
    (notice,) = (notice for notice in result.notices if "first-order" in notice)
    shortfall = 1 - result.modules.columns["gain_if_perfect"] / truth.modules.columns["gain_if_perfect"]
    assert "exact for the 5 parts" in notice
    assert np.count_nonzero(np.abs(shortfall) < 1e-12) == 5
    assert abs(shortfall[truth.modules.columns["gain_if_perfect"].argmax()]) < 1e-12
    assert -1e-12 < shortfall.min() < shortfall.max() < float(notice.split("at most ")[1].split("%")[0]) / 100


def test_a_module_that_always_fails():
    model = archrel.from_matrix([[0, 1], [0, 0]], reliability=[0, 0.9], names="ab")
    result = archrel.rank(model).to_dict()
    assert result["modules"]["a"] == {"birnbaum": 0.9, "gain_if_perfect": 0.9, "failure_share": 1}
    assert result["modules"]["b"] == {"birnbaum": 0, "gain_if_perfect": 0, "failure_share": 0}


def test_a_varying_law_leaves_the_other_laws_exact():
    document = random_model(1, rates=False)
    document["modules"]["m0"]["failure"] = {"model": "goel-okumoto", "alpha": 0.3, "beta": 0.4}
    result = archrel.rank(archrel.from_dict(document))
    assert (result.method, result.reliability) == ("approximate", pytest.approx(reliability(document)))
    probability = document["modules"]["m1"]["failure"]["probability"]
    low, high = (
        reliability(with_probability(document, "modules", "m1", probability + d)) for d in (1e-5, -1e-5)
    )
    assert result.modules["m1"].birnbaum == pytest.approx((high - low) / 2e-5, rel=1e-7)
    for name in ("m0", "m1"):
        perfect = reliability(with_probability(document, "modules", name, 0))
        assert result.modules[name].gain_if_perfect == pytest.approx(perfect - result.reliability)


@pytest.mark.parametrize("last", ["a", "END"])
@pytest.mark.parametrize("at", [None, 100])
def test_an_s_shaped_law_at_age_0_has_its_share(last, at):
    modules = {
        "a": {"time": "2 ms", "failure": {"rate": 1e-3}},
        "b": {"time": "6 ms", "failure": {"model": "s-shaped", "alpha": 30, "beta": 0.01}},
    }
    model = archrel.from_dict(
        {"time_unit": "h", "modules": modules, "start": "a", "transitions": {"a": "b", "b": last}}
    )
    result, time = archrel.rank(model, at=at), at or archrel.analyze(model, at=1).continuous.mttf
    mean = 30 * (1 - (1 + 0.01 * time) * math.exp(-0.01 * time)) / time
    assert result.mean_over == pytest.approx(time)
    assert result.modules["b"].failure_share == pytest.approx(3 * mean / (3 * mean + 1e-3))
    assert any(("(the MTTF" if at is None else "first 100 h.") in notice for notice in result.notices)


VARIABLES = {
    "variables": {
        "cart": {"classes": ["empty", "some", "huge"], "initial": "empty"},
        "user": {"classes": ["guest", "member"], "initial": {"guest": 0.7, "member": 0.3}},
    },
    "modules": {
        "browse": {"reliability": 0.9, "when": [{"if": {"cart": "empty"}, "next": {"add": 0.6, "END": 0.4}}]},
        "add": {"reliability": 0.95, "sets": {"cart": {"some": 0.8, "huge": 0.2}}},
        "pay": {"reliability": 0.99, "when": [{"if": {"cart": "huge", "user": "guest"}, "reliability": 0.6}]},
    },
    "interfaces": {"add -> pay": 0.1},
    "start": {"browse": 0.75, "add": 0.25},
    "transitions": {
        "browse": {"add": 0.4, "pay": 0.4, "END": 0.2},
        "add": {"browse": 0.7, "pay": 0.3},
        "pay": {"pay": 0.1, "END": 0.9},
    },
}


@pytest.mark.parametrize("with_calls", [False, True])
def test_a_model_with_variables_matches_finite_differences(with_calls):
    document, case = copy.deepcopy(VARIABLES), "pay [cart=huge, user=guest]"
    if with_calls:
        document["modules"]["db"] = {"reliability": 0.9, "availability": 0.8}
        document["modules"]["add"]["calls"] = [{"call": "db", "attempts": 2}]
    model = archrel.from_dict(document)
    result = archrel.rank(model)

    def failing(**fail):
        return archrel.analyze(model, fail=fail).discrete.reliability

    assert list(result.modules) == list(document["modules"])
    for name, found in (("pay", result.modules["pay"]), (case, result.operations[case])):
        assert found.gain_if_perfect == pytest.approx(failing(**{name: 0}) - result.reliability)
    low, high = (failing(pay=0.01 + step, **{case: 0.4 + step}) for step in (1e-5, -1e-5))
    assert result.modules["pay"].birnbaum == pytest.approx((high - low) / 2e-5)
    assert len(result.transitions) == 11
    for name, found in result.transitions.items():
        ends = []
        for step in (1e-5, -1e-5):
            changed, (key, _, target) = copy.deepcopy(document), name.rpartition(" -> ")
            rows = {
                "START": changed["start"],
                "browse [cart=empty]": changed["modules"]["browse"]["when"][0]["next"],
            }
            row = (rows | changed["transitions"])[key]
            p = row[target]
            row.update({other: q * (1 - p - step) / (1 - p) for other, q in row.items()} | {target: p + step})
            ends.append(reliability(changed))
        assert (found.probability, found.sensitivity) == pytest.approx((p, (ends[0] - ends[1]) / 2e-5))


def test_without_end_parts_are_ranked_by_intensity():
    """Occupancies are 1/4 and 3/4, so the intensity is 0.4/4 + 3 * 0.4/4."""
    model = archrel.from_matrix([[0, 1], [1, 0]], rate=0.4, time=[1, 3], names="ab")
    result = archrel.rank(model)
    assert (result.reliability, result.intensity) == (None, pytest.approx(0.4))
    assert result.to_dict()["modules"]["b"] == {
        "birnbaum": None,
        "gain_if_perfect": None,
        "failure_share": pytest.approx(0.75),
    }
    assert str(result).startswith("Fix first: b")
