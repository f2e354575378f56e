"""How often `analyze --interval 0.9` covers the true value.

Run it as `python tests/coverage_study.py REPEATS [CASE]...`.

Each case draws observations from a known system. It returns the model that holds them, the system's true
unreliability (in closed form unless the case says otherwise), and the time in service, or None for one run.
Where the modules are in series, an interval from a Jeffreys prior on each module is scored on the same
observations for comparison.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import archrel

LEVEL = 0.9


def observed(rng, chance, visits):
    return {"time": 1, "failure": {"failures": int(rng.binomial(visits, chance)), "visits": int(visits)}}


def series(chances, visits, rng):
    names = [f"m{i}" for i in range(len(chances))]
    modules = {name: observed(rng, p, n) for name, p, n in zip(names, chances, visits, strict=True)}
    document = {
        "modules": modules,
        "start": "m0",
        "transitions": dict(zip(names, [*names[1:], "END"], strict=True)),
    }
    return document, 1 - np.prod(1 - np.array(chances)), None


def rare_branch(rng):
    """One run in 100 goes to a module that fails one time in 5. Both are seen only a few times."""
    taken = int(rng.binomial(300, 0.01))
    document = {
        "modules": {"front": observed(rng, 1e-4, 20_000), "rare": observed(rng, 0.2, 10)},
        "start": "front",
        "transition_counts": {"front": {"rare": taken, "END": 300 - taken}, "rare": "END"},
    }
    return document, 1e-4 + (1 - 1e-4) * 0.01 * 0.2, None


def retry_loop(rng):
    """Only the flow is uncertain: a module that fails one time in 100 is repeated 9 times in 10."""
    again = int(rng.negative_binomial(10, 0.1))
    document = {
        "modules": {"work": {"reliability": 0.99}},
        "start": "work",
        "transition_counts": {"work": {"work": again, "END": 10}},
    }
    return document, 1 - 0.99 * 0.1 / (1 - 0.99 * 0.9), None


def many_branches(rng):
    """Each of 40 equally likely modules fails 3 times in 10, and was tried 10 times."""
    names = [f"m{i}" for i in range(40)]
    document = {
        "modules": {name: observed(rng, 0.3, 10) for name in names},
        "start": dict.fromkeys(names, 1 / 40),
        "transitions": dict.fromkeys(names, "END"),
    }
    return document, 0.3, None


def in_service(rng):
    """A module with visits of mean time 1 fails at the rate p, whatever follows it."""
    first = int(rng.binomial(200, 0.5))
    document = {
        "modules": {"a": observed(rng, 2e-3, 3000), "b": observed(rng, 2e-3, 800)},
        "start": "a",
        "transition_counts": {"a": {"b": first, "END": 200 - first}, "b": "END"},
    }
    return document, -np.expm1(-2e-3 * 100), 100


def learned(rng):
    """`learn` on 1,000 simulated runs of a second-order system. The solver gives the truth."""
    chances = {"web": 5e-4, "cache": 1e-4, "db": 2e-3, "pay": 1e-2}
    system = archrel.from_dict(
        {
            "modules": {name: {"failure": {"probability": p}} for name, p in chances.items()},
            "start": "web",
            "transitions": {
                "web": "cache",
                "cache -> web": {"cache": 0.4, "pay": 0.1, "END": 0.5},
                "cache": {"web": 0.7, "db": 0.3},
                "db -> cache": "web",
                "db": "cache",
                "pay": "END",
            },
        }
    )
    runs = archrel.simulate(system, runs=1000, seed=int(rng.integers(2**32)), keep_runs=True).kept
    return archrel.learn(runs), archrel.analyze(system).discrete.unreliability, None


def growth(frozen, rng):
    """Goel and Okumoto's process with 80 faults, watched until 86% of them are expected to show."""
    times = np.sort(rng.exponential(500, rng.poisson(80)))
    data = Path(FOLDER.name, "failures.csv")
    data.write_text("time\n" + "".join(f"{time:.17g}\n" for time in times[times < 1000]))
    law = {"data": str(data), "model": "goel-okumoto", "end": 1000, "frozen": frozen}
    time = 10 if frozen else 50
    document = {"modules": {"a": {"time": time, "failure": law}}, "start": "a", "transitions": {"a": "END"}}
    expected = 80 * np.exp(-2) * (time / 500 if frozen else -np.expm1(-time / 500))
    return document, -np.expm1(-expected), None


def guarded_calls(visits, rng):
    """A retry, a fallback and a handled call add similar risks. Each input is observed `visits` times."""
    first, again, cache, db, ads, unhandled = 0.1, 0.02, 0.03, 0.03, 0.04, 0.05
    steps = [
        {"call": "pay", "attempts": 2},
        {"call": "cache", "fallback": "db"},
        {"call": "ads", "handled": {"survived": int(rng.binomial(visits, 1 - unhandled)), "of": visits}},
    ]
    modules = {
        "web": {"calls": steps},
        "pay": observed(rng, first, visits) | {"failure_on_retry": observed(rng, again, visits)["failure"]},
        "cache": observed(rng, cache, visits) | {"availability": 0.98},
        "db": observed(rng, db, visits),
        "ads": observed(rng, ads, visits),
    }
    truth = 1 - (1 - first * again) * (1 - (1 - 0.98 * (1 - cache)) * db) * (1 - ads * unhandled)
    return {"modules": modules, "start": "web"}, truth, None


def redundant_pair(rng):
    """Either of two modules will do. Each is expected to show one failure, so often one shows none."""
    modules = {"web": {"calls": [{"any": ["a", "b"]}]}} | {name: observed(rng, 0.01, 100) for name in "ab"}
    return {"modules": modules, "start": "web"}, 1e-4, None


def variables(rng):
    """One run in 10 carries a value under which a module fails 20 times as often, and is visited more."""
    onward = int(rng.binomial(40, 0.75))
    document = {
        "variables": {"size": {"classes": ["small", "huge"], "initial": {"small": 0.9, "huge": 0.1}}},
        "modules": {
            "front": {"when": [{"if": {"size": "huge"}, "next": {"pay": onward, "END": 40 - onward}}]},
            "pay": observed(rng, 0.005, 1000)
            | {"when": [{"if": {"size": "huge"}, "failure": observed(rng, 0.1, 50)["failure"]}]},
        },
        "start": "front",
        "transition_counts": {"front": "pay", "pay": "END"},
    }
    return document, 0.9 * 0.005 + 0.1 * 0.75 * 0.1, None


FOLDER = tempfile.TemporaryDirectory()
CASES = {
    "one-module": partial(series, [5e-3], [1000]),
    "often-failing": partial(series, [0.02] * 5, [2000] * 5),
    "never-failing": partial(series, [2e-5] * 50, [1000] * 50),
    "few-failing": partial(series, [1e-4] * 50, [1000] * 50),
    "rarely-visited": partial(series, [0.1] + [1e-5] * 29, [25] + [10_000] * 29),
    "rarely-visited-good": partial(series, [0] + [1e-4] * 29, [25] + [10_000] * 29),
    "rare-branch": rare_branch,
    "retry-loop": retry_loop,
    "many-branches": many_branches,
    "in-service": in_service,
    "learned": learned,
    "growth-frozen": partial(growth, True),
    "growth-varying": partial(growth, False),
    "guarded-calls": partial(guarded_calls, 400),
    "guarded-calls-sparse": partial(guarded_calls, 30),
    "redundant-pair": redundant_pair,
    "variables": variables,
}


def archrel_interval(document, time, seed):
    model = archrel.from_dict(document) if isinstance(document, dict) else document
    found = archrel.analyze(model, at=time, interval=LEVEL, seed=seed).interval
    return found.discrete.unreliability if time is None else found.continuous.unreliability[0]


def jeffreys(document, time, seed):
    laws = [module["failure"] for module in document["modules"].values()]
    failures, visits = (np.array([law[key] for law in laws]) for key in ("failures", "visits"))
    chances = np.random.default_rng(seed).beta(failures + 0.5, visits - failures + 0.5, (2000, len(laws)))
    return np.quantile(1 - np.prod(1 - chances, axis=1), [(1 - LEVEL) / 2, (1 + LEVEL) / 2])


def misses(case, repeats, method=archrel_interval):
    """Return the shares of the intervals that lie wholly above the true reliability, and wholly below it."""
    rng, too_high, too_low = np.random.default_rng(1), 0, 0
    for seed in range(repeats):
        document, truth, time = CASES[case](rng)
        least, most = method(document, time, seed)
        too_high, too_low = too_high + (most < truth), too_low + (least > truth)
    return too_high / repeats, too_low / repeats


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        too_high, too_low = misses(name, int(sys.argv[1]))
        line = f"{name:20} covered {1 - too_high - too_low:6.1%}, too hopeful {too_high:5.1%}"
        if getattr(CASES[name], "func", None) is series:
            line += f"; Jeffreys covered {1 - sum(misses(name, int(sys.argv[1]), jeffreys)):6.1%}"
        sys.stdout.write(line + "\n")
