"""With laws that vary in time, the headline of `analyze` agrees with `simulate`, or its notice covers the gap.

`python tests/solve/test_simulation_headline.py MODELS RUNS` lists the gaps of many more models.
"""

import random
import re
import sys

import pytest

import archrel

LAWS = {
    "falling": lambda scale, time: f"{scale / time} * exp(-t / {time})",
    "s-shaped at age 0": lambda scale, time: f"{scale / time**2} * t * exp(-t / {3 * time})",
    "rising": lambda scale, time: f"{scale / time**3} * t^2",
    "infinite at 0": lambda scale, time: f"{scale / time**0.4} * t^-0.6",
}
SHAPES = ["loop", "rare loop", "several states", "callee", "retried callee", "fallback", "operations"]


def varying_model(seed):
    """The module `a` has a law that varies, and so at times has `b`."""
    rng, shape = random.Random(seed), SHAPES[seed % len(SHAPES)]

    def module(varies):
        time, scale = rng.choice([0.5, 1, 4]), rng.choice([0.003, 0.02, 0.1])
        formula = LAWS[rng.choice(sorted(LAWS))](scale, time * rng.choice([1, 5]))
        return {"time": time, "failure": {"intensity": formula} if varies else {"probability": scale / 10}}

    modules = {"front": module(False), "a": module(True), "b": module(rng.random() < 0.4)}
    again, document = rng.choice([0.3, 0.6, 0.9]), {"modules": modules, "start": "front"}
    rows = {"front": {"a": 0.7, "b": 0.3}, "a": {"a": again, "b": 1 - again}, "b": {"front": 0.2, "END": 0.8}}
    if shape == "rare loop":
        rows = {"front": {"a": 0.02, "b": 0.98}, "a": {"a": 0.95, "END": 0.05}, "b": "END"}
    elif shape == "several states":
        rows |= {"a -> a": {"a": 0.95, "END": 0.05}, "a": {"a": 0.1, "b": 0.9}}
        document["times"] = {"front -> a": rng.choice([0.1, 8])}
    elif shape == "operations":
        modules["a"]["operations"] = {"x": {}, "y": {}, "z": {}}
        rows = {"front": "a:x", "a:x": "a:y", "a:y": {"a:z": again, "b": 1 - again}, "a:z": "b", "b": "END"}
    elif shape != "loop":
        step = {"call": "a", "count": rng.choice([3, {1: 9, 20: 1}]), "probability": rng.choice([0.1, 1])}
        if shape == "retried callee":
            modules["a"]["calls"], modules["c"] = ["c"], {"time": 1, "reliability": 0.9}
            step["attempts"] = 3
        elif shape == "fallback":
            step |= {"call": "c", "fallback": "a"}
            modules["c"] = {"time": 1, "reliability": 0.5}
        modules["front"]["calls"], rows = [step, "b"], {"front": {"front": again / 2, "END": 1 - again / 2}}
    return archrel.from_dict(document | {"transitions": rows})


def gap_and_allowance(seed, runs):
    """How far the headline lies outside the simulation's 99.99% interval, and how far it says that it may."""
    model = varying_model(seed)
    solved, (low, high) = archrel.analyze(model), archrel.simulate(model, runs=runs, interval=0.9999).interval
    assert solved.discrete.method == "approximate"
    stated = re.search(r"may be off by up to (\S+?)[ ;]", " ".join(solved.notices))
    allowance = float(stated[1]) if stated else 0.01 * solved.discrete.unreliability
    return max(low - solved.discrete.reliability, solved.discrete.reliability - high, 0.0), allowance


@pytest.mark.parametrize("seed", range(21))
def test_the_headline_agrees_or_its_notice_covers_the_gap(seed):
    gap, allowance = gap_and_allowance(seed, 20_000)
    assert gap <= allowance


if __name__ == "__main__":
    for number in range(int(sys.argv[1])):
        found, allowed = gap_and_allowance(number, sys.argv[2])
        if found:
            verdict = "covered" if found <= allowed else "NOT COVERED"
            sys.stdout.write(
                f"{number} {SHAPES[number % len(SHAPES)]}: {found:.2g} of {allowed:.2g}, {verdict}\n"
            )
