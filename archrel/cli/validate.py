"""The command `archrel validate`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.analysis.validate.validate import validate
from archrel.cli import options, run_options
from archrel.cli.output import check_outputs, finish
from archrel.errors import InputError
from archrel.modelfile.document import load


@run_options.reads_runs
def command(
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="[MODEL] RUNS...", help="The model, which --holdout does not need, then the runs."
        ),
    ],
    holdout: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="Test on this share of the runs, and learn from the rest."),
    ] = None,
    order: Annotated[
        str | None, typer.Option(metavar="K|fixed|variable", help="With --holdout, as for 'learn'.")
    ] = None,
    max_order: Annotated[
        int | None, typer.Option(metavar="K", help="With --holdout, as for 'learn'.")
    ] = None,
    criterion: Annotated[
        str | None, typer.Option(metavar="bic|aic|hq", help="With --holdout, as for 'learn'.")
    ] = None,
    calls: Annotated[bool, typer.Option("--calls", help="With --holdout, as for 'learn'.")] = False,
    fail: options.Fail = None,
    down: options.Down = None,
    seed: options.Seed = 0,
    set_: options.Set = None,
    run_flags: run_options.RunFlags = run_options.DEFAULT_FLAGS,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Predicted beside observed, on runs that the model was not fitted to."""
    check_outputs(*paths, report=report)
    has_model = holdout is None or run_options.is_model(paths[0])
    if has_model and len(paths) < 2:
        raise InputError("a model and runs are needed. Give MODEL RUNS..., or RUNS... with --holdout 0.3.")
    if set_ and not has_model:
        raise InputError("--set: there is no model to set a parameter in. Leave it out.")
    model = load(paths[0], parameters=options.pairs(set_)) if has_model else None
    observed = run_flags.read(paths[has_model:], calls=calls or bool(model and model.has_calls))
    result = validate(
        model,
        observed,
        holdout=holdout,
        seed=seed,
        order=order,
        criterion=criterion,
        max_order=max_order,
        calls=calls,
        fail=options.pairs(fail, "--fail"),
        down=down,
    )
    finish(result, as_json, report)
