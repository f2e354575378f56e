"""The command `archrel export`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.cli import options
from archrel.cli.output import check_outputs, finish
from archrel.errors import printable
from archrel.exporters.export import export
from archrel.modelfile.system import load_either


def command(
    model: options.Model,
    to: Annotated[
        str | None, typer.Option("--to", metavar="FORMAT", help="yaml, prism, dot, mermaid or graphml.")
    ] = None,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="For prism: the system in service, not one run.")
    ] = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write here, not to standard output.")
    ] = None,
    set_: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Write the model for another tool, or as plain numbers."""
    check_outputs(model, output=output)
    loaded = load_either(model, options.pairs(set_))
    with options.about(model):
        result = export(loaded, to=to, continuous=continuous, output=output)
    finish(
        result,
        as_json,
        text=result.text if output is None else f"Wrote {printable(output)} ({result.format}).",
    )
