"""Pairs of outages that are harmless alone and harmful together: the minimal cut sets of order two.

Two modules can only cover for each other across a fallback or an `any`, so no other pair of modules is tried.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from archrel.analysis.impact.injection import Figures, Injector
from archrel.solve.what_ifs import WORK

_SYNERGY = 2.0  # a harmful pair loses at least this many times what its two outages lose apart
_LEAST_LOSS = 1e-3  # and at least this share of the reliability
_MOST_LISTED = 100
_MOST_TRIED, _FEWEST_TRIED = 5000, 200
_MOST_RESOURCE_PAIRS = 500  # each is a solve of its own


@dataclass(frozen=True)
class Pair:
    parts: tuple[str, str]
    reliability: float
    reliability_if_handled: float


def harmful_pairs(injector: Injector, base: Figures, alone: Figures) -> tuple[Pair, ...]:
    """`alone` holds the outage of each of the injector's parts."""
    if not base.reliability[0]:
        return ()
    names, before = injector.parts, base.reliability[0]
    loss = np.maximum(1 - alone.reliability / before, 0.0)
    mild = {place for place in range(len(names)) if _SYNERGY * loss[place] <= 1}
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
        Pair((names[a], names[b]), float(reliability), float(hopeful))
        for (a, b), reliability, hopeful in zip(tried, together.reliability, together.if_handled, strict=True)
        if 1 - reliability / before >= max(_SYNERGY * (loss[a] + loss[b]), _LEAST_LOSS)
    ]
    if len(harmful) > _MOST_LISTED:
        injector.note(f"Of {len(harmful):,} harmful pairs, the {_MOST_LISTED} worst are listed.")
    return tuple(sorted(harmful, key=lambda pair: pair.reliability)[:_MOST_LISTED])


def _candidates(injector: Injector, mild: set[int]) -> Iterator[tuple[int, int]]:
    """By place among the parts: pairs of resources, then of modules, then one of each."""
    modules = {module: place for place, module in enumerate(injector.modules) if place in mild}
    resources = [place for place in sorted(mild) if place >= len(injector.modules)]
    if len(resources) * (len(resources) - 1) > 2 * _MOST_RESOURCE_PAIRS:
        injector.note(f"Only the first {_MOST_RESOURCE_PAIRS} pairs of resources were tried.")
    yield from itertools.islice(itertools.combinations(resources, 2), _MOST_RESOURCE_PAIRS)
    sides = list(injector.solver.alternatives())
    of_mild = sum(1 << module for module in modules)

    def places(mask: int) -> list[int]:
        found, mask = [], mask & of_mild
        while mask:
            found.append(modules[mask.bit_length() - 1])
            mask ^= 1 << mask.bit_length() - 1
        return found

    for one, other in sorted(
        sides, key=lambda pair: (pair[0] & of_mild).bit_count() * (pair[1] & of_mild).bit_count()
    ):
        yield from itertools.product(places(one), places(other))
    covered = 0
    for one, other in sides:
        covered |= one | other
    yield from itertools.product(places(covered), resources)
