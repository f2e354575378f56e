"""Runs a command with the tracer loaded into each of its Python processes."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import IO, Any

from archrel.errors import InputError, quote
from archrel.source.tracer import RUN_VARIABLE, SETTINGS_VARIABLE

INTERRUPTS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))

# A SIGINT that went to the whole process group has reached the program too, and a second one would interrupt
# its clean-up. So it is passed on only if the program is still running after this many seconds.
_GRACE = 2.0
_SITECUSTOMIZE = """\
import sys

if sys.version_info >= (3, 8):
    import _archrel_tracer

    _archrel_tracer.start()
"""


def prepare(folder: Path, packages: Sequence[str], max_visits: int) -> dict[str, str]:
    """Copy the tracer into the folder, and return the environment variables with which Python loads it."""
    for source, target in (("tracer.py", "_archrel_tracer.py"), ("pytest_plugin.py", "_archrel_pytest.py")):
        (folder / target).write_bytes(resources.files(__package__).joinpath(source).read_bytes())
    (folder / "sitecustomize.py").write_text(_SITECUSTOMIZE)
    environment = {name: value for name, value in os.environ.items() if name != RUN_VARIABLE}
    for name, first, separator in (
        ("PYTHONPATH", str(folder), os.pathsep),
        ("PYTEST_PLUGINS", "_archrel_pytest", ","),
    ):
        environment[name] = separator.join(filter(None, (first, environment.get(name))))
    settings = {"folder": str(folder), "packages": list(packages), "max_visits": max_visits}
    return environment | {SETTINGS_VARIABLE: json.dumps(settings)}


def start(
    command: Sequence[str], environment: dict[str, str], stdout: IO[Any] | int | None
) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(command, env=environment, stdout=stdout)
    except (OSError, ValueError) as error:
        reason = str(getattr(error, "strerror", None) or error).lower()
        raise InputError(
            f"cannot run {quote(command[0])} ({reason}). Give a command such as: python app.py, or: pytest tests"
        ) from None


@contextmanager
def forwarding_signals(process: subprocess.Popen[bytes]) -> Iterator[list[int]]:
    """Within the block, let an interrupt stop the program but not this process.

    The list that is yielded collects the signals that arrive.
    """
    received: list[int] = []

    def forward(number: int, frame: object) -> None:
        received.append(number)
        if number != signal.SIGINT:
            process.send_signal(number)
        elif not _in_foreground():
            timer = threading.Timer(_GRACE, process.send_signal, [number])
            timer.daemon = True
            timer.start()

    main = threading.current_thread() is threading.main_thread()  # only it may set signal handlers
    numbers = [n for n in INTERRUPTS if main and signal.getsignal(n) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, forward) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _in_foreground() -> bool:
    """Whether a terminal sends its Ctrl-C to this process and to the program alike."""
    if os.name != "posix":
        return True
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
