"""A progress bar on standard error, for work that turns out to be long."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from archrel.errors import printable
from archrel.work import Advance, meter

DELAY = 0.7  # the seconds before a bar appears; quicker work avoids the cost of importing Rich


@contextmanager
def bar(label: str, total: float | None) -> Iterator[Advance]:
    """The progress meter of the command line. It draws a bar once the work has lasted DELAY seconds."""
    began, done = time.monotonic(), 0.0
    draw: Advance | None = None

    def advance(amount: float) -> None:
        nonlocal done, draw
        done += amount
        if draw is None and time.monotonic() - began >= DELAY:
            draw = stack.enter_context(_drawn(label, total))
        if draw is not None:
            draw(done)

    with ExitStack() as stack:
        stack.callback(meter.reset, meter.set(None))  # nested work shows no second bar
        yield advance


@contextmanager
def _drawn(label: str, total: float | None) -> Iterator[Advance]:
    """Draw a bar with Rich, and yield a function that sets the total amount of work done so far."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    amount = "{task.completed:,.0f}" if total is None else "{task.percentage:.0f}%"
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn(amount),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(printable(label), total=total)
        yield lambda done: progress.update(task, completed=done)
