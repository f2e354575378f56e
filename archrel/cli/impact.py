"""The command `archrel impact`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.analysis.impact.impact import impact
from archrel.cli import options, run_options
from archrel.cli.output import check_outputs, finish
from archrel.errors import InputError
from archrel.learn.learning import learn
from archrel.modelfile.document import load


@run_options.reads_runs
def command(
    model: Annotated[
        list[str],
        typer.Argument(
            metavar="MODEL|RUNS...", help="A model file, or traces to learn a model of calls from."
        ),
    ],
    rate: Annotated[
        str, typer.Option("--rate", metavar="P", help="The share of its calls on which a flaky module fails.")
    ] = "0.05",
    fail: options.Fail = None,
    down: options.Down = None,
    set_: options.Set = None,
    run_flags: run_options.RunFlags = run_options.DEFAULT_FLAGS,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """What the outage or the flakiness of each module and resource would do."""
    check_outputs(*model, report=report)
    if not run_options.is_model(model[0]):
        if set_:
            raise InputError("--set: a model that is learned from traces has no parameters. Leave it out.")
        architecture = learn(run_flags.read(model, calls=True), calls=True)
    elif len(model) > 1 or run_flags != run_options.DEFAULT_FLAGS:
        raise InputError(
            "this is a model, so it takes no traces and no flags for them. Give one or the other.", model[0]
        )
    else:
        architecture = load(model[0], parameters=options.pairs(set_))
    with options.about(model[0]):
        result = impact(architecture, rate=rate, fail=options.pairs(fail, "--fail"), down=down)
    finish(result, as_json, report)
