"""`impact`: predicts the results of injecting a fault into each module and resource in turn.

There are two kinds of fault. In an outage the part is down for the whole run. A flaky module fails on a given
share of its calls, independently each time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from archrel.analysis.impact.injection import FaultFigures, Injector
from archrel.analysis.impact.pairs import Pair, harmful_pairs
from archrel.analysis.impact.untested import Untested, rank_untested
from archrel.errors import InputError
from archrel.model.architecture import Architecture, expect_model
from archrel.model.laws import PerVisit
from archrel.model.shared_arguments import read_names, read_probability, with_failures
from archrel.results import INTERNAL, Result
from archrel.solve.review import review
from archrel.solve.solver import Solver

# A part is a single point of failure if its outage leaves at most this share of the reliability.
SINGLE_POINT = 0.01
# The limit on the entry points that the result lists.
_MOST_ENTRIES = 100


@dataclass(frozen=True)
class Effect:
    """The reliability of one run under one fault. `entries` has the reliability from each entry point."""

    reliability: float
    reliability_if_handled: float
    unreliability: float
    entries: Mapping[str, float]


@dataclass(frozen=True)
class PartImpact:
    """The effects of one part being down, and of it being flaky.

    A resource is up or down for a whole run, so its `flaky` is None.
    """

    kind: Literal["module", "resource"]
    down: Effect
    flaky: Effect | None


@dataclass(frozen=True)
class EntryImpact:
    """One entry point's share of the runs, its reliability, and its single points of failure."""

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
        The figures for one run before any of the faults below is injected.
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
        Pairs of outages that together fail at least twice as many runs as the two do apart, worst first.
    untested : tuple of Untested
        The calls whose handling is unknown, ranked by how much their handling changes the reliability.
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
        It may have calls or plain transitions. From traces, get one with ``learn(runs, calls=True)``.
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
    injector = Injector(solver)
    names, outages = injector.parts, injector.outages([(name,) for name in injector.parts])
    baseline, when_flaky = injector.outages([()]), injector.flaky(flaky, down)
    entry_names = model.named(injector.entries.tolist())
    shown = np.argsort(-injector.entry_shares, kind="stable")[:_MOST_ENTRIES].tolist()
    if len(shown) < len(entry_names):
        notices.append(f"Of {len(entry_names):,} entry points, the {len(shown)} busiest are listed.")

    def effect(figures: FaultFigures, fault: int) -> Effect:
        entries = {entry_names[entry]: float(figures.entries[entry, fault]) for entry in shown}
        return Effect(
            float(figures.reliability[fault]),
            float(figures.if_handled[fault]),
            float(figures.unreliability[fault]),
            entries,
        )

    module_count = len(injector.modules)
    by_flakiness = np.append(when_flaky.unreliability, np.full(len(names) - module_count, -math.inf))
    # The worst outage comes first. Ties are broken by the effect of flakiness, which a resource does not
    # have.
    order = np.lexsort(
        (-by_flakiness, outages.if_handled, outages.reliability, -outages.unreliability)
    ).tolist()
    parts = {
        names[part]: PartImpact(
            "module" if part < module_count else "resource",
            effect(outages, part),
            effect(when_flaky, part) if part < module_count else None,
        )
        for part in order
    }

    def single_points_of(when_down: Sequence[float], before: float) -> tuple[str, ...]:
        """The parts whose outage leaves almost none of the reliability `before`, the worst first."""
        return tuple(names[part] for part in order if before > 0 and when_down[part] <= SINGLE_POINT * before)

    single_points = single_points_of(outages.reliability.tolist(), baseline.reliability[0])
    entries = {
        entry_names[entry]: EntryImpact(
            float(injector.entry_shares[entry]),
            float(baseline.entries[entry, 0]),
            single_points_of(outages.entries[entry].tolist(), baseline.entries[entry, 0]),
            single_points_of(
                outages.entries_if_handled[entry].tolist(), baseline.entries_if_handled[entry, 0]
            ),
        )
        for entry in shown
    }
    pairs, untested = harmful_pairs(injector, baseline, outages), rank_untested(injector)
    if baseline.reliability[0] == 0:
        notices.append("Every run fails already, so no outage can make it worse.")
    notices += [*injector.notices, *solver.averaged.notices(float(baseline.unreliability[0]))]
    return Impact(
        solver.method,
        float(baseline.reliability[0]),
        float(baseline.unreliability[0]),
        float(baseline.if_handled[0]),
        flaky.probability,
        parts,
        single_points,
        single_points_of(outages.if_handled.tolist(), baseline.if_handled[0]),
        entries,
        pairs,
        untested,
        tuple(notices),
        model,
    )
