"""Finds probabilities, and settings such as `[t=5 ms]`, in the free text of guards and message labels."""

from __future__ import annotations

import re
from itertools import islice
from typing import NamedTuple

from archrel.errors import InputError, quote

MAX_GUARD = 1000  # the limit on the characters of a guard

_NUMBER = r"(?<![\w.,])(?:\d++(?:[.,]\d++)*+|\.\d++)(?:[eE][-+]?\d++)?"
_PERCENT = re.compile(rf"(?:(?<!\S)-)?{_NUMBER}\s*+%")
# Text that makes the percentage after it part of a condition. In `load > 90%`, 90% is not a probability.
_CONDITION = re.compile(
    r"(?:[<>=\u2264\u2265]|\d%?\s*+-|\b(?:over|above|below|under|than|least|most|exceeds?|reache[sd]|is|to|at))\s*+$",
    re.I,
)


class GuardValue(NamedTuple):
    """A probability or count that was found in a guard, as an expression that is not yet evaluated."""

    text: str
    unambiguous: bool = True  # False if the words around it may give it another meaning
    least: str | None = None  # the lower end, if `text` is the upper end of a range


def setting(text: str, name: str) -> str | None:
    """The value in `[name=value]`, or None. The brackets may hold more, as in `[p=0.9, n=3]`."""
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
    """The value at the start of `text`, which ends at a `]`, a `;`, an unmatched `)` or a comma.

    A comma does not end it inside parentheses or between two digits.
    """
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
    """The probability that is written as `[p=0.9]`, or None.

    If the value starts with a number, the brackets may be left out, since modelling tools draw their own.
    """
    check_length(guard)
    if (value := setting(guard, "p")) is not None:
        return GuardValue(value)
    found = re.search(r"(?<![\w.])p\s*+=\s*+(?=-?[\d.])", guard, re.IGNORECASE)
    return GuardValue(_up_to_closing(found.string[found.end() :])) if found else None


def probability(guard: str) -> GuardValue | None:
    """The probability that is written as `[p=0.9]` or as a percentage, or None.

    A percentage is unambiguous only if it is the whole guard or stands alone in brackets. Such a one is
    preferred to any other. If several are equally good, none is used.
    """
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
