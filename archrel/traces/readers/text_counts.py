"""Finds the counts in a text file whose lines give a run and how often it occurred.

A number can also be a module's name. It is taken as a count only if something sets it apart: the padding of
`uniq -c`, a header, a tab, a separator other than the one between the names, or the argument `columns`. A
number at the end of the line is also a count if each run is listed only once.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Sequence

from archrel.arguments import argument
from archrel.errors import Faults, quote
from archrel.traces.findings import Findings
from archrel.traces.settings import Settings

MAX_COUNT = 10**12  # the largest count of one run; thousands of these still add up exactly in a float

_NUMBER = r"\d{1,30}(?:\.0+)?"
# A line with its count first, and one with its count last. `mark` is the separator beside the count.
_FIRST = re.compile(rf'\s*"?(?P<count>{_NUMBER})"?(?P<mark>[\s,;|]+)(?P<run>\S.*)', re.ASCII)
_LAST = re.compile(rf'(?P<run>.*?[^\s,;|])(?P<mark>[\s,;|]++)"?(?P<count>{_NUMBER})"?\s*', re.ASCII)
_NUMERIC_NAME = re.compile(r"(?:^|[\s,;>])\d+(?:$|[\s,;]|->)")
_UNIQ = re.compile(r"(?=[ \d]{7} | [ \d]{3} ) +\d+ \S")  # right-aligned: GNU's width is 7, and BSD's 4
_FILLS_ITS_COLUMN = re.compile(r"\d{4,12} \S")  # a count so long that `uniq -c` may not have padded it
_RUN_NAMES, _COUNT_NAMES = (
    "variant|path|sequence|run|trace|stack",
    "count|frequency|freq|occurrences|cases|runs|n",
)
_HEADER = re.compile(
    rf'"?(?:(?P<last>{_RUN_NAMES})|{_COUNT_NAMES})"?\s*(?P<mark>[,;|\t ])\s*'
    rf'"?(?(last)(?:{_COUNT_NAMES})|(?:{_RUN_NAMES}))"?',
    re.IGNORECASE,
)
_HTTP_STATUSES = re.compile(r"20[0-6]|30[1-8]|4[0-2]\d|50[0-4]")


def stated_position(settings: Settings) -> str:
    """Where the user says the count is in a line: "first", "last" or "none". Empty if not stated."""
    word = dict(settings.columns).get("count", "").lower()
    return word if word in ("first", "last", "none") else ""


def has_counted_header(head: bytes) -> bool:
    """Whether the file is a table of whole runs and their counts, under a line such as `variant,count`."""
    first, second, *_ = [*head[:4096].decode(errors="replace").strip().splitlines(), "", ""]
    match = _HEADER.fullmatch(first.strip())
    return bool(match and (_LAST if match["last"] else _FIRST).fullmatch(second))


class CountReader:
    """Takes the counts out of one file, block by block. The first runs decide where they are, if any."""

    def __init__(self, file: str, head: bytes, settings: Settings, findings: Findings) -> None:
        self.file, self.findings, self.has_header = file, findings, has_counted_header(head)
        self.pattern: re.Pattern[str] | None = None
        self.stated, self.is_settled = stated_position(settings), False

    def take(self, lines: list[str], first: int, faults: Faults) -> list[int] | None:
        """Remove the counts from the lines and return them, or None if the file has no counts.

        `first` is the line number of the first of `lines`.
        """
        if not self.is_settled:
            self._settle(lines)
        if self.pattern is None:
            return None
        counts = [1] * len(lines)
        for index, line in enumerate(lines):
            if not _is_run(line):
                continue
            if line.strip().isdecimal() and self.pattern is _FIRST:  # `uniq -c` counts empty lines too
                lines[index] = ""
            elif (match := self.pattern.fullmatch(line)) and float(match["count"]) <= MAX_COUNT:
                lines[index], counts[index] = self._unquoted(match["run"]), int(float(match["count"]))
            else:
                remedy = f"Give it a whole number up to {MAX_COUNT:.0e}."
                faults.add(
                    f"{quote(line.strip())} has no count, though this file's runs are counted. {remedy}",
                    first + index,
                )
        return counts

    def _unquoted(self, run: str) -> str:
        """Remove CSV quotes. In a file with a header they enclose the whole run, not one name."""
        return next(csv.reader([run], delimiter="\0"))[0] if self.has_header and run[0] == '"' else run

    def _settle(self, lines: list[str]) -> None:
        """Decide from the first lines where the counts are (`pattern`), and blank out a header line."""
        runs = list(itertools.islice(filter(_is_run, lines), 5000))
        self.is_settled = bool(runs)
        if runs and self.has_header and (header := _HEADER.fullmatch(runs[0].strip())):
            self.pattern, lines[lines.index(runs[0])] = _LAST if header["last"] else _FIRST, ""
            return
        if self.stated:
            self.pattern = {"first": _FIRST, "last": _LAST}.get(self.stated)
            return
        padded = [run for run in runs if not _FILLS_ITS_COLUMN.match(run)]
        if (
            padded
            and all(_UNIQ.match(run) or run.strip().isdecimal() for run in padded)
            and _is_aligned(padded)
        ):
            self.pattern = _FIRST
            return
        doubts = []
        for pattern, position, edge in ((_FIRST, "first", 0), (_LAST, "last", -1)):
            matches = [m for run in runs if run.strip()[edge].isdigit() and (m := pattern.fullmatch(run))]
            if len(matches) == len(runs) > 0 and _are_counts(matches, position):
                self.pattern, remedy = pattern, argument("columns", "none", key="count")
                self.findings.remarks.add(
                    f"{self.file}: the {position} number of each line was taken to count its run. "
                    f"If it is a module, add {remedy}."
                )
                return
            if 2 * sum(not _NUMERIC_NAME.search(m["run"]) for m in matches) > len(runs):
                doubts.append(position)
        for position in doubts:
            self.findings.remarks.add(
                f"{self.file}: the {position} word of most lines is a number, which was taken as a module. "
                f"If it counts the run, add {argument('columns', position, key='count')}."
            )


def _are_counts(matches: Sequence[re.Match[str]], position: str) -> bool:
    """Whether the numbers at this position are counts, and not names, line numbers or HTTP statuses."""
    numbers = [int(float(m["count"])) for m in matches]
    if (
        position == "last"
        and 200 in numbers
        and all(_HTTP_STATUSES.fullmatch(str(number)) for number in numbers)
    ):
        return False
    if (
        position == "first"
        and len(numbers) > 2
        and numbers == [*range(numbers[0], numbers[0] + len(numbers))]
    ):
        return False  # they number the lines
    marks = {mark for m in matches for mark in _separators(m["mark"])}
    between = {mark for m in matches for mark in _separators(m["run"])}
    set_apart = bool(between) and marks.isdisjoint(between)
    if any(_NUMERIC_NAME.search(m["run"]) for m in matches):
        return set_apart and all(m["mark"].isspace() for m in matches)
    if marks == {"\t"} or position == "last":  # runs that were counted are each listed once
        return set_apart or len({m["run"] for m in matches}) == len(matches)
    # A space alone does not set a leading number apart: it may be part of a name, as in `404 page, home`.
    return set_apart and marks != {" "}


def _is_run(line: str) -> bool:
    return bool(entry := line.strip()) and not entry.startswith(("#", "```"))


def _is_aligned(runs: Sequence[str]) -> bool:
    """Whether the leading numbers of all lines end in the same column."""
    return len({len(run) - len(run.lstrip().lstrip("0123456789")) for run in runs}) == 1


def _separators(text: str) -> set[str]:
    """The separators that occur in the text. A space counts only if there is no other."""
    return set(re.findall(r"[,;|\t]|->", text)) or set(re.findall(" ", text))
