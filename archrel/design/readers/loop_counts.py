"""Finds the number of passes in a loop's guard, which may hold a count, a range or a `for` header."""

from __future__ import annotations

import re
from collections.abc import Collection

from archrel.design.readers.guards import GuardValue, setting
from archrel.errors import InputError
from archrel.expressions import parse
from archrel.expressions.syntax import FUNCTIONS

_MAX_TOKENS = 40  # the most tokens in a count; every suffix of the text up to this length may be parsed
_MAX_TIMES_WORDS = 5  # the most words such as `times` in one guard before which a count is looked for

_ARITHMETIC = ("+", "-", "*", "/", "^", "neg", *FUNCTIONS)
_TOKEN = re.compile(r"-?(?:\d++(?:[.,]\d++)*+|(?<!\.)\.\d++)(?:[eE][-+]?\d++)?\w*+|\w++|\S")
_NUMERALS = {
    word: str(number)
    for number, word in enumerate(
        ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"], 1
    )
} | {"once": "1 time", "twice": "2 times"}
# A number with thousands separators, such as `1,000` or `10 000`.
_THOUSANDS = re.compile(r"(?<![\w.,(])[1-9]\d{0,2}(?:[, ]\d{3})++(?![\d.,])")
_TIMES_WORD = re.compile(r"(?<![^\W\d])(?:times?|iterations?|passes|x|\u00d7)(?!\w)", re.IGNORECASE)
_RANGE_WORD = re.compile(r"(?:\.\.\.?|\u2013|\b(?:to|or|and))\s*+$", re.IGNORECASE)
_HYPHENATED = re.compile(r"(\d++)\s*+-\s*+(\d++)|([01])-(\w++)")
# Two bounds, as in `(1, 5)` or `1..5`.
_BOUNDS = re.compile(
    r"(?:^|(?<!\w)[\[(])\s*+(?P<least>[^\[\](),.]++)(?:,|\.\.)\s*+(?P<most>[^\[\](),]++)(?:$|[\])])"
)
# Words that make a count a bound, a rate or an estimate, as in `up to 3 times`.
_HEDGE = re.compile(r"\b(?:up to|at most|at least|max\w*+|min\w*+|than|per|every)\b|[<>~]", re.IGNORECASE)
# Words that do not change the meaning of a count. Any other word may make it a condition or a bound, as in
# `until it fails 3 times`.
_NEUTRAL_WORDS = {"loop", "repeat", "repeated", "retry", "exactly", "do", "run", "for"}
_LOOP_WORD = re.compile(r"\W*+(?:loop|repeat|retry|iterate|while|until|for ?each|for all|for every)\b", re.I)

# A header such as `i = 0; i < 10; i++`.
_C_HEADER = re.compile(
    r"\b(?P<i>[^\W\d]\w*+)\s*+:?=(?P<first>[^;,=]++)[;,]\s*+(?P=i)\s*+(?P<test>[<>]=?|!=)(?P<last>[^;,]++)"
    r"[;,]\s*+(?:(?P<prefix>\+\+|--)(?P=i)\b|(?P=i)\s*+(?:(?P<postfix>\+\+|--)|(?P<sign>[-+])=\s*+(?P<step>[1-9]\d*+)))"
)
# A header such as `i in 1..10` or `i = 1 to 10`.
_INDEX_RANGE = re.compile(
    r"\b(?P<i>[^\W\d]\w*+)\s*+(?::?=|\bin\b|\bfrom\b)\s*+[\[(]?(?P<first>\d++)\s*+(?:\.\.|to\s)"
    r"(?P<last>[^,;\[\]]++)\]*+$",
    re.IGNORECASE,
)
_PYTHON_RANGE = re.compile(r"\bin\s++range\((?:(?P<first>[^,()]++),)?(?P<last>[^,()]++)\)")
# The start of a header in the style of C or Python, whether or not its count can be worked out.
_INDEXED = re.compile(r"\b([^\W\d]\w*+)\s*+:?=[^;,=]++[;,]\s*+\1\s*+(?:[<>]|!=)|\bin\s++range\(")


def passes(guard: str, parameters: Collection[str], *, bare: bool = True) -> GuardValue | None:
    """The count in a guard, or None. With `bare`, a number or range needs no `times` after it."""
    guard = _in_digits(guard.strip(), parameters)
    if has_index(guard):
        stated = re.findall(r"\[\s*+n\s*+=([^;,<>\[\]]++)\]", guard, re.IGNORECASE)
        if len(stated) == 1 and not has_index(f"n={stated[0]}"):
            return GuardValue(stated[0].strip())
        return _index_passes(guard, parameters)
    if (value := setting(guard, "n")) is not None:
        return GuardValue(value)
    if count := _times(guard, parameters):
        return count
    if not bare:
        return None
    alone = re.sub(r"^[x\u00d7]\s*+(?=\d)", "", guard.strip("[] "))
    if _is_count(alone, parameters):
        return _count_or_range(alone, unambiguous=True)
    return _bounds(guard, parameters)


def has_index(guard: str) -> bool:
    """Whether the guard is the header of a `for` loop, in which `n=0` or `p=0` only starts the index."""
    ranged = _INDEX_RANGE.search(guard)
    return bool(_INDEXED.search(guard) or (ranged and not _TIMES_WORD.search(ranged["last"][1:])))


def names_a_loop(label: str) -> bool:
    """Whether the label of a group opens with a word such as `loop` or `while`."""
    return _LOOP_WORD.match(label) is not None


def _in_digits(guard: str, parameters: Collection[str]) -> str:
    """The guard with number words written as digits, and without thousands separators."""

    def digits(word: re.Match[str]) -> str:
        return word[0] if word[0] in parameters else _NUMERALS.get(word[0].lower(), word[0])

    return _THOUSANDS.sub(lambda found: re.sub("[, ]", "", found[0]), re.sub(r"\w++", digits, guard))


def _is_count(text: str, parameters: Collection[str]) -> bool:
    """Whether the text is arithmetic on numbers and parameters, and nothing else."""
    try:
        expression = parse(text)
    except InputError:
        return False
    return all(name in parameters for name in expression.names) and not any(
        step.kind == "unit" or (step.kind == "apply" and step.text not in _ARITHMETIC)
        for step in expression.program
    )


def _final_count(text: str, parameters: Collection[str]) -> tuple[str, str] | None:
    """Split `text` into what comes before a count and the count, which is the longest suffix that is one."""
    for token in list(_TOKEN.finditer(text))[-_MAX_TOKENS:]:
        before, count = text[: token.start()], text[token.start() :].strip()
        # A sign that follows other text is a binary operator or a dash, so no count starts with it.
        binary = token[0] in ("+", "-") or (token[0][0] == "-" and before[-1:].strip("[("))
        if not binary and _is_count(count, parameters):
            return before, count
    return None


def _times(guard: str, parameters: Collection[str]) -> GuardValue | None:
    """The count before a word such as `times`: `3 times`, `pages - 1 times` or `between 2 and 6 times`."""
    for marker in list(_TIMES_WORD.finditer(guard))[:_MAX_TIMES_WORDS]:
        if not (found := _final_count(guard[: marker.start()], parameters)):
            continue
        (before, count), after = found, guard[marker.end() :]
        if before.rstrip().endswith(("+", "-", "*", "/", "^")):
            # The count is the end of some arithmetic on an unknown name, and cannot be used. The exception is
            # a hyphen that serves as a dash, as in `retry - 3 times`.
            dash = re.search(r"[^\W\d_]{2}\s++-\s++$", before) and count != "1"
            return GuardValue(count, False) if dash else None
        if (word := _RANGE_WORD.search(before)) and (
            least := _final_count(before[: word.start()], parameters)
        ):
            return GuardValue(count, False, least[1])
        bracketed = before.rstrip().endswith(("[", "(")) and after.lstrip().startswith(("]", ")"))
        words = re.findall(r"\w++", re.sub(r"\[\s*+p\s*+=[^\]]*+\]", "", f"{before} {after}").lower())
        unambiguous = (bracketed or _NEUTRAL_WORDS.issuperset(words)) and not _HEDGE.search(
            f"{before} {after}"
        )
        return _count_or_range(count, unambiguous=unambiguous)
    return None


def _count_or_range(count: str, *, unambiguous: bool) -> GuardValue:
    """A single count, or a range such as `2-4` or `1-n`, which as a difference could not be positive."""
    found = _HYPHENATED.fullmatch(count)
    if found and (found[3] or float(found[1]) < float(found[2])):
        return GuardValue(found[2] or found[4], False, found[1] or found[3])
    # A count such as 1.000 is ambiguous, since the point may separate thousands.
    return GuardValue(count, unambiguous and not re.fullmatch(r"\d++\.\d{3}", count))


def _bounds(guard: str, parameters: Collection[str]) -> GuardValue | None:
    """The count from bounds such as UML's `(1, 5)` or `1..5`."""
    for found in _BOUNDS.finditer(guard):
        least, most = found["least"].strip(), found["most"].strip()
        if not _is_count(least, parameters):
            continue
        if _is_count(most, parameters):
            return GuardValue(most, True, None if least == most else least)
        if least != "0":  # the upper bound is `*` or unknown, so the lower bound is used
            return GuardValue(least, False)
    return None


def _index_passes(guard: str, parameters: Collection[str]) -> GuardValue | None:
    """The number of values that the index of a `for` header takes, or None if that cannot be worked out.

    The result is always marked as ambiguous, because the body may exit the loop early.
    """
    if found := _C_HEADER.search(guard):
        first, last, step = found["first"], found["last"], found["step"] or "1"
        rising = "+" in (found["prefix"] or found["postfix"] or found["sign"])
        if found["test"][0] == (">" if rising else "<"):
            return None
        span = f"({last}) - ({first})" if rising else f"({first}) - ({last})"
        inclusive = found["test"] in ("<=", ">=")
        count = f"floor(({span}) / {step}) + 1" if inclusive else f"ceil(({span}) / {step})"
    elif found := _PYTHON_RANGE.search(guard):
        count = f"({found['last']}) - ({found['first'] or 0})"
    elif found := _INDEX_RANGE.search(guard):
        last = found["last"].strip()
        last = last[:-1] if last.count(")") > last.count("(") else last
        if re.search(r"(?:^|\[)\s*+n\s*+=", guard) and _is_count(
            f"({found['first']}) + ({last})", parameters
        ):
            return GuardValue(last, False, found["first"].strip())  # [n=2..6] is a range of counts
        count = f"abs(({last}) - ({found['first']})) + 1"
    else:
        return None
    return GuardValue(f"max({count}, 0)", False) if _is_count(count, parameters) else None
