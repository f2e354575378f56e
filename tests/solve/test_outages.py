"""Outages beyond plain enumeration: factoring, the likely states, sampling and its bounds."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

import archrel
from archrel.solve.outages.likely import LikelyStates
from archrel.solve.outages.states import chernoff_bounds

ZONES = {"a": 0.999, "b": 0.99, "c": 0.9999}


def analyzed(modules, **keys):
    return archrel.analyze(archrel.from_dict({"modules": modules, "start": "web", **keys}))


def over_zones(reliability_given_zones_up):
    return sum(
        math.prod(chance if up else 1 - chance for chance, up in zip(ZONES.values(), ups, strict=True))
        * reliability_given_zones_up(sum(ups))
        for ups in itertools.product([True, False], repeat=3)
    )


def zoned(count, availability):
    services = {f"s{n}": {"availability": availability, "replicas": list(ZONES)} for n in range(count)}
    return services, {zone: {"availability": chance} for zone, chance in ZONES.items()}


@pytest.mark.parametrize("count", [1, 3])
def test_200_services_that_every_run_needs_are_exact(count):
    services, zones = zoned(200, 0.99)
    web = {"calls": [{"call": name, "count": count, "attempts": 2} for name in services]}
    run = analyzed(services | {"web": web}, resources=zones).discrete
    assert (run.method, run.bounds) == ("exact", None)
    assert run.unreliability == pytest.approx(over_zones(lambda up: 1 - (1 - 0.01**up) ** 200), rel=1e-9)


@pytest.mark.parametrize("availability", [0.99, 0.7])
def test_200_services_that_cover_for_each_other_are_estimated_within_their_bounds(availability):
    services, zones = zoned(200, availability)
    web = {"calls": [{"call": f"s{n}", "fallback": f"s{n + 1}", "count": 2} for n in range(0, 200, 2)]}
    result = analyzed(services | {"web": web}, resources=zones)
    truth = over_zones(lambda up: 1 - (1 - (1 - availability) ** (2 * up)) ** 100)
    assert result.discrete.method == "estimated"
    assert result.discrete.unreliability == pytest.approx(truth, rel=0.01 if availability > 0.9 else 0.05)
    assert result.discrete.bounds[0] <= 1 - truth <= result.discrete.bounds[1]
    assert any("sampled" in notice for notice in result.notices)


def test_many_shared_hosts_are_sampled_too():
    hosts = {f"h{n}": {"availability": 0.95} for n in range(40)}
    services = {f"s{n}{side}": {"replicas": [f"h{n}", f"h{n + 1}"]} for n in range(0, 40, 2) for side in "ab"}
    run = analyzed(services | {"web": {"calls": list(services)}}, resources=hosts).discrete
    assert run.bounds[0] <= (1 - 0.05**2) ** 20 <= run.bounds[1] < run.bounds[0] + 0.01


def test_an_outage_in_a_loop_of_transitions_is_drawn_once():
    modules = {"web": {"reliability": 0.99}, "db": {"availability": 0.9, "replicas": 2}}
    run = analyzed(modules, transitions={"web": {"db": 0.5, "END": 0.5}, "db": "web"}).discrete
    assert run.reliability == pytest.approx(0.99 * (0.495 / (1 - 0.495)) + 0.01 * 0.495, rel=1e-12)


def test_a_long_chain_of_transitions_with_outages():
    names = ["web", *(f"m{n}" for n in range(80))]
    modules = {name: {"reliability": 0.999} for name in names}
    for name in names[:3]:
        modules[name]["availability"] = 0.9
    transitions = dict(itertools.pairwise(names)) | {names[-1]: {"web": 0.5, "END": 0.5}}
    lap = 0.999**81
    assert analyzed(modules, transitions=transitions).discrete.reliability == pytest.approx(
        0.9**3 * lap / 2 / (1 - lap / 2), rel=1e-10
    )


def test_the_likely_states_and_the_sample_together_follow_the_product_law():
    down = np.array([[0.3, 0.9, 0.05, 0.0, 0.5], [0.2, 0.2, 1.0, 0.1, 0.01]])
    states = LikelyStates(1 - down, down, np.array([0.75, 0.25]), 9)
    listed = Counter(
        {(g, *row): p for g, row, p in zip(states.group, states.down, states.chance, strict=True)}
    )
    draws = 40_000
    drawn = Counter((g, *row) for g, row in zip(*states.sample(draws, np.random.default_rng(1)), strict=True))
    assert len(listed) <= 9 and not listed.keys() & drawn.keys()
    for group, weight in enumerate([0.75, 0.25]):
        for row in itertools.product([False, True], repeat=5):
            chance = weight * np.prod(np.where(row, down[group], 1 - down[group]))
            if (group, *row) in listed:
                assert listed[group, *row] == pytest.approx(chance, rel=1e-12)
            else:
                expected = draws * chance / states.rest
                assert abs(drawn[group, *row] - expected) <= 5 * math.sqrt(expected)


def test_bounds_without_a_failure_are_the_exact_binomial_ones():
    assert chernoff_bounds(0.0, 1000) == pytest.approx((0.0, 1 - 0.0005 ** (1 / 1000)))
