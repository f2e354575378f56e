"""The command `archrel init`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.cli import options
from archrel.cli.output import finish
from archrel.modelfile.starter import write_starter


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The file to create.")],
    as_json: options.Json = False,
) -> None:
    """Write a commented starter model."""
    finish(write_starter(file), as_json)
