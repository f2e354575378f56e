"""The command `archrel compare`."""

from __future__ import annotations

import sys
from typing import Annotated

import typer

from archrel.analysis.compare.compare import Comparison, compare
from archrel.cli import options
from archrel.cli.output import MISSED, check_outputs, finish, gate
from archrel.cli.rank import MeanOver
from archrel.errors import AccuracyError, InputError, quote, suggest
from archrel.expressions import Scope
from archrel.model.shared_arguments import read_probability
from archrel.modelfile.document import load
from archrel.report.numbers import number

# The relative tolerance of --max-increase, which is the solver's accuracy. A rise of exactly the allowed
# share must not fail because of rounding.
_ROUNDING = 1e-9


def command(
    old: Annotated[str, typer.Argument(metavar="OLD", help="The model file as it was.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The model file as it is to be.")],
    require: Annotated[
        str | None,
        typer.Option("--require", metavar="R", help="Exit with status 1 if the new version is below R."),
    ] = None,
    max_increase: Annotated[
        str | None,
        typer.Option(
            "--max-increase",
            metavar="SHARE",
            help="Exit with status 1 if failures rise by more than this share, such as 0 or 5%.",
        ),
    ] = None,
    at: MeanOver = None,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """The change in reliability between two versions, and what causes it."""
    check_outputs(old, new, report=report)
    required = None if require is None else read_probability(require, "require")
    allowed = None if max_increase is None else _read_share(max_increase)
    settings, models = options.pairs(set_), [load(old), load(new)]
    known = [name for model in models for name in model.parameters]
    for name in settings:
        if name not in known:
            raise InputError(f"--set: neither version has a parameter {quote(name)}. {suggest(name, known)}")
    models = [
        m.with_parameters({name: settings[name] for name in settings if name in m.parameters}) for m in models
    ]
    if required and not all(model.chain.has_end for model in models):
        raise InputError("--require: without END there is no reliability of one run. Use --max-increase.")
    result = compare(*models, at=at)
    finish(result, as_json, report)
    too_much = allowed is not None and _exceeds(result, allowed)
    if required and result.new.reliability is not None and result.new.unreliability is not None:
        gate(required, [("the new version's reliability", result.new.reliability, result.new.unreliability)])
    if too_much:
        raise typer.Exit(MISSED)


def _read_share(text: str) -> float:
    try:
        share = Scope().value(text)
    except InputError as error:
        raise InputError(f"--max-increase: {error}") from None
    if share <= -1:
        raise InputError(
            f"--max-increase: failures cannot fall by {quote(text)}. Give a share such as 0 or 5%."
        )
    return share


def _exceeds(result: Comparison, allowed: float) -> bool:
    """Return whether failures rise by more than `allowed`, and if so, say so on standard error."""
    if (bounds := result.increase_bounds) and bounds[0] <= allowed < bounds[1]:
        raise AccuracyError(
            f"outage states were sampled, and failures may have changed by {100 * bounds[0]:+.2g}% to "
            f"{100 * bounds[1]:+.2g}%, which does not settle --max-increase. Allow a share outside that range."
        )
    if result.increase is not None and result.increase <= allowed + (1 + allowed) * _ROUNDING:
        return False
    change = "rise from none" if result.increase is None else f"change by {100 * result.increase:+.4g}%"
    sys.stderr.write(f"allowed failures to rise by {number(100 * allowed)}%, but they {change}\n")
    return True
