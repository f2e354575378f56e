"""The command `archrel analyze`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import typer

from archrel.analysis.analyze.analyze import Analysis, analyze
from archrel.cli import options
from archrel.cli.output import check_outputs, finish, gate
from archrel.errors import InputError
from archrel.model.shared_arguments import read_probability
from archrel.modelfile.document import load
from archrel.report.numbers import duration


def command(
    model: options.Model,
    at: options.At = None,
    horizon: options.Horizon = None,
    fail: options.Fail = None,
    down: options.Down = None,
    require: Annotated[
        str | None,
        typer.Option(
            metavar="R", help="Exit with status 1 if one run, or R(t) at a time asked for, is below R."
        ),
    ] = None,
    interval: Annotated[
        str | None,
        typer.Option(metavar="LEVEL", help="Carry the model's evidence through to an interval, such as 0.9."),
    ] = None,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """How reliable the system is, and which modules are weakest."""
    check_outputs(model, report=report)
    required = None if require is None else read_probability(require, "require")
    architecture = load(model, parameters=options.pairs(set_))
    if required and not (architecture.chain.has_end or at or horizon):
        raise InputError("the model has no END, so --require needs a time. Add --at.", model)
    with options.about(model):
        result = analyze(
            architecture,
            at=at,
            horizon=horizon,
            fail=options.pairs(fail, "--fail"),
            down=down,
            interval=interval,
            seed=seed,
            scheduler=scheduler,
        )
    finish(result, as_json, report)
    if required:
        gate(required, _figures(result))


def _figures(result: Analysis) -> Iterator[tuple[str, float, float]]:
    """Yield what --require checks, as (label, reliability, unreliability)."""
    if run := result.discrete:
        yield "the reliability of one run", run.reliability, run.unreliability
    if service := result.continuous:
        last = service.times.argmax()  # R(t) never rises, so the latest time is the worst
        time = duration(service.times[last], result.time_unit)
        yield f"the reliability over {time}", service.reliability[last], service.unreliability[last]
