"""An argument's name in a message, spelled as the user would write it.

The same argument is `--time-unit h` on the command line, `time_unit='h'` in Python and `time_unit: h` in a
model file. Library code names it once, as in Python, and whoever called the library has chosen the spelling.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Spelling = Literal["python", "command", "yaml"]

# Threads and worker processes do not inherit this variable. Pass them `spelling.get()`, and have them run
# their work inside `spelled(...)`.
spelling: ContextVar[Spelling] = ContextVar("spelling", default="python")

# The arguments whose flag is not simply their name with hyphens. A repeatable flag is in the singular.
_FLAGS = {
    "columns": "column",
    "count": "scenarios",
    "covariates": "covariate",
    "models": "model",
    "parameters": "set",
}
_KEYS = {"models": "model"}  # the arguments whose key in a model file differs from their name
_PLAIN_WORD = re.compile(r"[\w.,:/%=@+-]+")


@contextmanager
def spelled(way: Spelling) -> Iterator[None]:
    """Within the block, messages and notices spell arguments this way."""
    token = spelling.set(way)
    try:
        yield
    finally:
        spelling.reset(token)


def argument(name: str, value: object = None, *, key: object = None) -> str:
    """Spell the argument `name` for a message, with its `value`, or the value of one `key` of it, if given.

    Examples
    --------
    >>> argument("columns", "Found", key="count")
    "columns={'count': 'Found'}"
    >>> with spelled("command"):
    ...     argument("columns", "Found", key="count"), argument("any_error", True), argument("at")
    ('--column count=Found', '--any-error', '--at')
    >>> with spelled("yaml"):
    ...     argument("date_order", "dmy")
    "'date_order: dmy'"
    """
    match spelling.get():
        case "command":
            flag = f"--{_FLAGS.get(name, name).replace('_', '-')}"
            given = "=".join(str(part) for part in (key, value) if part is not None and part is not True)
            return f"{flag} {_word(given)}" if given else flag
        case "yaml":
            written = _KEYS.get(name, name)
            if value is None:
                return f"'{written}'" if key is None else f"'{written}.{key}'"
            shown = str(value).lower() if isinstance(value, bool) else _word(str(value))
            if key is not None:
                return f"{written}: {{{_word(str(key))}: {shown}}}"
            return f"{written}: {shown}" if "'" in shown else f"'{written}: {shown}'"
    if value is None:
        return f"'{name}'" if key is None else f"{name}[{key!r}]"
    return f"{name}={value!r}" if key is None else f"{name}={{{key!r}: {value!r}}}"


def _word(text: str) -> str:
    """`text` as one word for a shell or for YAML, in quotes if it needs them."""
    if _PLAIN_WORD.fullmatch(text):
        return text
    return f'"{text}"' if "'" in text else f"'{text}'"
