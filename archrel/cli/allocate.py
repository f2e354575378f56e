"""The command `archrel allocate`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.analysis.allocate.allocate import allocate
from archrel.cli import options
from archrel.cli.output import check_outputs, finish
from archrel.cli.rank import MeanOver
from archrel.modelfile.document import load, save


def command(
    model: options.Model,
    target: Annotated[
        str | None, typer.Option("--target", metavar="R", help="The reliability of one run.")
    ] = None,
    intensity: Annotated[
        str | None,
        typer.Option("--intensity", metavar="RATE", help="Or the long-run intensity, such as 1e-4/h."),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            metavar="NAME",
            help="equal (the default): one reliability for all; usage: the same failures from each; "
            "cost: the cheapest improvements.",
        ),
    ] = None,
    cost: Annotated[
        list[str] | None,
        typer.Option(
            "--cost", metavar="MODULE=C", help="The cost of a tenfold cut in its failures. Repeatable."
        ),
    ] = None,
    fixed: Annotated[
        list[str] | None, typer.Option("--fixed", metavar="MODULE", help="Leave it as it is. Repeatable.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the model with these budgets.")
    ] = None,
    at: MeanOver = None,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """How good each module must be for the system to meet a target."""
    check_outputs(model, output=output, report=report)
    architecture = load(model, parameters=options.pairs(set_))
    costs = options.pairs(cost, "--cost")
    with options.about(model):
        result = allocate(
            architecture,
            target=target,
            intensity=intensity,
            method=method,
            cost=costs,
            fixed=fixed or (),
            at=at,
        )
    if output is not None:
        save(result.model, output)
    finish(result, as_json, report, wrote=output)
