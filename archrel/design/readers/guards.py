"""The probabilities and settings that are written into guards and labels."""

from __future__ import annotations

import re
from itertools import islice
from typing import NamedTuple

from archrel.errors import InputError, quote

MAX_GUARD = 1000

_NUMBER = r"(?<![\w.,])(?:\d++(?:[.,]\d++)*+|\.\d++)(?:[eE][-+]?\d++)?"
_PERCENT = re.compile(rf"(?:(?<!\S)-)?{_NUMBER}\s*+%")
# `load > 90%` is a condition, and says nothing of how often it holds.
_CONDITION = re.compile(
    r"(?:[<>=\u2264\u2265]|\d%?\s*+-|\b(?:over|above|below|under|than|least|most|exceeds?|reache[sd]|is|to|at))\s*+$",
    re.I,
)


class GuardValue(NamedTuple):
    """An expression found in a guard. Unless it is `plain`, the words around it may mean something else."""

    text: str
    unambiguous: bool = True
    least: str | None = None  # the lower end, if `text` is the upper end of a range


def setting(text: str, name: str) -> str | None:
    """The value of `[name=value]`, which may share its brackets with other text."""
    values = [
        _up_to_closing(group[found.end() :])
        for group in re.findall(r"\[([^\[\]]*+)", text)
        for found in islice(re.finditer(rf"(?:^|[,;])\s*+{name}\s*+=(?!=)", group, re.IGNORECASE), 10)
        if group.count("(", 0, found.start()) == group.count(")", 0, found.start())
    ]
    if len(values) > 1:
        raise InputError(f"{quote(text.strip())} gives {name} twice. Keep one.")
    return values[0] if values else None


def _up_to_closing(text: str) -> str:
    depth = 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        decimal_comma = (
            text[position - 1 : position].isdigit() and text[position + 1 : position + 2].isdigit()
        )
        if depth < 0 or character in "];" or (character == "," and not depth and not decimal_comma):
            return text[:position].strip()
    return text.strip()


def check_length(guard: str) -> None:
    if len(guard) > MAX_GUARD:
        raise InputError(f"the guard {quote(guard)} is longer than {MAX_GUARD:,} characters. Shorten it.")


def stated_probability(guard: str) -> GuardValue | None:
    """`[p=0.9]`. A number may go without the brackets, since modelling tools add their own."""
    check_length(guard)
    if (value := setting(guard, "p")) is not None:
        return GuardValue(value)
    found = re.search(r"(?<![\w.])p\s*+=\s*+(?=-?[\d.])", guard, re.IGNORECASE)
    return GuardValue(_up_to_closing(found.string[found.end() :])) if found else None


def probability(guard: str) -> GuardValue | None:
    """`[p=0.9]` or `90%`."""
    if stated := stated_probability(guard):
        return stated
    guard = guard.strip()
    percentages = [
        found
        for found in _PERCENT.finditer(guard)
        if not _CONDITION.search(guard, max(found.start() - 20, 0), found.start())
    ]
    set_apart = [
        found
        for found in percentages
        if guard[: found.start()].rstrip()[-1:] in "[(" and guard[found.end() :].lstrip()[:1] in "])"
    ]
    chosen = set_apart or percentages
    return GuardValue(chosen[0][0], bool(set_apart)) if len(chosen) == 1 else None
