"""The variants of operations, the calls that each makes, and which services those go on to reach."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats

_SWEEPS = 200  # one is enough for each level of calls; the rest are for recursion


class Variant(NamedTuple):
    operation: int
    reach: int  # a bit for each tracked service
    depth: int  # of the recursion beneath it


Unit = tuple[Variant, ...]  # one call, or the members of a redundant group


@dataclass
class Option:
    """A set of calls that was seen, with the weight of each count of each."""

    weight: float
    counts: dict[Unit, dict[int, float]]


def independent_calls(options: list[Option], penalty: float) -> list[Option]:
    """One option in which each call has a count of its own, 0 included, if the criterion prefers that.

    `penalty` is the criterion's for one parameter. Empty if the calls go together.
    """
    total, counts = sum(option.weight for option in options), dict[Unit, dict[int, float]]()
    for option in sorted(options, key=lambda option: -len(option.counts)):  # for the order of the calls
        for unit, own in option.counts.items():
            pooled = counts.setdefault(unit, {})
            for count, weight in own.items():
                pooled[count] = pooled.get(count, 0.0) + option.weight * weight / sum(own.values())
    made = {unit: sum(own.values()) for unit, own in counts.items()}
    skipped = {unit: total - weight for unit, weight in made.items() if total - weight > 1e-9 * total}

    def log_likelihood(weights: Iterable[float]) -> float:
        return sum(weight * math.log(weight / total) for weight in weights)

    gain = log_likelihood(option.weight for option in options) - log_likelihood(
        [*made.values(), *skipped.values()]
    )
    if 2 * gain > penalty * (len(options) - 1 - len(skipped)):
        return []
    return [
        Option(
            total,
            {unit: own | ({0: skipped[unit]} if unit in skipped else {}) for unit, own in counts.items()},
        )
    ]


def miss_probabilities(
    options: dict[Variant, list[Option]], service: list[int], size: int
) -> dict[Variant, Floats]:
    """For each variant, the chance that a call of it does not reach each service, by fixed-point iteration."""
    missed = {variant: np.ones(size) for variant in options}
    callers: dict[Variant, set[Variant]] = defaultdict(set)
    for variant, own in options.items():
        for callee in {callee for option in own for unit in option.counts for callee in unit}:
            callers[callee].add(variant)
    stale = set(options)
    for _ in range(_SWEEPS):
        for variant in sorted(stale, key=lambda v: (v.depth, v.reach.bit_count(), v)):
            stale.discard(variant)
            total, value = sum(option.weight for option in options[variant]), np.zeros(size)
            for option in options[variant]:
                product = np.full(size, option.weight / total)
                for unit, counts in option.counts.items():
                    once = math.prod(missed[callee] for callee in unit)
                    product *= sum(weight * once**count for count, weight in counts.items()) / sum(
                        counts.values()
                    )
                value += product
            value = value if total else np.ones(size)
            value[service[variant.operation]] = 0
            if np.abs(value - missed[variant]).max() > 1e-7:
                missed[variant] = value
                stale |= callers[variant]
    return missed
