"""The command `archrel advise`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.analysis.advise import advise
from archrel.cli import data_options, options
from archrel.cli.output import check_outputs, finish
from archrel.growth.readers.failures import read_failures
from archrel.modelfile.document import load


def command(
    model: options.Model,
    failures: Annotated[
        str, typer.Option(metavar="DATA", help="A table of the whole system's test failures.")
    ],
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Compare the models over this time, and not one run.")
    ] = None,
    end: data_options.EndTime = None,
    start: data_options.StartTime = None,
    time_unit: data_options.TimeUnit = None,
    sheet: data_options.Sheet = None,
    column: data_options.Column = None,
    date_order: data_options.DateOrder = None,
    decimal: data_options.Decimal = None,
    encoding: options.Encoding = None,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Which reliability model suits the system, and which evidence to collect next."""
    check_outputs(model, failures, report=report)
    architecture = load(model, parameters=options.pairs(set_))
    data = read_failures(
        failures,
        encoding=encoding,
        **data_options.as_arguments(end, start, time_unit, sheet, column, date_order, decimal),
    )
    with options.about(model):
        result = advise(architecture, failures=data, at=at)
    finish(result, as_json, report)
