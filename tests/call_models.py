"""Seeded random models with calls and outages, and their solution by brute force in exact fractions.

The brute force lists every outage state and every way that the choices can fall. Given those, the tries are
independent, and each figure is a product of plain probabilities. It shares no code with the solver.
"""

import contextlib
import functools
import itertools
import math
import random
from collections import Counter
from fractions import Fraction
from typing import NamedTuple


class TooLargeError(Exception):
    pass


def random_calls(seed, *, outages=False, handling=True):
    """A model as a dictionary, whose numbers are fractions written as text."""
    rng = random.Random(seed)
    names = [f"m{number}" for number in range(rng.randint(3, 5))]

    def chance(low=1, high=9):
        return f"{rng.randint(low, high)}/10"

    def step(callees, depth):
        kind = rng.choice(["call"] * 4 + ["calls", "any", "one_of"] * (depth < 1))
        if kind == "call":
            keys = {"call": rng.choice(callees)}
        else:
            keys = {kind: [step(callees, depth + 1) for _ in range(rng.randint(2, 2 + (kind == "any")))]}
        for option in keys.get("one_of", ()):
            option["weight"] = rng.randint(1, 3)
        if kind == "any":
            keys["need"] = rng.randint(1, len(keys["any"])) if handling else len(keys["any"])
        if handling and rng.random() < 0.4:
            keys["attempts"] = rng.randint(2, 3)
        if handling and rng.random() < 0.2 and depth < 2:
            keys["fallback"] = step(callees, depth + 1)
        if handling and rng.random() < 0.2:
            keys["handled"] = rng.choice([1, "unknown", chance(), {"survived": 3, "of": 4}])
        if rng.random() < 0.15:
            keys["count"] = rng.choice([2, {0: 1, 2: 2}])
        if rng.random() < 0.25:
            keys["probability"] = chance()
        return keys

    modules = {name: {"reliability": chance(5)} for name in names}
    for position, name in enumerate(names[:-1]):
        modules[name]["calls"] = [
            step(names[position + 1 :], 0) for _ in range(rng.randint(position == 0, 2))
        ]
    retried_groups = any(
        "attempts" in s and "call" not in s for m in modules.values() for s in _all(m.get("calls", ()))
    )
    if handling and not retried_groups:
        for name in rng.sample(names[1:], 2):
            modules[name]["failure_on_retry"] = chance(0, 9)
    model = {"modules": modules, "start": {names[0]: "3/4", names[1]: "1/4"}}
    model["interfaces"] = {
        f"{a} -> {b}": chance(1, 2) for a, b in itertools.combinations(names, 2) if rng.random() < 0.3
    }
    if outages:
        model["resources"] = {zone: {"availability": chance(7)} for zone in ("east", "west")}
        for name in rng.sample(names, 3):
            deployments = [
                {"replicas": ["east", ["east", "west"]], "need": rng.randint(1, 2)},
                {"runs_on": ["west"]},
                {},
            ]
            modules[name] |= {"availability": chance(6)} | rng.choice(deployments)
    return model


def _all(steps):
    for step in steps:
        yield step
        yield from _all([*step.get("calls", ()), *step.get("any", ()), *step.get("one_of", ())])
        yield from _all([step["fallback"]] if "fallback" in step else [])


class Ending(NamedTuple):
    """The result of one execution, given all its random choices. `blame` sums to 1 - `success`."""

    success: Fraction
    calls: Counter
    blame: Counter


NOTHING = Ending(Fraction(1), Counter(), Counter())


def _scaled(counter, factor):
    return Counter({key: value * factor for key, value in counter.items()})


def _then(a, b):
    return Ending(
        a.success * b.success, a.calls + _scaled(b.calls, a.success), a.blame + _scaled(b.blame, a.success)
    )


def _or_else(a, b):
    failure = 1 - a.success
    return Ending(
        a.success + failure * b.success, a.calls + _scaled(b.calls, failure), _scaled(b.blame, failure)
    )


def _risk(failure, culprit):
    return Ending(1 - failure, Counter(), Counter({culprit: failure}))


def _quorum(members, need):
    success, blame = Fraction(0), Counter()
    for fails in itertools.product([False, True], repeat=len(members)):
        chance = math.prod(
            1 - m.success if failed else m.success for m, failed in zip(members, fails, strict=True)
        )
        if fails.count(False) >= need:
            success += chance
        elif chance:
            for member in itertools.compress(members, fails):
                blame += _scaled(member.blame, chance / (1 - member.success) / sum(fails))
    return Ending(success, sum((member.calls for member in members), Counter()), blame)


class _BruteForce:
    """Solves a step into a list of (probability, Ending), one for each combination of its random choices."""

    def __init__(self, model, down, unknown):
        self.model, self.down, self.unknown, self.known = model, down, unknown, {}

    def combined(self, parts, join):
        if math.prod(map(len, parts)) > 60:
            raise TooLargeError
        return [
            (math.prod(p for p, _ in way), join([e for _, e in way])) for way in itertools.product(*parts)
        ]

    def in_turn(self, parts):
        return self.combined(parts, lambda endings: functools.reduce(_then, endings, NOTHING))

    def work(self, name):
        if name not in self.known:
            steps = self.model["modules"][name].get("calls", ())
            up = [(1, _risk(Fraction(name in self.down), name))]
            self.known[name] = self.in_turn([up, *(self.step(name, step) for step in steps)])
        return self.known[name]

    def arrival(self, caller, name, again):
        module, interface = self.model["modules"][name], f"{caller} -> {name}"
        failure = 1 - Fraction(module["reliability"])
        failure = Fraction(module.get("failure_on_retry", failure)) if again else failure
        sent = _risk(Fraction(self.model.get("interfaces", {}).get(interface, 0)), interface)
        return _then(sent._replace(calls=Counter({name: 1})), _risk(failure, name))

    def step(self, caller, step):
        if "call" in step:
            first, again = (self.arrival(caller, step["call"], again) for again in (False, True))
            ways = [(p, _then(first, work), _then(again, work)) for p, work in self.work(step["call"])]
        else:
            ways = [(p, ending, ending) for p, ending in self.group(caller, step)]
        retries = step.get("attempts", 1) - 1
        ways = [(p, functools.reduce(_or_else, [again] * retries, first)) for p, first, again in ways]
        if "fallback" in step:
            ways = self.combined([ways, self.step(caller, step["fallback"])], lambda pair: _or_else(*pair))
        handled = step.get("handled", 0)
        handled = (
            Fraction(3, 4)
            if isinstance(handled, dict)
            else Fraction(self.unknown if handled == "unknown" else handled)
        )
        ways = [
            (p, Ending(e.success + (1 - e.success) * handled, e.calls, _scaled(e.blame, 1 - handled)))
            for p, e in ways
        ]
        counts = step["count"] if isinstance(step.get("count"), dict) else {step.get("count", 1): 1}
        ways = [
            (p * Fraction(weight, sum(counts.values())), ending)
            for count, weight in counts.items()
            for p, ending in self.in_turn([ways] * count)
        ]
        taken = Fraction(step.get("probability", 1))
        return [(p * taken, ending) for p, ending in ways] + [(1 - taken, NOTHING)] * (taken < 1)

    def group(self, caller, step):
        if "one_of" in step:
            total = sum(option["weight"] for option in step["one_of"])
            return [
                (p * Fraction(o["weight"], total), e) for o in step["one_of"] for p, e in self.step(caller, o)
            ]
        members = [self.step(caller, member) for member in step.get("any") or step["calls"]]
        return (
            self.combined(members, lambda e: _quorum(e, step["need"]))
            if "any" in step
            else self.in_turn(members)
        )


def outage_states(model):
    """The probability of each set of modules being the ones that are down."""
    parts = {
        name: Fraction(resource["availability"]) for name, resource in model.get("resources", {}).items()
    }
    modules = {name: module for name, module in model["modules"].items() if "availability" in module}
    for name, module in modules.items():
        parts |= {
            (name, r): Fraction(module["availability"]) for r in range(len(module.get("replicas", [[]])))
        }
    states = Counter()
    for ups in itertools.product([True, False], repeat=len(parts)):
        up, down = dict(zip(parts, ups, strict=True)), set()
        for name, module in modules.items():
            hosts = [[host] if isinstance(host, str) else host for host in module.get("replicas", [[]])]
            working = sum(up[name, r] and all(map(up.get, needs)) for r, needs in enumerate(hosts))
            if working < module.get("need", 1) or not all(map(up.get, module.get("runs_on", ()))):
                down.add(name)
        states[frozenset(down)] += math.prod(parts[part] if up[part] else 1 - parts[part] for part in parts)
    return states


def brute_force(model, unknown=0):
    """The exact result of a run, which is one call to `start`. Unknown handling has the chance `unknown`."""
    success, calls, blame = Fraction(0), Counter(), Counter()
    for down, weight in outage_states(model).items():
        solver = _BruteForce(model, down, unknown)
        for entry, share in model["start"].items():
            for p, ending in solver.step(None, {"call": entry}):
                chance = weight * Fraction(share) * p
                success += chance * ending.success
                calls, blame = calls + _scaled(ending.calls, chance), blame + _scaled(ending.blame, chance)
    return Ending(success, calls, blame)


def solvable(seeds, **options):
    """The first of these seeds' models that is small enough for brute force, with its solution."""
    for seed in seeds:
        model = random_calls(seed, **options)
        with contextlib.suppress(TooLargeError):
            return model, brute_force(model)
    raise TooLargeError
