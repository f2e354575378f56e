"""Describes the variants of an operation, the calls that each makes, and the services that they reach.

An operation whose calls depend on its caller is split into variants, each of which is a module of the model.
A call reaches a service if that service is called anywhere in the tree beneath it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats

# The limit on the sweeps of the fixed-point iteration. Without recursion, one for each level of calls is
# enough.
_MAX_SWEEPS = 200


class Variant(NamedTuple):
    """The executions of an operation that reach the same tracked services, at one depth of recursion."""

    operation: int
    # A bit mask of the services that it reaches, among those that are tracked to tell variants apart.
    reach: int
    depth: int  # the number of levels of recursion beneath it


Unit = tuple[Variant, ...]  # the callee of a single call, or the callees of a redundant group


@dataclass
class Option:
    """One set of calls that a variant was seen to make. It becomes an option of a `one_of` step."""

    weight: float
    counts: dict[Unit, dict[int, float]]  # for each call, the weight of each number of times that it is made


def independent_calls(options: list[Option], penalty: float) -> list[Option]:
    """Merge the options into one in which the number of each call, which may be 0, is drawn independently.

    Return an empty list if the calls depend on each other, so that an information criterion prefers the
    separate options. `penalty` is what that criterion charges for one parameter.
    """
    total, counts = sum(option.weight for option in options), dict[Unit, dict[int, float]]()
    # The option with the most calls comes first, so that it sets their order.
    for option in sorted(options, key=lambda option: -len(option.counts)):
        for unit, by_count in option.counts.items():
            pooled = counts.setdefault(unit, {})
            for count, weight in by_count.items():
                pooled[count] = pooled.get(count, 0.0) + option.weight * weight / sum(by_count.values())
    made = {unit: sum(by_count.values()) for unit, by_count in counts.items()}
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
            {
                unit: by_count | ({0: skipped[unit]} if unit in skipped else {})
                for unit, by_count in counts.items()
            },
        )
    ]


def miss_probabilities(
    options: dict[Variant, list[Option]], service: list[int], size: int
) -> dict[Variant, Floats]:
    """Return, for each variant, the probability that a call of it does not reach each service.

    `service` gives each operation's service, and `size` is the number of services. Calls may be recursive, so
    the equations are solved by fixed-point iteration.
    """
    missed = {variant: np.ones(size) for variant in options}
    callers: dict[Variant, set[Variant]] = defaultdict(set)
    for variant, variant_options in options.items():
        for callee in {callee for option in variant_options for unit in option.counts for callee in unit}:
            callers[callee].add(variant)
    stale = set(options)
    for _ in range(_MAX_SWEEPS):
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
