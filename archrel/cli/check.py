"""archrel check"""

from __future__ import annotations

from archrel.analysis.check import check
from archrel.cli import options
from archrel.cli.output import finish
from archrel.formats.model_file import load


def command(model: options.Model, set_: options.Set = None, as_json: options.Json = False) -> None:
    """Check a model file without solving it."""
    finish(check(load(model, parameters=options.pairs(set_))), as_json)
