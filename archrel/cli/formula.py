"""The command `archrel formula`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.cli import options
from archrel.cli.output import finish
from archrel.modelfile.document import load


def command(
    model: options.Model,
    symbols: Annotated[
        str,
        typer.Option(
            "--symbols", metavar="KIND", help="parameters, or modules for their reliabilities per visit."
        ),
    ] = "parameters",
    keep: Annotated[
        list[str] | None,
        typer.Option("--keep", metavar="NAME", help="Keep only this one a symbol. Repeatable."),
    ] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print only the reliability, as LaTeX.")] = False,
    set_: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """The reliability of one run, and the visits, in closed form."""
    from archrel.analysis.formula.formula import formula  # here, so that `archrel --help` loads no SymPy

    architecture = load(model, parameters=options.pairs(set_))
    with options.about(model):
        result = formula(architecture, symbols=symbols, keep=keep or ())
    finish(result, as_json, text=result.latex if latex else None)
