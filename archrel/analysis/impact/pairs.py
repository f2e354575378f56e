"""Finds pairs of outages that do much more harm together than apart.

These are like the minimal cut sets of order two in a fault tree. One module can make up for the outage of
another only as its fallback or in the same `any` step, so no other pairs of modules are tried. The loss from
an outage is the share of the reliability that it takes away.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from archrel.analysis.impact.injection import FaultFigures, Injector
from archrel.solve.what_ifs import WORK

_SYNERGY = 2.0  # a harmful pair's loss is at least this many times the sum of its two separate losses
_LEAST_LOSS = 1e-3  # a pair with a smaller loss does not count as harmful
_MOST_LISTED = 100  # the limit on the pairs in the result
# The limit on the pairs that are tried depends on the cost of a solve, and lies between these two.
_MOST_TRIED, _FEWEST_TRIED = 5000, 200
# The limit on the pairs of two resources, each of which needs a solve of its own.
_MOST_RESOURCE_PAIRS = 500


@dataclass(frozen=True)
class Pair:
    """Two parts, and the reliability of one run while both are down."""

    parts: tuple[str, str]
    reliability: float
    reliability_if_handled: float


def harmful_pairs(injector: Injector, baseline: FaultFigures, alone: FaultFigures) -> tuple[Pair, ...]:
    """Return the harmful pairs, the worst first.

    `baseline` holds the figures without a fault, and `alone` those under the outage of each of
    `injector.parts`.
    """
    if not baseline.reliability[0]:
        return ()
    names, before = injector.parts, baseline.reliability[0]
    loss = np.maximum(1 - alone.reliability / before, 0.0)
    # No loss exceeds 1, so a part with a large loss of its own cannot be in a harmful pair.
    mild = {part for part in range(len(names)) if _SYNERGY * loss[part] <= 1}
    states = injector.solver.least_outage_states
    most = int(min(max(WORK / (injector.solver.cost * states), _FEWEST_TRIED), _MOST_TRIED))
    candidates: dict[tuple[int, int], None] = {}
    for a, b in _candidates(injector, mild):
        if a != b and _SYNERGY * (loss[a] + loss[b]) <= 1:
            candidates[min(a, b), max(a, b)] = None
            if len(candidates) > most:
                injector.note(f"Only the first {most:,} pairs of outages that could be harmful were tried.")
                break
    tried = list(candidates)[:most]
    together = injector.outages([(names[a], names[b]) for a, b in tried])
    harmful = [
        Pair((names[a], names[b]), float(reliability), float(if_handled))
        for (a, b), reliability, if_handled in zip(
            tried, together.reliability, together.if_handled, strict=True
        )
        if 1 - reliability / before >= max(_SYNERGY * (loss[a] + loss[b]), _LEAST_LOSS)
    ]
    if len(harmful) > _MOST_LISTED:
        injector.note(f"Of {len(harmful):,} harmful pairs, the {_MOST_LISTED} worst are listed.")
    return tuple(sorted(harmful, key=lambda pair: pair.reliability)[:_MOST_LISTED])


def _candidates(injector: Injector, mild: set[int]) -> Iterator[tuple[int, int]]:
    """Yield the pairs worth trying among the parts in `mild`, as indices into `injector.parts`.

    Pairs of resources come first, then pairs of modules, and then pairs of a module and a resource.
    """
    part_of = {module: part for part, module in enumerate(injector.modules) if part in mild}
    resources = [part for part in sorted(mild) if part >= len(injector.modules)]
    if len(resources) * (len(resources) - 1) > 2 * _MOST_RESOURCE_PAIRS:
        injector.note(f"Only the first {_MOST_RESOURCE_PAIRS} pairs of resources were tried.")
    yield from itertools.islice(itertools.combinations(resources, 2), _MOST_RESOURCE_PAIRS)
    # Each is a pair of steps that can stand in for each other, given as bit masks of the modules that they
    # reach.
    alternatives = list(injector.solver.alternatives())
    mild_mask = sum(1 << module for module in part_of)

    def parts_in(mask: int) -> list[int]:
        """The indices of the mild parts among the modules in a bit mask."""
        parts, mask = [], mask & mild_mask
        while mask:
            parts.append(part_of[mask.bit_length() - 1])
            mask ^= 1 << mask.bit_length() - 1
        return parts

    for one, other in sorted(
        alternatives, key=lambda pair: (pair[0] & mild_mask).bit_count() * (pair[1] & mild_mask).bit_count()
    ):
        yield from itertools.product(parts_in(one), parts_in(other))
    redundant = 0
    for one, other in alternatives:
        redundant |= one | other
    yield from itertools.product(parts_in(redundant), resources)
