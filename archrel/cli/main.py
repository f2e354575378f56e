"""The `archrel` command: find the subcommand, run it, and turn errors into exit statuses."""

from __future__ import annotations

import gc
import importlib
import io
import itertools
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from archrel import __version__
from archrel.arguments import spelled
from archrel.cli.output import command_line
from archrel.cli.progress import bar
from archrel.errors import AccuracyError, InputError, printable
from archrel.files.inputs import guarding_inputs
from archrel.units import SECONDS
from archrel.work import meter

# Each command is the function `command` in the module of that name in this package.
COMMANDS = (
    *("init", "check", "schema", "analyze", "availability"),
    *("order", "learn", "validate", "fit", "profile", "record", "scan"),
    *("impact", "rank", "allocate", "sweep", "compare", "simulate", "formula", "advise", "export"),
)
BAD_INPUT, INACCURATE, INTERNAL_ERROR, INTERRUPTED = 2, 3, 70, 130  # exit statuses
_VERBOSE = "--verbose"
_VERBOSE_HELP = "With any command: log which solver ran to standard error."
_TIME_FLAGS = ("--at", "--horizon", "--start", "--end")


def build(only: str | None = None) -> typer.Typer:
    """Build the Typer application. If `only` names a command, the others are not imported, to save time."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in [only] if only in COMMANDS else COMMANDS:
        command = importlib.import_module(f"archrel.cli.{name}").command
        # Without `short_help`, the list of commands would truncate the description.
        app.command(name, short_help=command.__doc__)(command)
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"archrel {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    verbose: Annotated[bool, typer.Option(_VERBOSE, help=_VERBOSE_HELP)] = False,
) -> None:
    """How reliable a software system is, from its architecture, and what to fix first.

    To start: archrel init model.yaml, then archrel analyze model.yaml.
    """


def _before_separator(arguments: Sequence[str]) -> list[str]:
    """The arguments before `--`. Those after it belong to the program that `archrel record` runs."""
    return list(itertools.takewhile("--".__ne__, arguments))


def _refuse_detached_unit(arguments: Sequence[str]) -> None:
    """Refuse `--at 8 h` without quotes, in which the shell splits the time from its unit."""
    ours = _before_separator(arguments)
    for flag, value, unit in zip(ours, ours[1:], ours[2:], strict=False):
        if flag in _TIME_FLAGS and value[-1:].isdigit() and unit in SECONDS and not os.path.exists(unit):
            raise InputError(f'{flag}: the time and its unit came apart. Write {flag} "{value} {unit}".')


@contextmanager
def _logging(arguments: Sequence[str]) -> Iterator[list[str]]:
    """Yield the arguments without `--verbose`. If it was given, log to standard error within the block."""
    ours = _before_separator(arguments)
    if _VERBOSE not in ours:
        yield list(arguments)
        return
    logger, handler = logging.getLogger("archrel"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(name)s: %(message)s"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield [*(word for word in ours if word != _VERBOSE), *arguments[len(ours) :]]
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    token = meter.set(bar if sys.stderr.isatty() else None)
    command_line.set(("archrel", *arguments))
    try:
        _refuse_detached_unit(arguments)
        with spelled("command"), guarding_inputs(), _logging(arguments) as rest:
            build(rest[0] if rest else None)(rest, prog_name="archrel")
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        sys.stderr.write("".join(f"error: {fault}\n" for fault in error.faults))
        return BAD_INPUT
    except AccuracyError as error:
        sys.stderr.write(f"error: no trustworthy result: {printable(str(error))}\n")
        return INACCURATE
    except MemoryError:
        sys.stderr.write("error: out of memory. Use a smaller input or a larger machine.\n")
        return INACCURATE
    finally:
        meter.reset(token)
    return 0


def main() -> None:
    # Collect garbage less often: imports and large files create many objects, but almost no garbage.
    gc.set_threshold(50_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # SIGTERM is turned into an exception, so that a half-written file is still removed.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = INTERRUPTED
    except Exception:
        # Python would exit with 1, which a pipeline would read as a missed --require.
        import traceback

        traceback.print_exc()
        sys.stderr.write("error: this is a bug in archrel. Please report it with the lines above.\n")
        status = INTERNAL_ERROR
    gc.freeze()  # skip the garbage collection at exit, since the operating system frees the memory anyway
    sys.exit(status)
