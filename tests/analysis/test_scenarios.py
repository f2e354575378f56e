"""Variables in the simulator, and test scenarios, whose coverage is checked by replaying them on the document."""

import itertools
import random
from collections import Counter

import pytest

import archrel
from tests.call_models import random_calls
from tests.random_models import random_model
from tests.solve.test_simulation_calls import RUNS, assert_agrees, assert_plausible, calling

CLASSES = {"x": ["a", "b", "c"], "y": ["p", "q"], "z": ["u", "v"]}


def with_variables(seed):
    document, rng = random_model(seed, order=1 + seed % 3), random.Random(seed)

    def row(names):
        return (
            dict(zip(rng.sample(names, 2), (0.25, 0.75), strict=True))
            if rng.random() < 0.5
            else {rng.choice(names): 1}
        )

    def sets():
        return {name: row(CLASSES[name]) for name in rng.sample(sorted(CLASSES), rng.randint(0, 2))}

    def case():
        tested = rng.sample(sorted(CLASSES), rng.randint(1, 2))
        holds = {
            "reliability": rng.randint(5, 9) / 10,
            "sets": sets(),
            "next": {rng.choice(sorted(document["modules"])): 0.5, "END": 0.5},
        }
        condition = {name: rng.sample(CLASSES[name], len(CLASSES[name]) - 1) for name in tested}
        return {"if": condition, **dict(rng.sample(sorted(holds.items()), rng.randint(1, 3)))}

    for module in document["modules"].values():
        module |= {"sets": sets(), "uses": rng.sample(sorted(CLASSES), rng.randint(1, 2))}
        module["when"] = [case() for _ in range(rng.randint(1, 3))]
    document["modules"]["m0"]["uses"] = sorted(CLASSES)
    return document | {"variables": {name: {"classes": c, "initial": row(c)} for name, c in CLASSES.items()}}


class Replay:
    """The rules of a document with variables, read from its text. A state is (history, values)."""

    def __init__(self, document):
        self.document = document
        self.rows = {tuple(key.split(" -> ")): row for key, row in document["transitions"].items()}
        self.rows["START",] = document["start"]
        self.order = max(map(len, self.rows))

    def onward(self, history, values):
        row = next(self.rows[history[i:]] for i in range(len(history)) if history[i:] in self.rows)
        sets = {name: variable["initial"] for name, variable in self.document["variables"].items()}
        if history[-1] != "START":
            module, known = self.document["modules"][history[-1]], dict(zip(CLASSES, values, strict=True))
            cases = [c for c in module["when"] if all(known[name] in c["if"][name] for name in c["if"])]
            row = next((case["next"] for case in cases if "next" in case), row)
            sets = next(case["sets"] for case in [*cases, module] if "sets" in case)
        after = itertools.product(*(sets.get(name, [v]) for name, v in zip(CLASSES, values, strict=True)))
        return {((*history, name)[-self.order :], new) for new in after for name in row}

    def states(self, names, values):
        """Of a scenario, each of whose steps must be possible."""
        state, visited = (("START",), (None,) * 3), []
        for name, known in zip(names, values, strict=True):
            following = (*state[0], name)[-self.order :], tuple(known[variable] for variable in CLASSES)
            assert following in self.onward(*state)
            visited.append(state := following)
        assert any(history[-1] == "END" for history, _ in self.onward(*state))
        return visited

    def reachable(self):
        found = list(self.onward(("START",), (None,) * 3))
        for state in found:
            if state[0][-1] != "END":
                found += self.onward(*state).difference(found)
        return [state for state in found if state[0][-1] != "END"]

    def combinations(self, states, size):
        found = set()
        for history, values in states:
            module = self.document["modules"][history[-1]]
            read = {*module["uses"], *(name for case in module["when"] for name in case["if"])}
            known = [(name, value) for name, value in zip(CLASSES, values, strict=True) if name in read]
            found |= {(history[-1], group) for group in itertools.combinations(known, min(size, len(known)))}
        return found


@pytest.mark.parametrize("seed", range(6))
def test_simulated_variables_agree_with_the_solvers(seed):
    model = archrel.from_dict(with_variables(seed))
    assert_agrees(model, seed)
    found, solved = archrel.simulate(model, runs=RUNS, at=[1, 8]), archrel.analyze(model, at=[1, 8])
    assert_plausible(found.continuous.failures, solved.continuous.unreliability)


def test_a_variable_that_nothing_reads_changes_nothing():
    document = random_model(1)
    plain = archrel.simulate(archrel.from_dict(document), runs=2000).to_dict()["modules"]
    document["variables"] = {"x": {"classes": ["a", "b"], "initial": {"a": 0.5, "b": 0.5}}}
    document["modules"]["m0"]["sets"] = {"x": {"a": 0.1, "b": 0.9}}
    assert archrel.simulate(archrel.from_dict(document), runs=2000).to_dict()["modules"] == plain


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_replayed_scenarios_cover_all_that_can_be_reached(seed, pairs):
    document = with_variables(seed)
    replay, found = (
        Replay(document),
        archrel.draw_scenarios(archrel.from_dict(document), cover_variables=True, pairs=pairs),
    )
    each = [
        replay.combinations(replay.states(*run), 1 + pairs)
        for run in zip(found.scenarios, found.values, strict=True)
    ]
    reachable = replay.combinations(replay.reachable(), 1 + pairs)
    assert set().union(*each) == reachable
    times = Counter(itertools.chain(*each))
    assert all(min(map(times.get, own)) == 1 for own in each)  # no run is redundant
    every = itertools.product([(name,) for name in document["modules"]], itertools.product(*CLASSES.values()))
    for named, expected in [
        (found.covered, reachable),
        (found.unreachable, replay.combinations(every, 1 + pairs) - reachable),
    ]:
        assert {(one.module, tuple(one.values.items())) for one in named} == expected


@pytest.mark.parametrize("arguments", [{"count": 200}, {"cover": True}])
def test_other_scenarios_carry_their_values_too(arguments):
    document = with_variables(4)
    replay, found = Replay(document), archrel.draw_scenarios(archrel.from_dict(document), **arguments)
    visited = {
        state for run in zip(found.scenarios, found.values, strict=True) for state in replay.states(*run)
    }
    assert len(visited) > 10


def test_pairs_of_four_free_variables_take_far_fewer_runs_than_all_81_combinations():
    variables = {name: {"classes": list("abc"), "initial": dict.fromkeys("abc", "1/3")} for name in "wxyz"}
    document = {
        "variables": variables,
        "modules": {"m": {"uses": list("wxyz")}},
        "start": "m",
        "transitions": {"m": "END"},
    }
    model = archrel.from_dict(document)
    assert len(archrel.draw_scenarios(model, cover_variables=True).scenarios) == 3
    assert 9 <= len(archrel.draw_scenarios(model, pairs=True).scenarios) <= 11  # an orthogonal array has 9


def test_covering_variables_needs_some(models):
    with pytest.raises(archrel.InputError, match="'cover_variables': no module of the flow uses"):
        archrel.draw_scenarios(archrel.load(models / "cheung.yaml"), cover_variables=True)


def calls_made(result):
    """Each (caller, callee), read off the depths."""
    made = set()
    for names, depths in zip(result.scenarios, result.depths, strict=True):
        stack = ["START"]
        for name, depth in zip(names, depths, strict=True):
            made.add((stack[depth], name))
            stack[depth + 1 :] = [name]
    return made


@pytest.mark.parametrize("seed", range(10))
def test_scenarios_list_the_calls_and_the_cover_makes_every_one(seed):
    model = archrel.from_dict(random_calls(seed))
    drawn = archrel.draw_scenarios(model, 3000)
    visits = Counter(itertools.chain(*drawn.scenarios))
    for name, module in archrel.analyze(model).discrete.modules.items():
        assert visits[name] / 3000 == pytest.approx(module.visits, rel=0.1, abs=0.03)
    cover = archrel.draw_scenarios(model, cover=True)
    assert calls_made(cover) == calls_made(drawn)
    assert len(cover.scenarios) < 12


def test_the_cover_takes_each_option_ends_a_recursion_and_names_the_fallbacks():
    tree = {
        "calls": [
            {"one_of": [{"weight": 1, "calls": ["tree", {"one_of": ["a", "b"]}]}, {"weight": 9, "call": "c"}]}
        ]
    }
    model = calling(
        {"call": "tree", "fallback": "d"},
        {"call": "d", "count": {0: 1, 3: 1, 9: 1}},
        tree=tree,
        a={},
        b={},
        c={},
        d={},
    )
    found = archrel.draw_scenarios(model, cover=True)
    assert sorted(map(" ".join, found.scenarios)) == ["top tree tree c a d d d", "top tree tree c b"]
    assert "'top -> d'" in found.notices[-1]


def test_a_cover_of_too_many_calls_is_refused():
    with pytest.raises(archrel.InputError, match="covering set"):
        archrel.draw_scenarios(calling({"call": "a", "count": 10**9}, a={}), cover=True)
