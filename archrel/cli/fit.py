"""The command `archrel fit`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.cli import data_options, options
from archrel.cli.output import check_outputs, finish
from archrel.errors import bad_argument, quote
from archrel.growth.cox import BASELINES
from archrel.growth.fit import fit_growth
from archrel.growth.readers.failures import read_failures
from archrel.model.families import ALIASES, FAMILIES


def command(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A table of failures: CSV, TSV, a workbook or JSON.")
    ],
    end: data_options.EndTime = None,
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"Fit only this one. Repeatable. {', '.join([*FAMILIES, *ALIASES, *BASELINES])}.",
        ),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="TIME", help="Forecast for this time after the end. Repeatable."),
    ] = None,
    horizon: options.Horizon = None,
    target: Annotated[
        str | None, typer.Option(metavar="RATE", help="How much more testing to reach this intensity?")
    ] = None,
    costs: Annotated[
        str | None,
        typer.Option(
            metavar="IN_TEST,IN_FIELD,PER_TIME",
            help="When is release cheapest? The costs of a fault fixed in test, of one in the field, and of test time.",
        ),
    ] = None,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A column of test effort, for the Cox models. Repeatable."),
    ] = None,
    effort: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=X[,X...]", help="The effort planned for the coming intervals. Repeatable."
        ),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Fit each value of this column apart.")
    ] = None,
    criterion: Annotated[str, typer.Option(metavar="aic|bic", help="What ranks the models.")] = "aic",
    interval: Annotated[str, typer.Option(metavar="LEVEL", help="The level of the intervals.")] = "0.95",
    holdout: Annotated[
        str, typer.Option(metavar="SHARE", help="The share of time held back for the prediction error.")
    ] = "0.2",
    tolerance: Annotated[float, typer.Option(metavar="X", help="How far a settled s may move.")] = 0.05,
    gains: Annotated[
        str, typer.Option(metavar="A,P,B,Q", help="The Kiefer-Wolfowitz gains A / t^P and B / t^Q.")
    ] = "1,1,1,0.25",
    s: Annotated[
        int | None, typer.Option("--s", metavar="N", help="The s of 'generalized'; 2 by default.")
    ] = None,
    start: data_options.StartTime = None,
    time_unit: data_options.TimeUnit = None,
    sheet: data_options.Sheet = None,
    column: data_options.Column = None,
    date_order: data_options.DateOrder = None,
    decimal: data_options.Decimal = None,
    encoding: options.Encoding = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit growth curves to test failures: faults left, and whether testing is enough."""
    check_outputs(data, report=report)
    plan = {
        name: _numbers(text, "effort", "4 or 4,4,8")
        for name, text in options.pairs(effort, "--effort").items()
    }
    failures = read_failures(
        data,
        by=by,
        encoding=encoding,
        covariates=covariate,
        **data_options.as_arguments(end, start, time_unit, sheet, column, date_order, decimal),
    )
    result = fit_growth(
        failures,
        models=model,
        s=s,
        criterion=criterion,
        interval=interval,
        holdout=holdout,
        at=at,
        horizon=horizon,
        target=target,
        tolerance=tolerance,
        gains=_numbers(gains, "gains", "1,1,1,0.25"),
        costs=costs,
        effort=plan,
    )
    finish(result, as_json, report)


def _numbers(text: str, name: str, example: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise bad_argument(name, f"cannot read {quote(text)}. Give numbers, as in {example}.") from None
