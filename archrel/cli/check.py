"""The command `archrel check`."""

from __future__ import annotations

from archrel.analysis.check import check
from archrel.availability.check import check_system
from archrel.availability.system import System
from archrel.cli import options
from archrel.cli.output import finish
from archrel.modelfile.system import load_either


def command(model: options.Model, set_: options.Set = None, as_json: options.Json = False) -> None:
    """Check an architecture or an availability file without solving it."""
    loaded = load_either(model, options.pairs(set_))
    finish(check_system(loaded) if isinstance(loaded, System) else check(loaded), as_json)
