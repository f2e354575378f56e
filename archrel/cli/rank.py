"""The command `archrel rank`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.analysis.rank import rank
from archrel.cli import options
from archrel.cli.output import check_outputs, finish
from archrel.modelfile.document import load

MeanOver = Annotated[
    str | None,
    typer.Option(
        "--at", metavar="TIME", help="Count a law that varies at its mean up to this time in service."
    ),
]


def command(
    model: options.Model,
    at: MeanOver = None,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """What limits reliability, and what one more attempt or replica would gain."""
    check_outputs(model, report=report)
    architecture = load(model, parameters=options.pairs(set_))
    with options.about(model):
        result = rank(architecture, at=at)
    finish(result, as_json, report)
