"""The number of passes that a loop's guard gives: a count, a range, or the header of a `for` loop."""

from __future__ import annotations

import re
from collections.abc import Collection

from archrel.design.readers.guards import GuardValue, setting
from archrel.errors import InputError
from archrel.expressions import parse
from archrel.expressions.syntax import FUNCTIONS

_MAX_TOKENS = 40  # of a count; each suffix of a guard up to this length is parsed
_MAX_TIMES_WORDS = 5

_ARITHMETIC = ("+", "-", "*", "/", "^", "neg", *FUNCTIONS)
_TOKEN = re.compile(r"-?(?:\d++(?:[.,]\d++)*+|(?<!\.)\.\d++)(?:[eE][-+]?\d++)?\w*+|\w++|\S")
_NUMERALS = {
    word: str(number)
    for number, word in enumerate(
        ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"], 1
    )
} | {"once": "1 time", "twice": "2 times"}
_THOUSANDS = re.compile(r"(?<![\w.,(])[1-9]\d{0,2}(?:[, ]\d{3})++(?![\d.,])")
_TIMES_WORD = re.compile(r"(?<![^\W\d])(?:times?|iterations?|passes|x|\u00d7)(?!\w)", re.IGNORECASE)
_RANGE_WORD = re.compile(r"(?:\.\.\.?|\u2013|\b(?:to|or|and))\s*+$", re.IGNORECASE)
_HYPHENATED = re.compile(r"(\d++)\s*+-\s*+(\d++)|([01])-(\w++)")
_BOUNDS = re.compile(
    r"(?:^|(?<!\w)[\[(])\s*+(?P<least>[^\[\](),.]++)(?:,|\.\.)\s*+(?P<most>[^\[\](),]++)(?:$|[\])])"
)
_HEDGE = re.compile(r"\b(?:up to|at most|at least|max\w*+|min\w*+|than|per|every)\b|[<>~]", re.IGNORECASE)
# Words that leave a count exact. Any other may make it a condition or a bound: `until it fails 3 times`.
_NEUTRAL_WORDS = {"loop", "repeat", "repeated", "retry", "exactly", "do", "run", "for"}
_LOOP_WORD = re.compile(r"\W*+(?:loop|repeat|retry|iterate|while|until|for ?each|for all|for every)\b", re.I)

_C_HEADER = re.compile(
    r"\b(?P<i>[^\W\d]\w*+)\s*+:?=(?P<first>[^;,=]++)[;,]\s*+(?P=i)\s*+(?P<test>[<>]=?|!=)(?P<last>[^;,]++)"
    r"[;,]\s*+(?:(?P<prefix>\+\+|--)(?P=i)\b|(?P=i)\s*+(?:(?P<postfix>\+\+|--)|(?P<sign>[-+])=\s*+(?P<step>[1-9]\d*+)))"
)
_INDEX_RANGE = re.compile(
    r"\b(?P<i>[^\W\d]\w*+)\s*+(?::?=|\bin\b|\bfrom\b)\s*+[\[(]?(?P<first>\d++)\s*+(?:\.\.|to\s)"
    r"(?P<last>[^,;\[\]]++)\]*+$",
    re.IGNORECASE,
)
_PYTHON_RANGE = re.compile(r"\bin\s++range\((?:(?P<first>[^,()]++),)?(?P<last>[^,()]++)\)")
_INDEXED = re.compile(r"\b([^\W\d]\w*+)\s*+:?=[^;,=]++[;,]\s*+\1\s*+(?:[<>]|!=)|\bin\s++range\(")


def passes(guard: str, parameters: Collection[str], *, bare: bool = True) -> GuardValue | None:
    """The count in a guard, if it has one. With `bare`, a number or range needs no `times` after it."""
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
    """The longest suffix that is a count, as (the text before it, the count)."""
    for token in list(_TOKEN.finditer(text))[-_MAX_TOKENS:]:
        before, count = text[: token.start()], text[token.start() :].strip()
        binary = token[0] in ("+", "-") or (token[0][0] == "-" and before[-1:].strip("[("))
        if not binary and _is_count(count, parameters):
            return before, count
    return None


def _times(guard: str, parameters: Collection[str]) -> GuardValue | None:
    """`3 times`, `pages - 1 times`, `between 2 and 6 times`."""
    for marker in list(_TIMES_WORD.finditer(guard))[:_MAX_TIMES_WORDS]:
        if not (found := _final_count(guard[: marker.start()], parameters)):
            continue
        (before, count), after = found, guard[marker.end() :]
        if before.rstrip().endswith(("+", "-", "*", "/", "^")):
            # Arithmetic on a name that is no parameter, unless it is a dash, as in `retry - 3 times`.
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
    """`2-4` and `1-n` are ranges, since as differences they would be negative."""
    found = _HYPHENATED.fullmatch(count)
    if found and (found[3] or float(found[1]) < float(found[2])):
        return GuardValue(found[2] or found[4], False, found[1] or found[3])
    return GuardValue(
        count, unambiguous and not re.fullmatch(r"\d++\.\d{3}", count)
    )  # 1.000 may be a thousand


def _bounds(guard: str, parameters: Collection[str]) -> GuardValue | None:
    """UML's `(1, 5)`, or `1..5`."""
    for found in _BOUNDS.finditer(guard):
        least, most = found["least"].strip(), found["most"].strip()
        if not _is_count(least, parameters):
            continue
        if _is_count(most, parameters):
            return GuardValue(most, True, None if least == most else least)
        if least != "0":  # no upper bound
            return GuardValue(least, False)
    return None


def _index_passes(guard: str, parameters: Collection[str]) -> GuardValue | None:
    """The values that an index takes. The body may leave early, so the reading is never plain."""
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
