"""Seeded higher-order models, and their exact answers by brute force over whole histories."""

import random
from fractions import Fraction


def random_model(seed, modules=4, order=3, rates=True):
    """A dictionary for `archrel.from_dict`. Every row can reach END, and every module has a time."""
    rng = random.Random(seed)
    names = [f"m{i}" for i in range(modules)]

    def row(targets):
        weights = {target: rng.randint(1, 9) for target in targets}
        return {target: f"{weight}/{sum(weights.values())}" for target, weight in weights.items()}

    def history(length):
        opening = ["START"] if length > 1 and rng.random() < 0.25 else []
        return " -> ".join(opening + rng.choices(names, k=length - len(opening)))

    def law():
        if rates and rng.random() < 0.4:
            return {"failure": {"rate": rng.randint(1, 50) / 1000}}
        return {"failure": {"probability": rng.randint(1, 50) / 1000}}

    keys = names + [history(rng.randint(min(2, order), order)) for _ in range(3 * modules)]
    return {
        "time_unit": "h",
        "modules": {name: {"time": rng.randint(1, 20) / 10, **law()} for name in names},
        "start": row(rng.sample(names, min(2, modules))),
        "transitions": {key: row([*rng.sample(names, min(2, modules)), "END"]) for key in keys},
        "times": {history(rng.randint(1, order)): rng.randint(1, 20) / 10 for _ in range(modules)},
        "interfaces": {" -> ".join(rng.choices(names, k=2)): rng.randint(1, 30) / 1000 for _ in range(3)},
    }


def solve(rows, start):
    """x = start + x P in exact fractions, for P given as {state: {state: p}}."""
    states = list(rows)
    system = [[Fraction(i == j) - rows[i].get(j, 0) for i in states] + [start.get(j, 0)] for j in states]
    for k, pivot in enumerate(system):
        pivot[:] = [value / pivot[k] for value in pivot]
        for other in system:
            if other is not pivot and (factor := other[k]):
                other[:] = [a - factor * b for a, b in zip(other, pivot, strict=True)]
    return {state: line[-1] for state, line in zip(states, system, strict=True)}


def brute_force(document):
    """Exact figures for a model with per-visit probabilities. A state is the last K names, uncut."""

    def keyed(section):
        return {tuple(key.split(" -> ")): value for key, value in document.get(section, {}).items()}

    def longest(table, state, default=None):
        return next((table[state[i:]] for i in range(len(state)) if state[i:] in table), default)

    rows, times, lost = keyed("transitions"), keyed("times"), keyed("interfaces")
    order = max(map(len, [*rows, *times]))
    fails = {name: Fraction(str(m["failure"]["probability"])) for name, m in document["modules"].items()}
    start = {("START", name)[-order:]: Fraction(p) for name, p in document["start"].items()}
    free, failing, ends, queue = {}, {}, {}, list(start)
    for state in queue:
        if state in free:
            continue
        row, survival = {k: Fraction(p) for k, p in longest(rows, state).items()}, 1 - fails[state[-1]]
        ends[state] = survival * row.pop("END", 0)
        free[state] = {(*state, name)[-order:]: p for name, p in row.items()}
        failing[state] = {
            to: survival * p * (1 - Fraction(str(lost.get((state[-1], to[-1]), 0))))
            for to, p in free[state].items()
        }
        queue += free[state]
    visits, reached = solve(free, start), solve(failing, start)
    reliability = sum(reached[state] * ends[state] for state in reached)

    def total(name, values):
        return sum(value for state, value in values.items() if state[-1] == name)

    spent = {
        s: v * Fraction(str(longest(times, s, document["modules"][s[-1]].get("time", 0))))
        for s, v in visits.items()
    }
    return {
        "reliability": reliability,
        "visits": {name: total(name, visits) for name in fails},
        "time": {name: total(name, spent) for name in fails},
        "failure_share": {name: total(name, reached) * fails[name] / (1 - reliability) for name in fails},
    }
