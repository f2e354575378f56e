"""What the outage and the flakiness of each module and resource do to a run: a fault-injection campaign on paper."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from archrel.analysis.impact.injection import Figures, Injector
from archrel.analysis.impact.pairs import Pair, harmful_pairs
from archrel.analysis.impact.untested import Untested, rank_untested
from archrel.errors import InputError
from archrel.model.architecture import Architecture, expect_model
from archrel.model.laws import PerVisit
from archrel.model.questions import read_names, read_probability, with_failures
from archrel.results import INTERNAL, Result
from archrel.solve.review import review
from archrel.solve.solver import Solver

SINGLE_POINT = 0.01  # an outage that leaves at most this share of the reliability stops the system
_MOST_ENTRIES = 100  # listed for each part


@dataclass(frozen=True)
class Effect:
    """The reliability of one run under one fault. `entries` has that from each entry point."""

    reliability: float
    reliability_if_handled: float
    unreliability: float
    entries: Mapping[str, float]


@dataclass(frozen=True)
class PartImpact:
    """A resource is up or down for a whole run, so it has no `flaky`."""

    kind: Literal["module", "resource"]
    down: Effect
    flaky: Effect | None


@dataclass(frozen=True)
class EntryImpact:
    probability: float
    reliability: float
    single_points: tuple[str, ...]
    single_points_if_handled: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Impact(Result):
    """The result of `impact`.

    Attributes
    ----------
    method : {"exact", "approximate", "estimated"}
        "approximate" where a law varies in time, and "estimated" where outage states were sampled.
    reliability, unreliability, reliability_if_handled : float
        Of one run, before any of the faults below.
    rate : float
        The share of its calls on which a flaky module fails.
    parts : mapping of str to PartImpact
        Each module and resource, the worst outage first, with the effects `down` and `flaky`.
    single_points, single_points_if_handled : tuple of str
        The parts whose outage takes away at least 99% of the reliability; and those that do so even if every
        call whose handling is unknown is handled.
    entries : mapping of str to EntryImpact
        Each entry point's share of the runs, reliability and own single points of failure.
    pairs : tuple of Pair
        Outages that together fail at least twice as many runs as the two do apart, worst first.
    untested : tuple of Untested
        The calls whose handling is unknown, by how much of the answer hangs on each.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> result = archrel.impact(archrel.load("models/deployment.yaml"))
    >>> "gateway" in result.single_points
    True
    """

    view = "impact"

    method: Literal["exact", "approximate", "estimated"]
    reliability: float
    unreliability: float
    reliability_if_handled: float
    rate: float
    parts: Mapping[str, PartImpact]
    single_points: tuple[str, ...]
    single_points_if_handled: tuple[str, ...]
    entries: Mapping[str, EntryImpact]
    pairs: tuple[Pair, ...]
    untested: tuple[Untested, ...]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)


def impact(
    model: Architecture,
    *,
    rate: float | str = 0.05,
    fail: Mapping[str, float | str] | None = None,
    down: str | Iterable[str] | None = None,
) -> Impact:
    """Predict what the outage, and the flakiness, of each module and resource would do.

    Parameters
    ----------
    model : Architecture
        With calls or with plain transitions. From traces, get one with ``learn(runs, calls=True)``.
    rate : float or str, default 0.05
        The share of its calls on which a flaky module fails, in place of its own law.
    fail : mapping of str to float or str, optional
        Modules or operations that fail with these probabilities throughout.
    down : str or iterable of str, optional
        Modules, operations or resources that are down throughout.

    Returns
    -------
    Impact

    Examples
    --------
    >>> import archrel
    >>> modules = {"web": {"calls": [{"call": "cache", "fallback": "db"}]}, "cache": {}, "db": {"reliability": 0.9}}
    >>> result = archrel.impact(archrel.from_dict({"modules": modules, "start": "web"}))
    >>> result.single_points, result.parts["cache"].down.reliability, result.pairs[0].parts
    (('web',), 0.9, ('cache', 'db'))
    """
    expect_model(model)
    flaky = PerVisit(*read_probability(rate, "rate"))
    down = read_names(down)
    model = with_failures(model, fail, down)
    notices = review(model)
    if not model.chain.has_end:
        raise InputError("the model has no END, so there is no run for a fault to fail. Give it one.")
    solver = Solver(model)
    faults = Injector(solver)
    names, outages = faults.parts, faults.outages([(name,) for name in faults.parts])
    base, flaking = faults.outages([()]), faults.flaky(flaky, down)
    entry_names = model.named(faults.entries.tolist())
    shown = np.argsort(-faults.entry_shares, kind="stable")[:_MOST_ENTRIES].tolist()
    if len(shown) < len(entry_names):
        notices.append(f"Of {len(entry_names):,} entry points, the {len(shown)} busiest are listed.")

    def effect(figures: Figures, place: int) -> Effect:
        entries = {entry_names[entry]: float(figures.entries[entry, place]) for entry in shown}
        return Effect(
            float(figures.reliability[place]),
            float(figures.if_handled[place]),
            float(figures.unreliability[place]),
            entries,
        )

    modules = len(faults.modules)
    by_flakiness = np.append(flaking.unreliability, np.full(len(names) - modules, -math.inf))
    order = np.lexsort(
        (-by_flakiness, outages.if_handled, outages.reliability, -outages.unreliability)
    ).tolist()
    parts = {
        names[p]: PartImpact(
            "module" if p < modules else "resource",
            effect(outages, p),
            effect(flaking, p) if p < modules else None,
        )
        for p in order
    }

    def stopping(under: Sequence[float], before: float) -> tuple[str, ...]:
        return tuple(names[p] for p in order if before > 0 and under[p] <= SINGLE_POINT * before)

    single_points = stopping(outages.reliability.tolist(), base.reliability[0])
    entries = {
        entry_names[entry]: EntryImpact(
            float(faults.entry_shares[entry]),
            float(base.entries[entry, 0]),
            stopping(outages.entries[entry].tolist(), base.entries[entry, 0]),
            stopping(outages.entries_if_handled[entry].tolist(), base.entries_if_handled[entry, 0]),
        )
        for entry in shown
    }
    pairs, untested = harmful_pairs(faults, base, outages), rank_untested(faults)
    if base.reliability[0] == 0:
        notices.append("Every run fails already, so no outage can make it worse.")
    notices += [*faults.notices, *solver.averaged.notices(float(base.unreliability[0]))]
    return Impact(
        solver.method,
        float(base.reliability[0]),
        float(base.unreliability[0]),
        float(base.if_handled[0]),
        flaky.probability,
        parts,
        single_points,
        stopping(outages.if_handled.tolist(), base.if_handled[0]),
        entries,
        pairs,
        untested,
        tuple(notices),
        model,
    )
