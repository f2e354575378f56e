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
from archrel.model.architecture import Architecture, expect_model, least_exact
from archrel.model.questions import Time
from archrel.results import INTERNAL, Records, Result
from archrel.solve.averaging.policy import Window, choose_window, read_window, unused_window_notices
from archrel.solve.importance.law_effects import ROUNDING, difference
from archrel.solve.long_run import long_run_intensity
from archrel.solve.outcome import Outcome
from archrel.solve.review import review
from archrel.solve.solver import Solver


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
    asked, said = read_window(old, at), (review(old), review(new))
    by_run = old.chain.has_end and new.chain.has_end
    versions = bridge(old, new, keep_times=by_run)
    notices, points = [*versions.notices, *unused_window_notices(asked, old, new)], NewSinglePoints()
    try:
        window = _common_window(versions, asked, by_run)
        in_new_unit = replace(window, time=window.time and window.time / versions.new_unit)
        solvers = list(map(Solver, versions.steps, (window, window, window, in_new_unit)))
        split = (_by_run if by_run else _by_intensity)(versions, solvers, said)
    except InputError as error:
        if by_run:
            raise
        raise InputError(f"a version has no END, so long-run intensities are compared, but {error}") from None
    for notes, solver, version in zip(said, solvers[::3], (split.old, split.new), strict=True):
        notes += solver.averaged.notices(version.unreliability or 0.0)
    method: Literal["exact", "approximate", "estimated", "intensity"]
    if by_run:
        method = least_exact(*(solver.method for solver in solvers))
        points = new_single_points(solvers[0].model, solvers[3].model)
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
        window.time,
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


def _common_window(versions: Versions, asked: Window | None, by_run: bool) -> Window:
    """Both versions average over one window, so that an unchanged law is no change.

    It is the shorter of their own windows, which is that of the worse version.
    """
    old, new, windows = versions.steps[0], versions.steps[3], dict[float, Window]()
    for word, model, unit in (("old", old, 1.0), ("new", new, versions.new_unit)):
        if (window := choose_window(model, asked, by_run=by_run)).time is not None:
            meaning = window.meaning.replace("the MTTF", f"the {word} version's MTTF")
            windows.setdefault(window.time * unit, asked or Window(window.time * unit, meaning))
    return windows[min(windows)] if windows else Window(adjustable=True)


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


def _by_run(versions: Versions, solvers: Sequence[Solver], said: tuple[list[str], list[str]]) -> _Split:
    old, pruned, carried, new = solvers
    is_pruned, first = versions.steps[1] is not versions.steps[0], old.outcome
    outcomes = first, pruned.outcome if is_pruned else first, carried.outcome, new.outcome
    said[0].extend(first.notices)
    said[1].extend(new.outcome.notices)
    blame = [np.append(outcome.modules, outcome.interfaces) for outcome in outcomes]
    from_law = versions.of_new(carried.effects(new))
    if is_pruned:
        from_law += versions.of_old(old.effects(pruned))
    from_usage = difference(versions.of_old(blame[1]), versions.of_new(blame[2]))
    flow = None
    if (before := outcomes[1].reliability) < 1e-3:  # here it is the failures that are near 1
        after = outcomes[2].reliability
        flow = 0.0 if math.isclose(before, after, rel_tol=ROUNDING) else after - before
    ends = (
        Version(
            run.reliability, run.unreliability, None, run.reliability_if_handled, run.unreliability_if_handled
        )
        for run in outcomes[::3]
    )
    return _Split(next(ends), next(ends), from_law, from_usage, flow, _increase_bounds(first, outcomes[3]))


def _increase_bounds(*versions: Outcome) -> tuple[float, float] | None:
    if not any(run.bounds for run in versions):
        return None
    old, new = (np.array(run.bounds or [run.unreliability] * 2) for run in versions)
    if (old == new).all():  # the same states gave the same figures
        return 0.0, 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(new[0] / old[1] - 1), float(new[1] / old[0] - 1)


def _by_intensity(versions: Versions, solvers: Sequence[Solver], said: tuple[list[str], list[str]]) -> _Split:
    """The parts' intensities add up in each of the steps, so a change is the sum of theirs."""
    settled = [long_run_intensity(solver.model) for solver in solvers]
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
