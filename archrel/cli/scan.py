"""The command `archrel scan`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.cli import options
from archrel.cli.output import check_outputs, finish
from archrel.source.scanning import scan


def command(
    path: Annotated[str, typer.Argument(metavar="PATH", help="A folder of Python source, or one file.")],
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """The modules and interfaces of Python source, without running it."""
    check_outputs(path, report=report)
    finish(scan(path), as_json, report)
