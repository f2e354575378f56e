"""The arguments and flags of the commands that read runs."""

from __future__ import annotations

import functools
import inspect
import os
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Annotated, Any, get_type_hints

import typer

from archrel.cli import options
from archrel.files.encodings import marked_encoding
from archrel.traces.reading import read_runs
from archrel.traces.runs import Runs

# A key that marks a file as a model, unless the file also has the span ids of a trace.
_MODEL_KEY = re.compile(
    r"""(?:^|[{,]\s*)["']?(?:archrel|modules|transitions|transition_counts|scenarios)["']?\s*:|^traces\s*:""",
    re.MULTILINE,
)
_SPAN_KEY = re.compile(r'"span_?id"', re.IGNORECASE)

Paths = Annotated[
    list[str],
    typer.Argument(
        metavar="RUNS...",
        help="Traces (OTLP, Jaeger, Zipkin), span tables, event logs or text with one run a line: "
        "files, folders, archives, or - for standard input.",
    ),
]
Order = Annotated[
    str,
    typer.Option(
        "--order", metavar="K|fixed|variable", help="This order, the best fixed one, or by context."
    ),
]
Criterion = Annotated[str, typer.Option("--criterion", metavar="bic|aic|hq", help="What picks the order.")]
MaxOrder = Annotated[int, typer.Option("--max-order", metavar="K", help="The highest order to try.")]
Calls = Annotated[
    bool,
    typer.Option(
        "--calls", help="Learn calls, with their retries and fallbacks, in place of a Markov chain."
    ),
]
By = Annotated[str, typer.Option("--by", metavar="service|operation", help="What a module is.")]
AnyError = Annotated[
    bool, typer.Option("--any-error", help="A run fails at its first error, handled or not.")
]
Rename = Annotated[
    list[str] | None,
    typer.Option(
        "--rename", metavar="REGEX=NAME", help="Rename what matches in full; \\1 is a group. Repeatable."
    ),
]
Column = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="ROLE=NAME", help="A table's column, as in case=Ticket. Repeatable."),
]


Outcome = Annotated[
    str | None,
    typer.Option(
        "--outcome",
        metavar="root|calls|end-to-end",
        help="What tells whether a run failed: its root span, the root's calls, or also its background work.",
    ),
]
ErrorStatus = Annotated[
    list[str] | None,
    typer.Option(
        "--error-status", metavar="WORD", help="A status that means failure, such as 429. Repeatable."
    ),
]
KeepProbes = Annotated[bool, typer.Option("--keep-probes", help="Keep health probes.")]
Only = Annotated[
    list[str] | None,
    typer.Option(
        "--only", metavar="REGEX", help="Keep runs with this in the root's service:operation. Repeatable."
    ),
]
Exclude = Annotated[
    list[str] | None, typer.Option("--exclude", metavar="REGEX", help="Leave such runs out. Repeatable.")
]


@dataclass(frozen=True)
class RunFlags:
    """The values of the flags that say how to read runs."""

    by: By = "service"
    any_error: AnyError = False
    rename: Rename = None
    column: Column = None
    outcome: Outcome = None
    error_status: ErrorStatus = None
    keep_probes: KeepProbes = False
    only: Only = None
    exclude: Exclude = None
    encoding: options.Encoding = None
    scheduler: options.Scheduler = None

    def read(self, paths: list[str], *, calls: bool = False) -> Runs:
        given = asdict(self)
        given["rename"] = options.pairs(self.rename, "--rename")
        given["columns"] = options.pairs(given.pop("column"), "--column")
        return read_runs(paths, calls=calls, **given)


DEFAULT_FLAGS = RunFlags()


def reads_runs(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that it accepts all the flags of `RunFlags`.

    Typer finds a command's flags in its signature, so there the parameter `run_flags` is replaced by the
    fields of `RunFlags`. When the command is called, their values are gathered into that one parameter again.
    """
    flags = inspect.signature(RunFlags).parameters
    hints = get_type_hints(command, include_extras=True) | get_type_hints(RunFlags, include_extras=True)

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        command(run_flags=RunFlags(**{name: given.pop(name) for name in flags}), **given)

    parameters = [
        parameter.replace(annotation=hints[parameter.name])
        for declared in inspect.signature(command).parameters.values()
        for parameter in (flags.values() if declared.name == "run_flags" else [declared])
    ]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return with_flags


def is_model(path: str) -> bool:
    """Whether the path is a model file and not runs, judged by its extension or its first keys."""
    if path.lower().endswith((".yaml", ".yml")):
        return not os.path.isdir(path)
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            head = file.read(2**16)
    except OSError:
        return False
    text = head.decode(marked_encoding(head) or "utf-8", "replace")
    return bool(_MODEL_KEY.search(text)) and not _SPAN_KEY.search(text)
