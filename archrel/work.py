"""Support for long computations: reporting their progress, and running their tasks on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from archrel.arguments import Spelling, spelled, spelling
from archrel.errors import bad_argument, quote

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Advance = Callable[[float], None]  # it is called with the amount of work done since the last call
# A meter displays progress. It is called with a label and the total amount of work, if that is known.
Meter = Callable[[str, float | None], AbstractContextManager[Advance]]

# By default there is no meter, so the library prints nothing. The command line sets one that draws a bar.
meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


def progress(label: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """Report progress to the current meter, if there is one.

    Use it as `with progress("Reading", total) as advance:`, and call `advance(amount)` after each piece of
    work.
    """
    chosen = meter.get()
    return chosen(label, total) if chosen else nullcontext(lambda amount: None)


@contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """Open a `distributed.Client` for the Dask scheduler at this address, and close it after the block."""
    try:
        from distributed import Client
    except ImportError:
        raise bad_argument(
            "scheduler", "this needs Dask. Install archrel with its 'cluster' extra."
        ) from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise bad_argument(
            "scheduler",
            f"no Dask scheduler answers at {quote(scheduler)} ({error}). Check the address, as in tcp://HOST:8786.",
        ) from None
    with client:
        yield client


def map_tasks(
    task: Callable[[Item], Answer], items: Sequence[Item], label: str, scheduler: str | None = None
) -> list[Answer]:
    """Return `task(item)` for each item in order, computed in this process or on the cluster at `scheduler`.

    A task must have no side effects, because Dask runs it again if its worker is lost.
    """
    answers = []
    with progress(label, len(items)) as advance:
        if scheduler is None:
            for item in items:
                answers.append(task(item))
                advance(1)
        else:
            with connect(scheduler) as client:
                for future in client.map(
                    partial(_run_with_spelling, spelling.get(), task), items, pure=False
                ):
                    answers.append(future.result())
                    advance(1)
    return answers


def _run_with_spelling(way: Spelling, task: Callable[[Item], Answer], item: Item) -> Answer:
    """Run a task on a worker, whose messages must spell arguments as those of the calling process do."""
    with spelled(way):
        return task(item)
