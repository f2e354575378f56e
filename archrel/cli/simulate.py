"""The command `archrel simulate`."""

from __future__ import annotations

from typing import Annotated

import typer

from archrel.analysis.simulate.scenarios import Scenarios, draw_scenarios
from archrel.analysis.simulate.simulate import RUNS, Simulation, simulate
from archrel.cli import options
from archrel.cli.output import check_outputs, finish
from archrel.errors import InputError
from archrel.files.io import write_text
from archrel.modelfile.document import load
from archrel.traces.runs_out import dump_runs


def command(
    model: options.Model,
    runs: Annotated[str | None, typer.Option(metavar="N", help=f"Runs to walk.  [default: {RUNS}]")] = None,
    at: options.At = None,
    horizon: options.Horizon = None,
    fail: options.Fail = None,
    down: options.Down = None,
    interval: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="Level of the interval.  [default: 0.95]")
    ] = None,
    scenarios: Annotated[
        str | None, typer.Option(metavar="N", help="List N test scenarios drawn from the usage profile.")
    ] = None,
    cover: Annotated[
        bool,
        typer.Option("--cover", help="List the fewest test scenarios that take every transition and call."),
    ] = False,
    cover_variables: Annotated[
        bool,
        typer.Option(
            "--cover-variables",
            help="List test scenarios that reach each module with each class that it reads.",
        ),
    ] = False,
    pairs: Annotated[
        bool, typer.Option("--pairs", help="As --cover-variables, for each pair of classes.")
    ] = False,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the runs or scenarios as text."),
    ] = None,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Reliability by Monte Carlo, or test scenarios."""
    check_outputs(model, output=output, report=report)
    architecture = load(model, parameters=options.pairs(set_))
    ways = {
        "scenarios": scenarios is not None,
        "cover": cover,
        "cover-variables": cover_variables,
        "pairs": pairs,
    }
    # The flag that asks for test scenarios, if any.
    listing = next((flag for flag, given in ways.items() if given), None)
    if listing and (at or horizon or fail or down or runs is not None or interval is not None):
        raise InputError(
            f"--{listing} gives test scenarios and no reliability. "
            "Leave out --runs, --at, --horizon, --fail, --down and --interval."
        )
    result: Simulation | Scenarios
    with options.about(model):
        if listing:
            result = draw_scenarios(
                architecture,
                scenarios,
                cover=cover,
                cover_variables=cover_variables,
                pairs=pairs,
                seed=seed,
                scheduler=scheduler,
            )
        else:
            result = simulate(
                architecture,
                runs=runs,
                at=at,
                horizon=horizon,
                fail=options.pairs(fail, "--fail"),
                down=down,
                interval=interval,
                keep_runs=output is not None,
                seed=seed,
                scheduler=scheduler,
            )
    listed = None
    if (paths := result.paths) and (output is not None or not as_json):
        if isinstance(result, Scenarios) and result.values and result.method != "profile":
            from archrel.report.views.drawn_scenarios import lines

            listed = "".join(line + "\n" for line in lines(result, " "))
        else:
            listed = dump_runs(paths.modules, paths.codes, paths.lengths, paths.outcomes)
        if output is not None:
            write_text(output, listed)
    finish(result, as_json, report, text=listed if listing and output is None else None, wrote=output)
