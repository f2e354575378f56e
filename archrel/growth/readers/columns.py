"""Finds what each column of a table of failures holds, from its name and its cells.

What a column holds is its "role": a time, a gap between failures, a count, a running total, the length of an
interval, a date, or the number of a period. The manual calls these kinds.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats, Ints
from archrel.errors import InputError, bad_argument, listing, quote, suggest
from archrel.files import cells
from archrel.files.tables import Table, header_key, header_note
from archrel.growth.data import find_data_unit
from archrel.growth.readers.periods import calendar_periods

ROLES = ("time", "gap", "count", "cumulative", "length", "date", "period")
MAX_GROUPS = 1000  # the limit on distinct values in the column that splits the rows into groups

# The patterns match a name as `header_key` gives it: in lower case, with letters and digits only.
_EVENTS = "(?:failures|faults|defects|bugs|errors|incidents|crashes)"
_EVENT = "(?:failure|fault|defect|bug|error|incident|crash)"
_SUMMED = "(?:runningtotal|runningsum|cum|cumul|cumulative|cumulated|accumulated|total)"
_COUNTED = (
    f"(?:(?:n|no|noof|num|numof|numberof|new|detected|observed)?{_EVENTS}(?:found|detected|count|per[a-z]+)?"
    f"|{_EVENT}counts?|counts?|fc)"
)
_PERIODS = "(?:month|quarter|period|interval|sprint|round|iteration|build|cycle|run|testcase)s?"
_HAPPENED = "(?:created|opened|reported|submitted|found|detected|occurred)"
_NAMES = {
    "gap": f"if|ift|tbf|gaps?|inter(?:failure|arrival)(?:times?|intervals?)?|{_EVENT}intervals?(?:length)?"
    f"|times?between(?:{_EVENTS}|{_EVENT})?|timesince(?:last|previous){_EVENT}?|between{_EVENTS}",
    "count": _COUNTED,
    "cumulative": f"cfc|{_SUMMED}(?:{_COUNTED})?|{_EVENTS}(?:{_SUMMED}|sofar|todate)",
    "length": "(?:interval|period)(?:length|duration)|length|duration",
    "date": f"(?:{_EVENT}|creation|create|open|report)?(?:date|datetime|timestamp)|creationtime"
    f"|(?:date)?{_HAPPENED}(?:at|on|date|time)?|asof(?:date)?"
    "|week(?:ending|end|starting|start|beginning|commencing|of)",
    "time": f"ft|{_SUMMED}?(?:{_EVENT}|test|testing|execution|exec|cpu|elapsed|end)?(?:t|times?)"
    f"|timeof{_EVENT}|{_SUMMED}|elapsed|(?:test)?{_PERIODS}(?:no|number|end)?",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _NAMES.items()}
_PAST = re.compile(_HAPPENED)  # a name such as `Found`, which may head dates or counts
_PERIOD = re.compile(f"(?:day|week|year|{_PERIODS})(?:no|number)?")
_UNIT_WORDS = re.compile("(?:in)?((?:milli)?(?:second|sec|minute|min|hour|hr|day|week|year)s?)(?:no|number)?")
_UNIT_LETTERS = re.compile("(ms|s|h|d)$")
# What may stand beside a unit in the name of a column of times, as in `Test hours`.
_BEFORE_UNIT = re.compile(f"{_SUMMED}?(?:test|testing|execution|exec|cpu|elapsed)?")
_FAILURE_NUMBER = re.compile(f"fn|{_EVENT}(?:no|nr|number|id)?")
# Columns of numbers in a tracker's export that certainly do not count failures.
_IDENTIFIER = re.compile("(?:issue|ticket|project)?(?:number|no|nr|i?id|key)|comments")
_CLOSING = re.compile("asof(?:date)?|.*end(?:ing)?(?:date|time)?")
_ENDS = ("end", "to", "until")  # these vague names are taken as times only if the counts have no other times
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)?", re.IGNORECASE)


def role_of(key: str) -> str | None:
    """The usual role of a column with this `header_key`, or None if the name is not known."""
    bare = _UNIT_WORDS.sub("", key)
    if bare != key and _BEFORE_UNIT.fullmatch(bare):
        return "time"
    for name in (key, bare):
        if role := next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(name)), None):
            return role
    bare = _UNIT_LETTERS.sub("", key)
    return next((role for role in ("gap", "time", "length") if _PATTERNS[role].fullmatch(bare)), None)


def is_known(key: str) -> bool:
    """Whether this `header_key` is usual in a table of failures, which helps to find the header row."""
    return role_of(key) is not None or bool(_FAILURE_NUMBER.fullmatch(key))


def names_periods(name: str) -> bool:
    """Whether a column of this name numbers days, weeks, sprints or the like."""
    return bool(_PERIOD.fullmatch(header_key(name)))


def closes_interval(name: str) -> bool:
    """Whether a column of dates is named like `Week ending`."""
    return bool(_CLOSING.fullmatch(header_key(name)))


def is_row_number(name: str) -> bool:
    return bool(_FAILURE_NUMBER.fullmatch(header_key(name))) or header_key(name) in (
        "#",
        "no",
        "nr",
        "number",
    )


def unit_of(name: str) -> str | None:
    """The unit that a column's name gives: `Time (h)`, `gap_days`, `week`."""
    note, words = header_note(name), re.findall(r"[^\W\d_]+", name)
    for word in [
        *note.split()[-1:],
        *(words[-1:] if len(words) > 1 else []),
        *_UNIT_WORDS.findall(header_key(name)),
    ]:
        if unit := find_data_unit(word):
            return unit
    return None


@dataclass(frozen=True)
class Columns:
    """The columns of a table that the reader will use."""

    roles: Mapping[str, int]  # the index of the column for each role
    time_of_day: int | None = None  # the column with the time of day, if that is apart from the dates
    periods: bool = False  # whether the rows are periods, and a period without failures may have no row


def find_columns(
    table: Table, named: Mapping[str, str], by: int | None, efforts: Collection[int], notices: list[str]
) -> Columns:
    """Choose a column for each role. Those that the user `named` come first, and the header decides the rest.

    `by` is the column of the groups and `efforts` are those of the covariates.
    The header gives them no role.
    """
    roles: dict[str, int] = {}
    for role, name in named.items():
        if role.lower() not in ROLES:
            raise bad_argument("columns", f"{quote(role)} is not a kind of column. {suggest(role, ROLES)}")
        column = table.column(str(name), argument("columns", key=role))
        if column in roles.values() or column == by:
            raise InputError(
                f"{argument('columns')}: {quote(name)} is given two meanings. Keep one.", table.file
            )
        roles[role.lower()] = column
    if periods := "period" in roles:
        if roles.keys() & {"time", "gap", "length", "date"}:
            raise bad_argument("columns", "a period gives the time by itself. Leave out the other times.")
        dated = cells.is_date(table.rows[0][roles["period"]])
        roles["date" if dated else "time"] = roles.pop("period")
    candidates, time_of_day = _by_header(table, {*roles.values(), by, *efforts})
    _drop_empty_columns(table, candidates, notices)
    for related_roles in (("time", "gap", "length", "date"), ("count", "cumulative")):
        if roles.keys() & related_roles or ("gap" in roles and "count" in related_roles):
            candidates = {role: columns for role, columns in candidates.items() if role not in related_roles}
    if not (candidates.keys() | roles.keys()) & {"count", "cumulative"} or candidates.keys() & {
        "time",
        "gap",
        "date",
    }:
        candidates.pop("length", None)  # a duration beside failure times is more likely that of the outage
    if "date" in candidates and (times := [*candidates.get("time", []), *candidates.get("gap", [])]):
        chosen, dates = table.header[times[0]], table.header[candidates.pop("date")[0]]
        notices.append(
            f"{table.file}: time is from {quote(chosen)}. For the dates add {argument('columns', dates, key='date')}."
        )
    for role, columns in candidates.items():
        if len(columns) > 1:
            names = [table.header[column] for column in columns]
            pick = columns[0] + 1 if len(set(names)) == 1 else names[0]
            message = f"it is ambiguous which column holds the {role}: {listing(names)}."
            raise InputError(
                f"{message} Name one, as in {argument('columns', str(pick), key=role)}.",
                table.file,
                table.header_row,
            )
        roles[role] = columns[0]
    if not roles:
        raise _no_columns_error(table)
    if (periods or "length" in roles) and not roles.keys() & {"count", "cumulative"}:
        remedy = f"Add {argument('columns', 'NAME', key='count')}."
        raise InputError(
            f"{'periods' if periods else 'lengths of intervals'} need their counts. {remedy}", table.file
        )
    return Columns(roles, time_of_day if "date" in roles else None, periods)


def _by_header(table: Table, taken: set[int | None]) -> tuple[dict[str, list[int]], int | None]:
    """The candidate columns for each role, apart from those `taken`, and the column with the time of day."""
    candidates: dict[str, list[int]] = {}
    time_of_day = None
    dated = any(role_of(header_key(name)) == "date" for name in table.header)
    for column, name in enumerate(table.header):
        role = role_of(header_key(name)) if column not in taken else None
        if role is None:
            continue
        # Brackets usually hold a unit or a label, but they can change the role: `Failures (cumulative)`.
        if role == "count" and re.match(_SUMMED, header_note(name).casefold()):
            role = "cumulative"
        if role == "time" and header_note(name).casefold().startswith(("between", "since last", "gap")):
            role = "gap"
        first_cells = [row[column] for row in table.rows[:20] if row[column] != ""]
        if role == "time" and first_cells and all(map(cells.is_date, first_cells)):
            role = "date"
        elif (
            role == "time"
            and dated
            and first_cells
            and all(_TIME_OF_DAY.fullmatch(str(cell)) for cell in first_cells)
        ):
            time_of_day = column
            continue
        elif (
            role == "date"
            and _PAST.fullmatch(header_key(name))
            and first_cells
            and all(map(_is_count, first_cells))
        ):
            role = "count"
        elif (
            role == "date"
            and header_key(name).startswith("week")
            and not any(map(cells.is_date, first_cells))
        ):
            continue
        elif role == "date" and first_cells and calendar_periods(table.texts(column)) is not None:
            role = "time"
        elif header_key(name) == "month" and _are_labels(table.texts(column)):
            continue
        candidates.setdefault(role, []).append(column)
    if "date" in candidates:
        # A tracker's other fields, such as Sprint or Errors, must not pass for its times or counts.
        for role in candidates.keys() - {"date"}:
            candidates[role] = [column for column in candidates[role] if _holds_numbers(table, column)]
        if not (candidates.get("count") or candidates.get("cumulative")):
            candidates["time"] = [
                c for c in candidates.get("time", []) if not _PERIOD.fullmatch(header_key(table.header[c]))
            ]
    if candidates.keys() and candidates.keys() <= {"count", "cumulative"}:
        ends = [c for c, name in enumerate(table.header) if header_key(name) in _ENDS and c not in taken]
        candidates["time"] = [c for c in ends if all(_is_count(row[c]) for row in table.rows[:20])]
    return {role: columns for role, columns in candidates.items() if columns}, time_of_day


def _drop_empty_columns(table: Table, candidates: dict[str, list[int]], notices: list[str]) -> None:
    """Drop an empty column of gaps, times, counts or totals if its partner is there, as in a template."""
    for role, other in (("time", "gap"), ("gap", "time"), ("cumulative", "count"), ("count", "cumulative")):
        if {role, other} <= candidates.keys() and all(
            row[c] == "" for c in candidates[role] for row in table.rows
        ):
            name = quote(table.header[candidates.pop(role)[0]])
            notices.append(f"{table.file}: the column {name} is empty, and was left out.")


def _is_count(cell: cells.Cell) -> bool:
    return cells.read_number(cell) is not None and cells.read_date(cell) is None


def _are_labels(texts: list[str]) -> bool:
    """Whether the cells are distinct names that cannot be read as numbers or periods, such as `Januar`."""
    unique = len(set(texts)) == len(texts) and all(cells.read_number(text) is None for text in texts)
    return unique and calendar_periods(texts) is None


def _holds_numbers(table: Table, column: int) -> bool:
    texts = table.texts(column)
    return any(text[:1].isdigit() or cells.read_number(text) is not None for text in texts)


def _no_columns_error(table: Table) -> InputError:
    """The error for a table in which no column has a role."""
    first = table.header[0]
    if table.header_row is None:
        what, name = "there is no header, so it is ambiguous what the numbers are", first
    else:
        what, name = f"none of the columns {listing(table.header)} is known to hold failures", first
    return InputError(
        f"{what}. Name them, as in {argument('columns', name, key='gap')} for times between failures. "
        f"The other kinds are {', '.join(role for role in ROLES if role != 'gap')}.",
        table.file,
        table.header_row or table.row_numbers[0],
    )


def is_evenly_spaced(times: Floats) -> bool:
    """Whether the times are evenly spaced, up to rounding."""
    steps = np.diff(times)
    return len(steps) < 2 or bool(np.ptp(steps) <= 1e-6 * np.abs(steps).max())


def check_rows_are_failures(
    table: Table, used: Collection[int | None], times: Floats, notices: list[str]
) -> None:
    """Check the assumption that each row of a table without counts is one failure.

    An unused column of numbers may hold the counts under an unknown name. That is an error if the times are
    evenly spaced, and a notice otherwise.
    """
    for column in (column for column in range(len(table.header)) if column not in used):
        values = [cells.read_number(row[column]) for row in table.rows[:100]]
        name = table.header[column]
        if (
            None in values
            or values == list(range(1, len(values) + 1))
            or _IDENTIFIER.fullmatch(header_key(name))
        ):
            continue
        remedy = argument("columns", name, key="count")
        if (
            len(times) > 2
            and len(np.unique(times)) != 2
            and is_evenly_spaced(np.unique(times))
            and np.ptp(np.unique(times, return_counts=True)[1]) == 0
        ):
            message = "the times are evenly spaced, but it is ambiguous which column counts the failures."
            raise InputError(f"{message} Name it, as in {remedy}.", table.file, table.header_row)
        notices.append(f"{table.file}: each row is one failure. If {quote(name)} counts them, add {remedy}.")
        return


def check_rows_are_periods(table: Table, used: Collection[int | None]) -> None:
    """Check the assumption that each row of a table without times is one unit of time.

    An unused column of rising numbers may hold the times under an unknown name, which is an error.
    """
    # Search from the right, so that the message names the intervals' ends and not their starts.
    for column in sorted(set(range(len(table.header))).difference(used), reverse=True):
        values = np.array([cells.read_number(row[column]) for row in table.rows], dtype=float)
        steps = np.diff(values)
        if len(steps) > 1 and (steps > 0).all() and (steps != 1).any():
            name = table.header[column]
            raise InputError(
                f"it is ambiguous whether {quote(name)} holds times. Name the column with each interval's end, as in "
                f"{argument('columns', name, key='time')}, "
                "or name only the counts to take each row as one unit of time.",
                table.file,
                table.header_row,
            )


def find_groups(table: Table, column: int | None, notices: list[str]) -> dict[str, Ints]:
    """The rows that have each value of a column. Without a column, all rows form one group named "".

    Values that differ only in letter case are one group, which is named by its most frequent spelling.
    """
    if column is None:
        return {"": np.arange(len(table.rows))}
    labels = [label or "(empty)" for label in table.texts(column)]
    members: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        members.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip(". "), []).append(row)
    if len(members) > MAX_GROUPS:
        message = (
            f"{argument('by')}: the column has {len(members):,} values, over the limit of {MAX_GROUPS:,}."
        )
        raise InputError(f"{message} Choose one such as a severity or a module.", table.file)
    groups: dict[str, Ints] = {}
    for rows in members.values():
        spellings = [label for label, _ in Counter(labels[row] for row in rows).most_common()]
        groups[spellings[0]] = np.array(rows)
        if len(spellings) > 1:
            notices.append(f"{table.file}: {listing(spellings)} are taken as one group.")
    return groups
