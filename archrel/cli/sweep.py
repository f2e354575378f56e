"""The command `archrel sweep`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.analysis.sweep.sweep import sweep
from archrel.cli import options
from archrel.cli.output import check_outputs, finish
from archrel.errors import InputError, listing
from archrel.modelfile.system import load_either


def command(
    model: options.Model,
    ranges: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=FROM:TO:COUNT...",
            help="One or two parameters. Add :log for logarithmic steps, or list the values: NAME=1,2,5.",
        ),
    ],
    at: Annotated[
        list[str] | None,
        typer.Option("--at", metavar="TIME", help="The reliability in service up to this time."),
    ] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print the table as CSV.")] = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE.csv", help="Also write the table as CSV.")
    ] = None,
    set_: options.Set = None,
    scheduler: options.Scheduler = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """How reliability or availability moves with one or two parameters."""
    check_outputs(model, output=output, report=report)
    swept, settings = options.pairs(ranges, "NAME=FROM:TO:COUNT"), options.pairs(set_)
    if both := [name for name in swept if name in settings]:
        raise InputError(f"--set: {listing(both)} is swept too. Keep one of the two.")
    if csv and as_json:
        raise InputError("--csv and --json both take standard output. Keep one, or write the CSV with -o.")
    if at and len(at) > 1:
        raise InputError("--at: a sweep takes one time. Keep one.")
    loaded = load_either(model, settings)
    with options.about(model):
        result = sweep(loaded, swept, at=at[0] if at else None, scheduler=scheduler)
    if output is not None:
        result.tables()["sweep"].to_csv(output)
    finish(result, as_json, report, text=result.tables()["sweep"].csv() if csv else None)
