"""Long work: telling of its progress, and spreading it over a Dask cluster."""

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
Advance = Callable[[float], None]
Meter = Callable[[str, float | None], AbstractContextManager[Advance]]

# The library is silent; the command line sets a meter that draws a bar.
meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


def progress(label: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """`with progress("Reading", size) as advance: advance(done_just_now)`."""
    chosen = meter.get()
    return chosen(label, total) if chosen else nullcontext(lambda amount: None)


@contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """A `distributed.Client` of the Dask scheduler at this address."""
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
    """`task` on each item, here or on a cluster. Tasks must be pure: a lost one is run again."""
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
    with spelled(way):
        return task(item)
