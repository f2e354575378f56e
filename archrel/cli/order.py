"""The command `archrel order`."""

from __future__ import annotations

from archrel.cli import options, run_options
from archrel.cli.output import check_outputs, finish
from archrel.learn.chain.order import DEFAULT_MAX_ORDER, select_order
from archrel.learn.learning import read_choices


@run_options.reads_runs
def command(
    runs: run_options.Paths,
    max_order: run_options.MaxOrder = DEFAULT_MAX_ORDER,
    criterion: run_options.Criterion = "bic",
    run_flags: run_options.RunFlags = run_options.DEFAULT_FLAGS,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """How much history the runs' next step depends on."""
    check_outputs(*runs, report=report)
    read_choices("fixed", criterion, max_order)  # check the flags before the slow reading of the runs
    observed = run_flags.read(runs)
    finish(select_order(observed, criterion=criterion, max_order=max_order), as_json, report)
