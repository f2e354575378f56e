"""Turns JSON records into a table. They come from `gh issue list --json` or an issue tracker's API."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from archrel.errors import InputError
from archrel.files.cells import Cell
from archrel.files.encodings import marked_encoding
from archrel.files.tables import MAX_LINES, Table

Record = dict[str, Any]

# How a file of JSON records starts: with an object, possibly inside arrays, or as an empty array.
_OPENING = re.compile(r'\s*(?:\[\s*)*(?:\{\s*["}]|\]\s*$)')
_BETWEEN = re.compile(r"[\s,\[\]]*")  # the text between two records
_WRAPPERS = ("issues", "items", "bugs", "nodes", "data", "value")  # keys under which a page lists its records
_NAME_KEYS = ("name", "login", "title", "value")  # keys that name a label, an author or a milestone
_GH_LIMIT = 30  # the number of issues at which `gh issue list` stops by default
_MAX_CELLS = 10 * MAX_LINES  # the limit on records times distinct fields


def is_json(data: bytes) -> bool:
    head = data[:4096]
    return bool(_OPENING.match(head.decode(marked_encoding(head) or "utf-8", "replace")))


def records_table(text: str, file: str, notices: list[str]) -> Table:
    """A table with a row for each record. The text is an array, several arrays (pages) or JSON lines."""
    entries = list(_records(text, file))
    issues = [(line, record) for line, record in entries if not record.get("pull_request")]
    if len(issues) < len(entries):
        notices.append(f"{file}: pull requests were left out: {len(entries) - len(issues):,}.")
    if not issues:
        raise InputError("it lists no issue. Export it again, with the closed issues too.", file)
    records = [_flat(record) for _, record in issues]
    notices += [f"{file}: {notice}" for notice in _completeness_notices(records, len(entries))]
    header = tuple(dict.fromkeys(key for record in records for key in record))
    if not 0 < len(header) * len(records) <= _MAX_CELLS:
        raise InputError("the records have no fields, or too many. Export the dates alone.", file)
    rows = [[_cell(record.get(key)) for key in header] for record in records]
    return Table(file, header, issues[0][0], rows, [line for line, _ in issues])


def _records(text: str, file: str) -> Iterator[tuple[int, Record]]:
    """Yield each record with the number of the line on which it, or the page that holds it, starts."""
    decoder, position, line, depth = json.JSONDecoder(parse_int=float), 0, 1, 0
    while True:
        between = _BETWEEN.match(text, position)[0]  # type: ignore[index]
        position, line = position + len(between), line + between.count("\n")
        depth += between.count("[") - between.count("]")
        if position == len(text):
            break
        try:
            value, end = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise InputError(f"not valid JSON ({error.msg}). Export it again.", file, error.lineno) from None
        except RecursionError:
            raise InputError("the JSON is nested too deeply. Export the dates alone.", file, line) from None
        for record in _unwrapped(value) if depth == 0 else [value]:
            if not isinstance(record, dict):
                raise InputError("an entry is not an object. Give one object for each failure.", file, line)
            yield line, record
        position, line = end, line + text.count("\n", position, end)
    if depth:
        raise InputError("the list never closes, so it may be cut short. Export it again.", file, line)


def _unwrapped(value: Any) -> list[Any]:
    """The records in a page such as `{"total": 2, "issues": [...]}`, or else the value itself."""
    lists = (value.get(key) for key in _WRAPPERS if isinstance(value, dict))
    return next((listed for listed in lists if isinstance(listed, list)), [value])


def _flat(record: Record) -> Record:
    """The record with the contents of its "fields" added at the top level. Jira nests them there."""
    return record | record["fields"] if isinstance(record.get("fields"), dict) else record


def _cell(value: Any) -> Cell:
    if isinstance(value, list):
        return ", ".join(sorted(map(_name, value)))
    return value if isinstance(value, float) else _name(value)


def _name(value: Any) -> str:
    """A JSON value as the text of a cell. An object, such as a label, is shown by its name."""
    if isinstance(value, dict):
        value = next((value[key] for key in _NAME_KEYS if key in value), None)
    return "" if value is None or isinstance(value, dict | list) else str(value).strip()


def _completeness_notices(records: list[Record], listed: int) -> Iterator[str]:
    """Notices that a GitHub list may miss failures, or hold issues that are none. The flags are `gh`'s."""
    if not any("createdAt" in record or "created_at" in record for record in records):
        return
    if listed == _GH_LIMIT:
        yield f"it lists {_GH_LIMIT} issues, where 'gh issue list' stops unless given a higher '--limit'."
    if not any(map(_is_closed, records)):
        yield (
            "no issue is marked as closed. Fixed failures count too, and 'gh issue list' leaves them out "
            "unless given '--state all'."
        )
    reasons = [_name(record.get("stateReason") or record.get("state_reason")).lower() for record in records]
    if rejected := sum(reason in ("duplicate", "not_planned") for reason in reasons):
        yield f"issues closed as duplicates or as not planned count as failures: {rejected:,}. Remove any that are not."


def _is_closed(record: Record) -> bool:
    flagged = any(record.get(key) for key in ("closed", "closedAt", "closed_at"))
    return flagged or _name(record.get("state")).lower() == "closed"
