"""The command `archrel record`."""

from __future__ import annotations

import sys
from contextlib import nullcontext, redirect_stdout
from typing import Annotated

import typer

from archrel.cli.output import check_outputs, finish
from archrel.source.recording import MAX_VISITS, record

_STANDARD_ERROR = 2  # its file descriptor


def command(
    program: Annotated[
        list[str], typer.Argument(metavar="COMMAND", help="What to run, after a --, as in: -- pytest tests")
    ],
    package: Annotated[
        list[str],
        typer.Option("--package", metavar="NAME", help="The package, as it is imported. Repeatable."),
    ],
    output: Annotated[str, typer.Option("--output", "-o", metavar="RUNS", help="The CSV file to write.")],
    max_visits: Annotated[
        int, typer.Option("--max-visits", metavar="N", help="The most visits to keep of one run.")
    ] = MAX_VISITS,
    as_json: Annotated[
        bool,
        typer.Option("--json", help="Print one JSON object. The program's output goes to standard error."),
    ] = False,
) -> None:
    """Run a Python program or pytest, and write its runs for learn."""
    check_outputs(output=output)
    stdout = _STANDARD_ERROR if as_json else None
    result = record(program, output, package=package, max_visits=max_visits, stdout=stdout)
    with nullcontext() if as_json else redirect_stdout(sys.stderr):  # the program has standard output
        finish(result, as_json, wrote=output if result.runs else None)
    raise typer.Exit(result.exit_status)
