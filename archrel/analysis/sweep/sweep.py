"""`sweep`: solves a model at each point of a grid of values for one or two parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from archrel.analysis.sweep.grid import MAX_POINTS, Axis, Values, read_axis
from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import AccuracyError, InputError, quote, suggest
from archrel.model.architecture import Architecture, expect_model
from archrel.model.shared_arguments import Time
from archrel.results import INTERNAL, Result
from archrel.solve.averaging.policy import Averaged, choose_window
from archrel.solve.outcome import estimate_notice
from archrel.solve.review import review
from archrel.solve.solver import Solver
from archrel.work import map_tasks

if TYPE_CHECKING:
    from archrel.availability.system import System

# The fields of `Sweep` that hold a figure for each point.
FIGURES = (
    *("reliability", "unreliability", "reliability_if_handled", "intensity"),
    *("availability", "unavailability", "mttf"),
)
REWARD_FIGURES = ("long_run", "until_failure", "accumulated")
# The limit on the batches that the points are split into. It is enough to keep a cluster busy, and few enough
# that sending the model with each batch costs little.
_TASKS = 64
_MOST_LOCAL_NOTICES = 10  # the limit on the listed notices that apply to only some of the points

Point = tuple[int, ...]  # an index into the values of each axis


class PointResult(NamedTuple):
    """The figures and notices at one point. A reward's figures have keys such as `long_run/NAME`."""

    figures: dict[str, float]
    notices: list[str]
    mttf_status: str | None = None


@dataclass(frozen=True, eq=False)
class Sweep(Result):
    """The result of `sweep`. Each array has an entry for each point, and is None where it does not apply.

    Attributes
    ----------
    parameters : tuple of str
    values : ndarray
        The parameter's value at each point. With two parameters it holds pairs, and the second changes faster.
    time, time_unit
        The time that was asked for, if any, and the unit of all times and rates.
    reliability, unreliability : ndarray or None
        The figures in service up to `time` or, if no time was asked for, those of one run.
    reliability_if_handled : ndarray or None
        The reliability of one run if every call whose handling is unknown is handled.
    intensity : ndarray or None
        The long-run failure intensity of a model without END.
    availability, unavailability : ndarray or None
        The steady-state figures of an availability model.
    mttf : ndarray or None
        NaN where there is no finite figure.
    mttf_status : tuple of str or None
        For an architecture: "finite", "infinite" or "not-computed" at each point.
    rewards : mapping
        For each reward of an availability model, its `long_run`, `until_failure` and `accumulated`.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> result = archrel.sweep(archrel.load("models/deployment.yaml"), {"tries": [1, 2, 3]})
    >>> result.values.tolist(), int(result.reliability.argmax())
    ([1.0, 2.0, 3.0], 2)
    """

    view = "sweep"

    parameters: tuple[str, ...]
    values: Floats
    time: float | None
    time_unit: str | None
    reliability: Floats | None
    unreliability: Floats | None
    reliability_if_handled: Floats | None
    intensity: Floats | None
    availability: Floats | None
    unavailability: Floats | None
    mttf: Floats | None
    mttf_status: tuple[str, ...] | None
    rewards: Mapping[str, Mapping[str, Floats | None]]
    notices: tuple[str, ...]
    unreliability_if_handled: Floats | None = field(metadata=INTERNAL, repr=False)
    axes: tuple[Axis, ...] = field(metadata=INTERNAL, repr=False)
    model: Architecture | System = field(metadata=INTERNAL, repr=False)


def sweep(
    model: Architecture | System,
    parameters: Mapping[str, Values],
    *,
    at: Time | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Solve a model for each value, or pair of values, of one or two parameters.

    Parameters
    ----------
    model : Architecture or System
    parameters : mapping of str to values
        For each parameter a list, or text: "0.5:0.9:5" for even steps, "1e-6:1e-3:4:log" for even ratios.
    at : float or str, optional
        Give the reliability in service up to this time, and not that of one run.
    scheduler : str, optional
        The address of a Dask cluster to spread the points over.

    Returns
    -------
    Sweep
        Reliabilities; long-run intensities if there is no END; for a System, availabilities and rewards.

    Examples
    --------
    >>> import archrel
    >>> modules = {"web": {"calls": ["db"]}, "db": {"reliability": "r"}}
    >>> model = archrel.from_dict({"parameters": {"r": 0.9}, "modules": modules, "start": "web"})
    >>> archrel.sweep(model, {"r": "0.5:1:3"}).reliability.tolist()
    [0.5, 0.75, 1.0]
    """
    from archrel.availability.system import System

    if not isinstance(model, System):
        expect_model(model)
    axes = _read_axes(model, parameters)
    time = None if at is None else model.read_time(at)
    points = list(itertools.product(*(range(len(axis.values)) for axis in axes)))
    size = math.ceil(len(points) / _TASKS)
    batches = [points[first : first + size] for first in range(0, len(points), size)]
    done = map_tasks(partial(_evaluate, model, axes, time), batches, "Sweeping", scheduler)
    results = [result for batch in done for result in batch]

    def column(key: str) -> Floats | None:
        if not any(key in result.figures for result in results):
            return None
        return np.array([result.figures.get(key, math.nan) for result in results])

    statuses = tuple(result.mttf_status for result in results if result.mttf_status)
    values = np.array(list(itertools.product(*(axis.values for axis in axes))))
    return Sweep(
        parameters=tuple(parameters),
        values=values[:, 0] if len(axes) == 1 else values,
        time=time,
        time_unit=model.time_unit,
        **{key: column(key) for key in (*FIGURES, "unreliability_if_handled")},
        mttf_status=statuses or None,
        rewards={
            name: {key: column(f"{key}/{name}") for key in REWARD_FIGURES}
            for name in (model.rewards if isinstance(model, System) else ())
        },
        notices=_merge_notices(axes, points, results),
        axes=axes,
        model=model,
    )


def _read_axes(model: Architecture | System, parameters: Mapping[str, Values]) -> tuple[Axis, ...]:
    if not 1 <= len(parameters) <= 2:
        raise InputError(
            f"a sweep takes one or two parameters, not {len(parameters)}. Write NAME=FROM:TO:COUNT."
        )
    for name in parameters:
        if name not in model.parameters:
            remedy = "Define it under 'parameters', and use it in place of a number."
            remedy = suggest(name, model.parameters) if model.parameters else remedy
            raise InputError(f"there is no parameter {quote(name)}. {remedy}")
    axes = tuple(read_axis(name, values, model.time_unit) for name, values in parameters.items())
    if (count := math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points, and the limit is {MAX_POINTS:,}. Take fewer.")
    return axes


def _evaluate(
    model: Architecture | System, axes: Sequence[Axis], time: float | None, points: Sequence[Point]
) -> list[PointResult]:
    """Solve the model at each of these points. An error is raised again with the point in its message."""
    results = []
    for point in points:
        try:
            changed = model.with_parameters({a.name: a.texts[i] for a, i in zip(axes, point, strict=True)})
            solve = _solve_architecture if isinstance(changed, Architecture) else _solve_system
            results.append(solve(changed, time))  # type: ignore[arg-type]
        except InputError as error:
            where = f"with {_label(axes, point)}"
            raise InputError([replace(f, message=f"{where}: {f.message}") for f in error.faults]) from None
        except AccuracyError as error:
            raise AccuracyError(f"with {_label(axes, point)}: {error}") from None
    return results


def _solve_architecture(model: Architecture, time: float | None) -> PointResult:
    notices = review(model)
    if time is not None:
        result = _solve_in_service(model, time)
    else:
        result = _solve_one_run(model) if model.chain.has_end else _solve_long_run(model)
    return result._replace(notices=notices + result.notices)


def _solve_one_run(model: Architecture) -> PointResult:
    solver = Solver(model)
    solved, notices = solver.both_reliabilities(), solver.notices
    pairs = zip(solved.reliability.tolist(), solved.unreliability.tolist(), strict=True)
    if solved.bounds is not None:
        notices.append(estimate_notice(*solved.bounds[:, 0]))
    figures = {}
    for suffix, pair in zip(("", "_if_handled"), pairs, strict=False):
        figures[f"reliability{suffix}"], figures[f"unreliability{suffix}"] = pair
    return PointResult(figures, notices + solver.averaged.notices(figures["unreliability"]))


def _solve_in_service(model: Architecture, time: float) -> PointResult:
    from archrel.solve.service.continuous import analyze_continuous

    service, notices = analyze_continuous(model, model.chain, np.array([time]))
    figures = {"reliability": service.reliability[0], "unreliability": service.unreliability[0]}
    return PointResult(figures | {"mttf": _or_nan(service.mttf)}, notices, service.mttf_status)


def _solve_long_run(model: Architecture) -> PointResult:
    from archrel.solve.service.steady_state import steady_state

    notices = [
        f"The model has no END, so this is its long-run intensity. Ask for R(t) with {argument('at')}."
    ]
    averaged = Averaged(model, window := choose_window(model, None, by_run=False))
    if window.time:
        # The MTTF differs between points. The notice leaves its value out, so that it is listed once.
        words = "the MTTF at each point" if window.meaning == "the MTTF" else window.words(model.time_unit)
        notices.append(averaged.window_notice(words))
    long_run = steady_state(averaged.model)
    return PointResult({"intensity": long_run.intensity}, [*notices, *long_run.notices])


def _solve_system(system: System, time: float | None) -> PointResult:
    from archrel.availability.summary import summarize

    summary = summarize(system, time)
    figures = dict(summary.figures)
    for name, reward in summary.rewards.items():
        figures[f"long_run/{name}"] = reward.long_run
        figures[f"until_failure/{name}"] = _or_nan(reward.until_failure)
        if time is not None:
            figures[f"accumulated/{name}"] = float(reward.accumulated[0])
    return PointResult(figures, summary.notices)


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _label(axes: Sequence[Axis], point: Point) -> str:
    return ", ".join(
        f"{axis.name}={axis.values[index]:.15g}" for axis, index in zip(axes, point, strict=True)
    )


def _merge_notices(axes: Sequence[Axis], points: list[Point], results: list[PointResult]) -> tuple[str, ...]:
    """List each notice once. A notice that applies to only some points names the first of them."""
    points_of: dict[str, list[Point]] = {}
    for point, result in zip(points, results, strict=True):
        for notice in dict.fromkeys(result.notices):
            points_of.setdefault(notice, []).append(point)
    local = [
        f"With {_label(axes, where[0])}{f' and at {len(where) - 1:,} more' if where[1:] else ''}: {notice}"
        for notice, where in points_of.items()
        if len(where) < len(points)
    ]
    if (hidden := len(local) - _MOST_LOCAL_NOTICES) > 0:
        local[_MOST_LOCAL_NOTICES:] = [
            f"{hidden:,} more notices hold at single points. Analyze one with {argument('parameters')} to see its own."
        ]
    return (*(notice for notice, where in points_of.items() if len(where) == len(points)), *local)
