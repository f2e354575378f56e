"""How every command ends: the result, its notices, its page, and the verdict of a gate."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable
from contextvars import ContextVar

import typer

from archrel.errors import InputError, printable
from archrel.results import Result

MISSED, PIPE_CLOSED = 1, 141
_ROUNDING = 1e-12  # a model that meets a requirement exactly must not miss it by its last bit

command_line: ContextVar[tuple[str, ...]] = ContextVar("command_line", default=())


def finish(result: Result, as_json: bool, report: str | None = None, *, text: str | None = None) -> None:
    """Write the page, then print the result. `text` stands in for its usual plain form."""
    if report is not None:
        from archrel.report.page import write_page

        write_page(result, report, command_line.get())
    if as_json:
        say(json.dumps(result.to_dict(), allow_nan=False))
        return
    say(str(result) if text is None else text.removesuffix("\n"))
    for notice in result.notices:
        sys.stderr.write(f"notice: {printable(notice)}\n")


def say(text: str) -> None:
    """One or more lines to standard output."""
    try:
        sys.stdout.write(text + "\n")
        sys.stdout.flush()
    except OSError as error:
        # What is still buffered must go somewhere, or Python complains of it at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(PIPE_CLOSED) from None
        raise InputError(f"cannot write the output ({error.strerror}). Send it somewhere else.") from None


def keep_apart(output: str | None, *inputs: str) -> None:
    """Refuse to write a result over one of the files that it came from."""
    for given in inputs if output is not None and os.path.isfile(output) else ():
        if os.path.isfile(given) and os.path.samefile(str(output), given):
            raise InputError("this file is an input too, and would be lost. Name another output.", output)


def gate(required: tuple[float, float], figures: Iterable[tuple[str, float, float]]) -> None:
    """Exit with status 1 if a figure is below the requirement. Each comes with its complement."""
    from archrel.report.numbers import nines

    least, most_lack = required
    missed = [
        f"required {nines(*required)}, but {label} is {nines(value, lack)}\n"
        for label, value, lack in figures
        if not (lack <= most_lack * (1 + _ROUNDING) and value >= least * (1 - _ROUNDING))
    ]
    if missed:
        sys.stderr.write("".join(missed))
        raise typer.Exit(MISSED)
