"""The arguments and flags that commands share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated

import typer

from archrel.errors import InputError, quote

Model = Annotated[str, typer.Argument(metavar="MODEL", help="The model file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter. Repeatable.")
]
At = Annotated[
    list[str] | None,
    typer.Option("--at", metavar="TIME", help="A time in service, such as '8 h'. Repeatable."),
]
Horizon = Annotated[
    str | None, typer.Option("--horizon", metavar="TIME", help="A curve from 0 to this time.")
]
Fail = Annotated[
    list[str] | None,
    typer.Option(
        "--fail",
        metavar="NAME=P",
        help="What if this module or operation failed on this share of calls? Repeatable.",
    ),
]
Down = Annotated[
    list[str] | None,
    typer.Option("--down", metavar="NAME", help="What if this module or resource were down? Repeatable."),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding", metavar="NAME", help="The code page of text that is not UTF-8, such as cp1251."
    ),
]
Seed = Annotated[int, typer.Option("--seed", min=0, metavar="N", help="Seed of the random numbers.")]
Report = Annotated[str | None, typer.Option("--report", metavar="FILE.html", help="Also write a page.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]


def pairs(given: list[str] | None, flag: str = "--set") -> dict[str, str]:
    """Parse `NAME=VALUE` arguments. Each is split at its last `=`, since a module's name may contain one."""
    values: dict[str, str] = {}
    for text in given or []:
        name, equals, value = (part.strip() for part in text.rpartition("="))
        if not (name and equals and value):
            raise InputError(f"{flag}: cannot read {quote(text)}. Write it as NAME=VALUE.")
        if name in values:
            raise InputError(f"{flag}: {quote(name)} is given twice. Keep one.")
        values[name] = value
    return values


@contextmanager
def about(file: str) -> Iterator[None]:
    """Add the file's name to each fault raised in the block that names neither a file nor an argument.

    An analysis may find a fault in a model, but does not know which file the model came from.
    """
    try:
        yield
    except InputError as error:
        raise InputError(f if f.file or f.argument else replace(f, file=file) for f in error.faults) from None
