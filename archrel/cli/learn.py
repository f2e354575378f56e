"""The command `archrel learn`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from archrel.cli import options, run_options
from archrel.cli.output import check_outputs, finish
from archrel.learn.chain.order import DEFAULT_MAX_ORDER
from archrel.learn.learning import learn, learn_calls, read_choices
from archrel.learn.summary import Learning, summarize, summarize_calls
from archrel.modelfile.traces import write_learned

if TYPE_CHECKING:
    from archrel.learn.hidden.estimation import HiddenLearning


@run_options.reads_runs
def command(
    runs: run_options.Paths,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")
    ] = None,
    calls: run_options.Calls = False,
    hidden: Annotated[
        str | None,
        typer.Option(
            metavar="TEMPLATE",
            help="A model whose modules say which events they emit, for logs that do not name modules.",
        ),
    ] = None,
    order: run_options.Order = "variable",
    max_order: run_options.MaxOrder = DEFAULT_MAX_ORDER,
    criterion: run_options.Criterion = "bic",
    run_flags: run_options.RunFlags = run_options.DEFAULT_FLAGS,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Learn a model from traces, event logs or runs."""
    check_outputs(*runs, *filter(None, [hidden]), output=output, report=report)
    choices = read_choices(order, criterion, max_order, calls=calls, hidden=hidden is not None)
    result: Learning | HiddenLearning
    if hidden is not None:
        from archrel.learn.hidden.estimation import learn_hidden
        from archrel.modelfile.document import load

        template = load(hidden)  # first, so that its errors show before the slow reading of the runs
        result = learn_hidden(run_flags.read(runs), template, *choices)
    elif calls:
        observed = run_flags.read(runs, calls=True)
        result = summarize_calls(observed, *learn_calls(observed))
    else:
        observed = run_flags.read(runs)
        result = summarize(observed, learn(observed, order=order, criterion=criterion, max_order=max_order))
    if output is None:
        result = replace(result, notices=(*result.notices, "No model was written. Add -o MODEL to keep it."))
    else:
        write_learned(result, output)
    finish(result, as_json, report, wrote=output)
