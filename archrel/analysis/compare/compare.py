"""`compare`: the change in reliability between two versions of a model, and the parts that cause it.

The change is made in three steps, and the effect of each step is split among the modules and interfaces:

1. The parts that the new version has removed stop failing.
2. The control flow and the calls change, while the failure laws and outages stay as they were.
3. The laws and outages change.

The second step gives each part's `from_usage`, and the other two give its `from_law`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from archrel.analysis.compare.single_points import NewSinglePoints, new_single_points
from archrel.analysis.compare.versions import Versions, match_versions
from archrel.arrays import Floats
from archrel.errors import InputError, listing
from archrel.model.architecture import Architecture, expect_model, least_exact
from archrel.model.shared_arguments import Time
from archrel.results import INTERNAL, Records, Result
from archrel.solve.averaging.policy import Window, choose_window, read_window, unused_window_notices
from archrel.solve.importance.law_effects import ROUNDING, difference
from archrel.solve.long_run import long_run_intensity
from archrel.solve.outcome import Outcome
from archrel.solve.review import review
from archrel.solve.solver import Solver


@dataclass(frozen=True)
class Cause:
    """One part's contribution to the change, which is `from_law` + `from_usage`.

    `from_law` is due to the part's own failure law and outages. `from_usage` is due to changes in the control
    flow or the calls, which alter how often the part's failures fail a run.
    """

    change: float
    from_law: float
    from_usage: float
    status: Literal["kept", "added", "removed"]


@dataclass(frozen=True)
class Version:
    """The figures of one version: those of one run, or else the long-run `intensity`."""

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
        The new reliability less the old. By the method "intensity", the new long-run intensity less the old.
    increase : float or None
        The rise in the unreliability or the intensity, as a share of the old figure. None for a rise from 0.
    time_unit : str or None
        The old version's unit of time.
    mean_over : float or None
        The time in service over which varying laws were averaged. None if no law varies, or if they were
        averaged over the first run.
    modules, interfaces : mapping of str to Cause
        Each with `change`, `from_law`, `from_usage` and `status`. The changes add up to the whole.
    new_single_points : tuple of str
        The modules and resources whose outage stops the new version, and did not stop the old.
    new_single_points_by_entry : mapping of str to tuple of str
        The new single points of failure of each entry point that has any.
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
    model: Architecture = field(metadata=INTERNAL, repr=False)  # the new version
    # The bounds on `increase`, if outage states were sampled.
    increase_bounds: tuple[float, float] | None = field(metadata=INTERNAL, repr=False)


@dataclass(frozen=True, eq=False)
class _Attribution:
    """The figures of both versions, and the change due to each of the parts that `Versions` lists."""

    old: Version
    new: Version
    from_law: Floats
    from_usage: Floats
    usage_total: float | None = None  # the sum of `from_usage`, if adding it up would lose digits
    increase_bounds: tuple[float, float] | None = None  # None unless outage states were sampled


def compare(old: Architecture, new: Architecture, *, at: Time | None = None) -> Comparison:
    """Find the change in reliability between two versions, and split it among the parts that cause it.

    Parameters
    ----------
    old, new : Architecture
        Their parts are matched by name. If one has no END, the long-run failure intensities are compared.
    at : float or str, optional
        A time in service, in the old version's unit. A law that varies in time is averaged up to this time.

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
    asked_window, version_notices = read_window(old, at), (review(old), review(new))
    by_run = old.chain.has_end and new.chain.has_end
    versions = match_versions(old, new, keep_times=by_run)
    notices, single_points = (
        [*versions.notices, *unused_window_notices(asked_window, old, new)],
        NewSinglePoints(),
    )
    try:
        window = _common_window(versions, asked_window, by_run)
        in_new_unit = replace(window, time=window.time and window.time / versions.new_unit)
        solvers = list(map(Solver, versions.stages, (window, window, window, in_new_unit)))
        attribution = (_attribute_by_run if by_run else _attribute_by_intensity)(
            versions, solvers, version_notices
        )
    except InputError as error:
        if by_run:
            raise
        raise InputError(f"a version has no END, so long-run intensities are compared, but {error}") from None
    for its_notices, solver, version in zip(
        version_notices, solvers[::3], (attribution.old, attribution.new), strict=True
    ):
        its_notices += solver.averaged.notices(version.unreliability or 0.0)
    method: Literal["exact", "approximate", "estimated", "intensity"]
    if by_run:
        method = least_exact(*(solver.method for solver in solvers))
        single_points = new_single_points(solvers[0].model, solvers[3].model)
        if (bounds := attribution.increase_bounds) and bounds[0] < 0 < bounds[1]:
            notices.append(
                f"The change and its causes are within the error of sampling: failures may have changed by "
                f"{100 * bounds[0]:+.2g}% to {100 * bounds[1]:+.2g}%."
            )
    else:
        method = "intensity"
        notices.append(
            "Without END there is no run to compare, so these are the long-run failure intensities."
        )
    part_changes = attribution.from_law + attribution.from_usage
    change = (
        math.fsum(part_changes)
        if attribution.usage_total is None
        else math.fsum(attribution.from_law) + attribution.usage_total
    )
    rise, old_figure = (
        (-change, attribution.old.unreliability) if by_run else (change, attribution.old.intensity)
    )
    columns = {"change": part_changes, "from_law": attribution.from_law, "from_usage": attribution.from_usage}
    # Adding 0.0, here and below, turns -0.0 into 0.0.
    columns = {key: values + 0.0 for key, values in columns.items()} | {"status": versions.status}
    count = len(versions.modules)
    return Comparison(
        method,
        attribution.old,
        attribution.new,
        change + 0.0,
        rise / old_figure + 0.0 if old_figure else None if rise > 0 else 0.0,
        old.time_unit,
        window.time,
        Records(versions.modules, Cause, **{key: values[:count] for key, values in columns.items()}),
        Records(versions.interfaces, Cause, **{key: values[count:] for key, values in columns.items()}),
        single_points.overall,
        single_points.by_entry,
        (*_merge_notices(*version_notices), *notices, *_structure_notices(old, new), *single_points.notices),
        new,
        attribution.increase_bounds,
    )


def _merge_notices(old: list[str], new: list[str]) -> list[str]:
    """List the notices that both versions share, and then the others with their version's name."""
    return [
        *(notice for notice in old if notice in new),
        *(f"Old version: {notice}" for notice in old if notice not in new),
        *(f"New version: {notice}" for notice in new if notice not in old),
    ]


def _common_window(versions: Versions, asked: Window | None, by_run: bool) -> Window:
    """Choose one window for averaging the varying laws of both versions, in the old version's unit of time.

    With two windows, a law that has not changed could have two different means. Unless the user asks for one,
    it is the shorter of the versions' own windows, which is that of the less reliable version.
    """
    old, new, windows = versions.stages[0], versions.stages[3], dict[float, Window]()
    for word, model, unit in (("old", old, 1.0), ("new", new, versions.new_unit)):
        if (window := choose_window(model, asked, by_run=by_run)).time is not None:
            meaning = window.meaning.replace("the MTTF", f"the {word} version's MTTF")
            windows.setdefault(window.time * unit, asked or Window(window.time * unit, meaning))
    return windows[min(windows)] if windows else Window(adjustable=True)


def _structure_notices(old: Architecture, new: Architecture) -> list[str]:
    """Notices for changed calls and resources, whose effect is attributed to parts that were not edited."""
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
    if changed := [
        name for name, chance in new.resources.items() if old.resources.get(name, chance) != chance
    ]:
        notices.append(
            f"The availability of {listing(changed)} differs. That is charged to the modules that run there."
        )
    return notices


def _attribute_by_run(
    versions: Versions, solvers: Sequence[Solver], version_notices: tuple[list[str], list[str]]
) -> _Attribution:
    """Split the change in the reliability of one run among the parts.

    `solvers` has a solver for each of `versions.stages`. The solvers' notices about the old and the new
    version are added to `version_notices`.
    """
    old, pruned, restructured, new = solvers
    is_pruned, old_outcome = versions.stages[1] is not versions.stages[0], old.outcome
    outcomes = old_outcome, pruned.outcome if is_pruned else old_outcome, restructured.outcome, new.outcome
    version_notices[0].extend(old_outcome.notices)
    version_notices[1].extend(new.outcome.notices)
    failures = [np.append(outcome.modules, outcome.interfaces) for outcome in outcomes]
    from_law = versions.new_by_part(restructured.effects(new))
    if is_pruned:
        from_law += versions.old_by_part(old.effects(pruned))
    from_usage = difference(versions.old_by_part(failures[1]), versions.new_by_part(failures[2]))
    usage_total = None
    if (before := outcomes[1].reliability) < 1e-3:
        # The parts' chances of failure sum to nearly 1, so their differences lose the digits of the total.
        after = outcomes[2].reliability
        usage_total = 0.0 if math.isclose(before, after, rel_tol=ROUNDING) else after - before
    figures = (
        Version(
            run.reliability, run.unreliability, None, run.reliability_if_handled, run.unreliability_if_handled
        )
        for run in outcomes[::3]
    )
    return _Attribution(
        next(figures),
        next(figures),
        from_law,
        from_usage,
        usage_total,
        _increase_bounds(old_outcome, outcomes[3]),
    )


def _increase_bounds(*versions: Outcome) -> tuple[float, float] | None:
    """Bound the relative rise in unreliability from the old version to the new. None if both are exact."""
    if not any(run.bounds for run in versions):
        return None
    old, new = (np.array(run.bounds or [run.unreliability] * 2) for run in versions)
    if (old == new).all():  # both versions gave the same figures for the same sample of states
        return 0.0, 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(new[0] / old[1] - 1), float(new[1] / old[0] - 1)


def _attribute_by_intensity(
    versions: Versions, solvers: Sequence[Solver], version_notices: tuple[list[str], list[str]]
) -> _Attribution:
    """Split the change in the long-run intensity among the parts, with the arguments of `_attribute_by_run`.

    At every stage the intensity is the sum of the parts' intensities, so each step's change is the sum of
    theirs.
    """
    long_runs = [long_run_intensity(solver.model) for solver in solvers]
    version_notices[0].extend(long_runs[0].notices)
    version_notices[1].extend(long_runs[3].notices)
    intensities = [np.append(stage.modules, stage.interfaces) for stage in long_runs]
    old, pruned = map(versions.old_by_part, intensities[:2])
    restructured, new = map(versions.new_by_part, (intensities[2], intensities[3] / versions.new_unit))
    return _Attribution(
        Version(None, None, long_runs[0].intensity),
        Version(None, None, long_runs[3].intensity / versions.new_unit),
        difference(pruned, old) + difference(new, restructured, 1e-14),
        difference(restructured, pruned),
    )
