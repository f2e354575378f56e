"""The output of the commands: the result, its notices, the HTML report and the verdict of --require."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable
from contextvars import ContextVar

import typer

from archrel.errors import InputError, printable, quote
from archrel.files.inputs import refuse_to_overwrite
from archrel.results import Result

# The exit statuses for a missed requirement, and for a closed pipe (128 + SIGPIPE).
MISSED, PIPE_CLOSED = 1, 141
# The relative tolerance of --require. A model that meets it exactly must not fail because of rounding.
_ROUNDING = 1e-12

# The command that is running, which the HTML report records.
command_line: ContextVar[tuple[str, ...]] = ContextVar("command_line", default=())


def finish(
    result: Result,
    as_json: bool,
    report: str | None = None,
    *,
    text: str | None = None,
    wrote: str | None = None,
) -> None:
    """Write the HTML report if `report` names a file, then print the result and its notices.

    `text` is printed instead of the result, if it is given. `wrote` is a file that the command has written,
    which is then mentioned. With `as_json`, only the result's JSON is printed.
    """
    if report is not None:
        from archrel.report.page import write_page

        write_page(result, report, command_line.get())
    if as_json:
        say(json.dumps(result.to_dict(), allow_nan=False))
        return
    say(str(result) if text is None else text.removesuffix("\n"))
    if wrote is not None:
        say(f"\nWrote {printable(wrote)}.")
    for notice in result.notices:
        sys.stderr.write(f"notice: {printable(notice)}\n")


def say(text: str) -> None:
    """Print the text and a newline to standard output. A closed pipe ends the command quietly."""
    try:
        sys.stdout.write(text + "\n")
        sys.stdout.flush()
    except OSError as error:
        # Send what is still buffered to the null device, or Python would report the error again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(PIPE_CLOSED) from None
        raise InputError(f"cannot write the output ({error.strerror}). Send it somewhere else.") from None


def check_outputs(*inputs: str, output: str | None = None, report: str | None = None) -> None:
    """Refuse the file names of -o and --report if they are unusable or would overwrite one of `inputs`.

    Commands call this first, so that no long computation is wasted.
    """
    named = {flag: path for flag, path in (("-o", output), ("--report", report)) if path is not None}
    for flag, path in named.items():
        if not path or path.startswith("-"):
            raise InputError(f"{flag}: {quote(path)} is not a file name. Name the file to write.")
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise InputError("cannot write it (no such folder). Make the folder, or name another.", path)
        refuse_to_overwrite(path, filter(os.path.isfile, inputs))
    if len(set(map(os.path.realpath, named.values()))) < len(named):
        raise InputError("-o and --report name the same file. Give each its own.", output)
    if report is not None and os.path.splitext(report)[1].lower() not in ("", ".html", ".htm"):
        raise InputError("--report writes a web page. Give it a name that ends in .html.", report)


def gate(required: tuple[float, float], figures: Iterable[tuple[str, float, float]]) -> None:
    """Exit with status 1 if any figure is below the required probability.

    `required` is (probability, complement), and each figure is (label, probability, complement). The
    complements are compared too, because probabilities very near 1 cannot be told apart as floats.
    """
    from archrel.report.numbers import nines

    least, largest_complement = required
    missed = [
        f"required {nines(*required)}, but {label} is {nines(value, complement)}\n"
        for label, value, complement in figures
        if not (complement <= largest_complement * (1 + _ROUNDING) and value >= least * (1 - _ROUNDING))
    ]
    if missed:
        sys.stderr.write("".join(missed))
        raise typer.Exit(MISSED)
