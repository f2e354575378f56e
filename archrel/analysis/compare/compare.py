"""What a new version of an architecture changes in its reliability, and which parts cause that.

The way from the old version to the new has three steps: the parts that are gone stop failing; the control
flow and the calls change while the laws and outages stay; the laws and outages change while the rest stays.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from archrel.analysis.compare.single_points import NewSinglePoints, new_single_points
from archrel.analysis.compare.versions import Versions, bridge
from archrel.arrays import Floats
from archrel.errors import InputError, listing
from archrel.model.architecture import Architecture, expect_model
from archrel.model.questions import Time
from archrel.model.variants import if_handled
from archrel.results import INTERNAL, Records, Result
from archrel.solve.averaging.policy import held, holding_notices, span_for, unused_span_notices
from archrel.solve.importance.law_effects import ROUNDING, difference, law_effects
from archrel.solve.outcome import ExactOutcome, exact
from archrel.solve.review import review
from archrel.solve.service.steady_state import Span, long_run_intensity, read_span


@dataclass(frozen=True)
class Cause:
    """A part's share of the change: `from_law` + `from_usage`, the latter where flow or calls differ."""

    change: float
    from_law: float
    from_usage: float
    status: Literal["kept", "added", "removed"]


@dataclass(frozen=True)
class Version:
    reliability: float | None
    unreliability: float | None
    intensity: float | None
    reliability_if_handled: float | None = None
    unreliability_if_handled: float | None = field(default=None, metadata=INTERNAL, repr=False)


@dataclass(frozen=True, eq=False)
class Comparison(Result):
    """The result of `compare`.

    Attributes
    ----------
    method : {"exact", "approximate", "estimated", "intensity"}
        "approximate" where a law varies in time, "estimated" where outage states were sampled, and
        "intensity" where a version has no END.
    old, new : Version
        Each with `reliability`, `unreliability` and `reliability_if_handled`, or else `intensity`.
    change : float
        New less old: in reliability, or by the method "intensity" in the long-run intensity.
    increase : float or None
        Of the unreliability or the intensity, as a share of the old. None for a rise from 0.
    time_unit : str or None
        That of the old version.
    mean_over : float or None
        The time in service over which varying laws were averaged. None for the mean in one run.
    modules, interfaces : mapping of str to Cause
        Each with `change`, `from_law`, `from_usage` and `status`. The changes add up to the whole.
    new_single_points : tuple of str
        The modules and resources whose outage stops the new version, and did not stop the old.
    new_single_points_by_entry : mapping of str to tuple of str
        The same for each entry point that has any.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> old = archrel.load("models/deployment.yaml")
    >>> result = archrel.compare(old, old.with_parameters({"tries": 1}))
    >>> result.change < 0, min(result.modules, key=lambda name: result.modules[name].change)
    (True, 'catalog')
    """

    view = "comparison"

    method: Literal["exact", "approximate", "estimated", "intensity"]
    old: Version
    new: Version
    change: float
    increase: float | None
    time_unit: str | None
    mean_over: float | None
    modules: Records[Cause]
    interfaces: Records[Cause]
    new_single_points: tuple[str, ...]
    new_single_points_by_entry: Mapping[str, tuple[str, ...]]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)  # the new one
    increase_bounds: tuple[float, float] | None = field(metadata=INTERNAL, repr=False)  # of an estimate


@dataclass(frozen=True, eq=False)
class _Split:
    """The change by part, in the order of `Versions`."""

    old: Version
    new: Version
    from_law: Floats
    from_usage: Floats
    flow: float | None = None  # the sum of `from_usage`, where it is known to more digits
    increase_bounds: tuple[float, float] | None = None  # where outage states were sampled


def compare(old: Architecture, new: Architecture, *, at: Time | None = None) -> Comparison:
    """Find the change in reliability between two versions, and split it among the parts that cause it.

    Parameters
    ----------
    old, new : Architecture
        Their parts are matched by name. If one has no END, the long-run failure intensities are compared.
    at : float or str, optional
        A time in service, in the old version's unit. A law that varies counts at its mean up to it.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import archrel
    >>> def version(step):
    ...     modules = {"web": {"calls": [step]}, "cache": {"reliability": 0.99}}
    ...     return archrel.from_dict({"modules": modules, "start": "web"})
    >>> result = archrel.compare(version({"call": "cache", "optional": True}), version("cache"))
    >>> round(result.change, 12), result.new_single_points
    (-0.01, ('cache',))
    """
    expect_model(old)
    expect_model(new)
    asked, said = read_span(old, at), (review(old), review(new))
    by_run = old.chain.has_end and new.chain.has_end
    versions = bridge(old, new, keep_times=by_run)
    notices, points = [*versions.notices, *unused_span_notices(asked, old, new)], NewSinglePoints()
    try:
        span = _common_span(versions, asked, by_run)
        spans = span, span, span, span and replace(span, time=span.time / versions.new_unit)
        steps, doubts = zip(*map(held, versions.steps, spans), strict=True)
        split = (_by_run if by_run else _by_intensity)(versions, steps, said)
    except InputError as error:
        if by_run:
            raise
        raise InputError(f"a version has no END, so long-run intensities are compared, but {error}") from None
    for notes, place, version in zip(said, (0, 3), (split.old, split.new), strict=True):
        notes += holding_notices(
            versions.steps[place], spans[place], doubts[place], version.unreliability or 0.0
        )
    method: Literal["exact", "approximate", "estimated", "intensity"]
    if by_run:
        is_constant = steps[0] is old and steps[3] is versions.steps[3]
        method = "estimated" if split.increase_bounds else "exact" if is_constant else "approximate"
        points = new_single_points(steps[0], steps[3])
        if (bounds := split.increase_bounds) and bounds[0] < 0 < bounds[1]:
            notices.append(
                f"The change and its causes are within the error of sampling: failures may have changed by "
                f"{100 * bounds[0]:+.2g}% to {100 * bounds[1]:+.2g}%."
            )
    else:
        method = "intensity"
        notices.append(
            "Without END there is no run to compare, so these are the long-run failure intensities."
        )
    parts = split.from_law + split.from_usage
    change = math.fsum(parts) if split.flow is None else math.fsum(split.from_law) + split.flow
    rise, base = (-change, split.old.unreliability) if by_run else (change, split.old.intensity)
    columns = {"change": parts, "from_law": split.from_law, "from_usage": split.from_usage}
    columns = {key: values + 0.0 for key, values in columns.items()} | {"status": versions.status}
    count = len(versions.modules)
    return Comparison(
        method,
        split.old,
        split.new,
        change + 0.0,
        rise / base + 0.0 if base else None if rise > 0 else 0.0,
        old.time_unit,
        span.time if span else None,
        Records(versions.modules, Cause, **{key: values[:count] for key, values in columns.items()}),
        Records(versions.interfaces, Cause, **{key: values[count:] for key, values in columns.items()}),
        points.overall,
        points.by_entry,
        (*_merged(*said), *notices, *_structure_notices(old, new), *points.notices),
        new,
        split.increase_bounds,
    )


def _merged(old: list[str], new: list[str]) -> list[str]:
    return [
        *(notice for notice in old if notice in new),
        *(f"Old version: {notice}" for notice in old if notice not in new),
        *(f"New version: {notice}" for notice in new if notice not in old),
    ]


def _common_span(versions: Versions, asked: Span | None, by_run: bool) -> Span | None:
    """One span for both, so that an unchanged law is no change: the shorter, which the worse version sets."""
    old, new, spans = versions.steps[0], versions.steps[3], []
    for word, model, unit in (("old", old, 1.0), ("new", new, versions.new_unit)):
        if span := span_for(model, asked, by_run=by_run):
            meaning = span.meaning.replace("the MTTF", f"the {word} version's MTTF")
            spans.append(asked or Span(span.time * unit, meaning))
    return min(spans, key=lambda span: span.time, default=None)


def _structure_notices(old: Architecture, new: Architecture) -> list[str]:
    """The changes whose effect is charged to other parts than those that were edited."""
    before = {old.modules[module]: record.calls for module, record in old.records.items()}
    after = {new.modules[module]: record.calls for module, record in new.records.items()}
    both = set(old.modules) & set(new.modules) if before or after else set()
    notices = []
    if callers := [
        name for name in {**after, **before} if name in both and before.get(name, ()) != after.get(name, ())
    ]:
        notices.append(
            f"The calls of {listing(callers)} differ. That counts as usage of the modules whose failures it lets "
            "through or stops."
        )
    if moved := [name for name, chance in new.resources.items() if old.resources.get(name, chance) != chance]:
        notices.append(
            f"The availability of {listing(moved)} differs. That is charged to the modules that run there."
        )
    return notices


def _by_run(versions: Versions, steps: Sequence[Architecture], said: tuple[list[str], list[str]]) -> _Split:
    old, pruned, carried, new = steps
    is_pruned, first = versions.steps[1] is not versions.steps[0], exact(old)
    outcomes = first, exact(pruned) if is_pruned else first, exact(carried), exact(new)
    said[0].extend(first.notices)
    said[1].extend(outcomes[3].notices)
    blame = [np.append(outcome.modules, outcome.interfaces) for outcome in outcomes]
    from_law = versions.of_new(law_effects(carried, new, *outcomes[2:]))
    if is_pruned:
        from_law += versions.of_old(law_effects(old, pruned, *outcomes[:2]))
    from_usage = difference(versions.of_old(blame[1]), versions.of_new(blame[2]))
    flow = None
    if (before := outcomes[1].reliability) < 1e-3:  # here it is the failures that are near 1
        after = outcomes[2].reliability
        flow = 0.0 if math.isclose(before, after, rel_tol=ROUNDING) else after - before
    ends = (Version(run.reliability, run.unreliability, None, *if_handled(run)) for run in outcomes[::3])
    return _Split(next(ends), next(ends), from_law, from_usage, flow, _increase_bounds(first, outcomes[3]))


def _increase_bounds(*versions: ExactOutcome) -> tuple[float, float] | None:
    sampled = [
        run.solved.bounds[:, 0] if run.solved and run.solved.bounds is not None else None for run in versions
    ]
    if all(bounds is None for bounds in sampled):
        return None
    old, new = (
        np.full(2, run.unreliability) if bounds is None else bounds
        for run, bounds in zip(versions, sampled, strict=True)
    )
    if (old == new).all():  # the same states gave the same figures
        return 0.0, 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(new[0] / old[1] - 1), float(new[1] / old[0] - 1)


def _by_intensity(
    versions: Versions, steps: Sequence[Architecture], said: tuple[list[str], list[str]]
) -> _Split:
    """The parts' intensities add up in each of the steps, so a change is the sum of theirs."""
    settled = [long_run_intensity(model) for model in steps]
    said[0].extend(settled[0].notices)
    said[1].extend(settled[3].notices)
    loads = [np.append(step.modules, step.interfaces) for step in settled]
    old, pruned = map(versions.of_old, loads[:2])
    carried, new = map(versions.of_new, (loads[2], loads[3] / versions.new_unit))
    return _Split(
        Version(None, None, settled[0].intensity),
        Version(None, None, settled[3].intensity / versions.new_unit),
        difference(pruned, old) + difference(new, carried, 1e-14),
        difference(carried, pruned),
    )
