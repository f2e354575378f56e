"""A progress bar on standard error, for work that turns out to be long."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from archrel.errors import printable
from archrel.work import Advance, meter

DELAY = 0.7  # seconds; quicker work shows no bar and does not pay for importing Rich


@contextmanager
def bar(label: str, total: float | None) -> Iterator[Advance]:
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
        stack.callback(meter.reset, meter.set(None))  # work inside this work shows no bar of its own
        yield advance


@contextmanager
def _drawn(label: str, total: float | None) -> Iterator[Advance]:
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
