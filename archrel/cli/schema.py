"""The command `archrel schema`."""

from __future__ import annotations

from archrel.cli import options
from archrel.cli.output import say
from archrel.modelfile.schema import schema_text


def command(as_json: options.Json = False) -> None:
    """Print the JSON Schema of model files, for completion and checks in an editor."""
    say(schema_text().removesuffix("\n"))  # the schema is JSON, so --json changes nothing
