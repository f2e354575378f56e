"""The command `archrel availability`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import typer

from archrel.availability.analyze import Availability, analyze_availability
from archrel.cli import options
from archrel.cli.output import check_outputs, finish, gate
from archrel.model.shared_arguments import read_probability
from archrel.modelfile.system import load_system
from archrel.report.numbers import duration


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The availability file.")],
    at: options.At = None,
    horizon: options.Horizon = None,
    require: Annotated[
        str | None,
        typer.Option(
            metavar="A",
            help="Exit with status 1 if the long-run availability, or A(t) at a time asked for, is below A.",
        ),
    ] = None,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """How much of the time a repairable system is up, and what takes it down."""
    check_outputs(file, report=report)
    required = None if require is None else read_probability(require, "require")
    system = load_system(file, parameters=options.pairs(set_))
    with options.about(file):
        result = analyze_availability(system, at=at, horizon=horizon)
    finish(result, as_json, report)
    if required:
        gate(required, _figures(result, whole_curve=horizon is not None))


def _figures(result: Availability, *, whole_curve: bool) -> Iterator[tuple[str, float, float]]:
    """Yield what --require checks, as (label, availability, unavailability).

    With `whole_curve`, the minimum of A(t) is checked instead of its value at each time.
    """
    yield "the long-run availability", result.availability, result.unavailability
    points = list(zip(result.times, result.point_availability, result.point_unavailability, strict=True))
    if whole_curve and (lowest := result.minimum):
        points = [(lowest.time, lowest.availability, lowest.unavailability)]
    for time, up, down in points:
        yield f"the availability at {duration(time, result.time_unit)}", up, down
