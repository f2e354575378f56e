"""archrel rank"""

from __future__ import annotations

from archrel.analysis.rank import rank
from archrel.cli import options
from archrel.cli.output import finish, keep_apart
from archrel.formats.model_file import load


def command(
    model: options.Model,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Which modules, interfaces and transitions limit reliability."""
    keep_apart(report, model)
    architecture = load(model, parameters=options.pairs(set_))
    with options.about(model):
        result = rank(architecture)
    finish(result, as_json, report)
