"""The exceptions of archrel, helpers for wording their messages, and a collector of a file's faults."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from archrel.arguments import argument

MAX_FAULTS = 50  # reading a file stops after this many faults
_MAX_SUGGESTION_POOL = 20_000  # the most known words that `suggest` searches
# Control characters, line separators, direction overrides and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` with every character that could control a terminal replaced by its escape sequence."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def quote(value: object, width: int = 80) -> str:
    """A user's value as it goes into a message: quoted, on one line, and short."""
    text = str(value)
    return f"'{printable(text if len(text) <= width else text[: width - 3] + '...')}'"


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote up to `most` names for a message, and count the rest: `'a', 'b' and 4 more`."""
    items = list(names)
    shown = ", ".join(quote(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that helps to correct an unknown word. It gives the nearest known one, or the choices."""
    pool = {name.casefold(): name for name in itertools.islice(known, _MAX_SUGGESTION_POOL)}
    near = difflib.get_close_matches(word.casefold()[:200], pool, n=1)
    if near:
        return f"Did you mean {quote(pool[near[0]])}?"
    return f"Use one of {listing(pool.values(), 16)}." if pool else "None is defined."


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input. The message names the value and the remedy.

    `argument` is the argument at fault, as Python names it, where the fault is not in a file.
    """

    message: str
    file: str | None = None
    line: int | None = None
    argument: str | None = None

    def __str__(self) -> str:
        location = [part for part in (self.file, self.line and f"line {self.line}") if part]
        return printable(f"{', '.join(location)}: {self.message}" if location else self.message)


class ArchrelError(Exception):
    """The root of everything that archrel raises on purpose.

    Examples
    --------
    >>> import archrel
    >>> issubclass(archrel.InputError, archrel.ArchrelError)
    True
    """


class InputError(ArchrelError, ValueError):
    """Bad input, for which the command exits with status 2. `str()` gives one fault a line.

    Attributes
    ----------
    faults : tuple of Fault
        Each has a `message` with the remedy, and its `file` and `line`, or the `argument` at fault.

    Examples
    --------
    >>> import archrel
    >>> try:
    ...     archrel.analyze(archrel.load("models/cheung.yaml"), seed=-1)
    ... except archrel.InputError as error:
    ...     error.faults[0].argument
    'seed'
    """

    def __init__(self, message: str | Iterable[Fault], file: object = None, line: int | None = None) -> None:
        path = None if file is None else str(file)
        self.faults = (Fault(message, path, line),) if isinstance(message, str) else tuple(message)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


def bad_argument(name: str, message: str, *, key: object = None) -> InputError:
    """The error for a bad value of the argument `name`, or of one `key` of it."""
    return InputError([Fault(f"{argument(name, key=key)}: {message}", argument=name)])


@contextmanager
def reading_argument(name: str, *, key: object = None) -> Iterator[None]:
    """Blame the argument `name` for an InputError from code that knows only the value."""
    try:
        yield
    except InputError as error:
        where = argument(name, key=key)
        raise InputError(
            fault
            if fault.argument or fault.file
            else replace(fault, message=f"{where}: {fault.message}", argument=name)
            for fault in error.faults
        ) from None


class AccuracyError(ArchrelError, ArithmeticError):
    """A computation could not reach its accuracy, for which the command exits with status 3.

    Examples
    --------
    >>> import archrel
    >>> issubclass(archrel.AccuracyError, ArithmeticError)
    True
    """


class Faults:
    """Collects the faults of one file, so that the user sees them all at once."""

    def __init__(self, file: object = None) -> None:
        self.file = None if file is None else str(file)
        self.found: list[Fault] = []

    def add(self, message: str, line: int | None = None) -> None:
        self._keep(Fault(message, self.file, line))

    @contextmanager
    def catching(self, line: int | None = None, where: str = "") -> Iterator[None]:
        """If the block raises an InputError, record it as `adopt` does and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.adopt(error, line, where)

    def adopt(self, error: InputError, line: int | None = None, where: str = "") -> None:
        """Record the faults of an error.

        A fault that has no line of its own gets `line`, and the key path `where` before its message. Once
        MAX_FAULTS is reached the error is raised again, so that it passes through every enclosing `catching`
        block.
        """
        if len(self.found) >= MAX_FAULTS:
            raise error
        for fault in error.faults:
            if fault in self.found or (fault.file is not None and fault.line is not None):
                self._keep(fault)
            elif fault.line is not None:
                self.add(fault.message, fault.line)
            else:
                self.add(f"{where}: {fault}" if where else str(fault), line)

    def check(self) -> None:
        """Raise one InputError with all the faults so far, in the order of their lines, if there are any."""
        if self.found:
            raise InputError(sorted(self.found, key=lambda fault: (fault.file != self.file, fault.line or 0)))

    def _keep(self, fault: Fault) -> None:
        if fault not in self.found:
            self.found.append(fault)
        if len(self.found) >= MAX_FAULTS:
            last = Fault(f"stopped after {MAX_FAULTS} faults. Mend these and try again.", self.file)
            raise InputError([*self.found, last])
