"""Works out from a table's header whether it holds spans or events, and which column has which role.

A role is what a column holds, such as "trace", "parent" or "start".
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from archrel.arguments import argument
from archrel.errors import InputError, listing, quote, suggest
from archrel.files.tables import Known, header_key, header_note
from archrel.traces.conventions import ATTRIBUTES
from archrel.traces.readers.table_vendors import VENDORS, Vendor, find_vendor
from archrel.traces.settings import Settings
from archrel.traces.sources import NotTracesError
from archrel.units import find_unit

_STAMPS = "timetimestamp timestamp eventtime datetime time date"
# The usual column names for each role, normalised by `header_key`. An earlier name is preferred.
_USUAL = {
    "trace": "traceid contexttraceid tracetraceid caseconceptname caseid case trace runid run sessionid session "
    "requestid correlationid",
    "span": "spanid contextspanid tracespanid span id sid",
    "parent": "parentspanid parentid traceparentid parentspan parent childof psid",
    "service": "servicename service resourceservicename processservicename app application podname pod cmdbid",
    "namespace": "servicenamespace",
    "operation": "operationname operation spanname name",
    "activity": "activity conceptname activityname module event eventname action task component step state",
    "kind": "spankind kind",
    "start": f"starttime starttimestamp timestart start startdate startedat {_STAMPS}",
    "end": "endtime endtimestamp completetimestamp completetime timecomplete end enddate endedat finishtime",
    "duration": "duration latency elapsed",
    "status": "statuscode status otelstatuscode httpstatuscode httpresponsestatuscode httpstatus responsestatuscode "
    "responsecode resultcode grpcstatus grpccode outcome eventoutcome result",
    "error": "error iserror haserror failed failure exitcode exitstatus returncode",
    "success": "success succeeded ok",
    "lifecycle": "lifecycletransition lifecycle lifecyclestate",
    "event type": "eventtype transition phase type",  # used as the lifecycle only if its values fit
    "instance": "conceptinstance activityinstance",
    "count": "count frequency freq occurrences casecount variantcount casefrequency",
    "weight": "itemcount samplerate metasamplerate samplingweight",
    "peer": "peerservice",
    "trace state": "tracestate",
    "attributes": "spanattributes attributes tags customdimensions properties",
    "resource": "resourceattributes",
}
# The roles that only span tables have, and those that only event logs have.
_SPAN_ROLES = ("span", "kind", "namespace", "peer", "caller", "trace state", "attributes", "resource")
_EVENT_ROLES = ("lifecycle", "event type", "instance", "count")
# If a role has no column with a usual name, these match names such as `otel.trace_id` and
# `references.parent_span_id`.
_LOOSE = {
    "trace": re.compile(r"(?!.*(?:link|parent)).*traceid"),
    "span": re.compile(r"(?!.*(?:link|parent|childof|reference)).*spanid"),
    "parent": re.compile(r"(?!.*trace(?:id)?$).*(?:parent.*(?:id|span)|childof)|pspanid"),
    "service": re.compile(r"(?!.*(?:peer|parent|remote|target)).*servicename"),
}
# In an event log, "item count" counts goods. It is not the sampling weight `itemCount` of Application
# Insights.
_ITEMS = re.compile(r"(?i)item[ _-]count")
# The endings of a column's name that give each unit of time.
_UNIT_ENDINGS = {
    "ns": "ns nano nanos nanoseconds",
    "us": "us μs micro micros microseconds",
    "ms": "ms milli millis milliseconds",
    "s": "s sec secs seconds",
    "min": "min minutes",
    "h": "hours",
}
_UNIT_OF = {ending: unit for unit, endings in _UNIT_ENDINGS.items() for ending in endings.split()}
_TIMES = ("start", "end", "duration")
_NAMES = {role: names.split() for role, names in _USUAL.items()}
_WITH_UNIT = re.compile(
    rf"({'|'.join(name for role in _TIMES for name in _NAMES[role])})(?:unix|epoch|utc|in)?({'|'.join(_UNIT_OF)})?"
)
_ALL = {name for role, names in _NAMES.items() if role != "event type" for name in names}
_ALL |= {name for vendor in VENDORS for names in vendor.signature for name in names.split()}
_ATTRIBUTES = {header_key(name): name for name in sorted(ATTRIBUTES) if "." in name}
_ATTRIBUTE_PREFIX = re.compile(r"^(?:span)?(?:attributes?|attrs?|tags?|labels|meta)")
# Prefixes for the roles of status and attribute columns, of which a table may have several.
STATUS, ATTRIBUTE = "status ", "attribute "


@dataclass(frozen=True)
class Layout:
    """How to read a table: the column for each role, and the units of its times."""

    header: Sequence[str]
    column: dict[str, int]  # each role's index in the header
    unit: dict[str, str]  # the unit of each time role, if the header, the vendor or the user gives one
    has_spans: bool
    vendor: Vendor | None
    named: frozenset[str]  # the roles whose column the user chose
    is_xes: bool = False  # XES is never read as newest first, whatever its times show

    @property
    def used(self) -> list[int]:
        """The indices of the columns that have a role."""
        return sorted(set(self.column.values()))

    def name(self, role: str) -> str:
        return self.header[self.column[role]]

    def about(self, role: str) -> str:
        """The words by which a message refers to the role's column."""
        return f"column {quote(self.name(role))}"


def known_names(settings: Settings) -> Known:
    """A test of whether a normalised column name is recognised, by which the header row is found."""
    given = {header_key(name) for _, name in settings.columns}
    return lambda key: key in _ALL or key in given or bool(_WITH_UNIT.fullmatch(key))


def column_argument(role: str, name: object = "NAME") -> str:
    """The argument that assigns a column to the role, spelled for use in a message."""
    return argument("columns", name, key=role)


def find_layout(
    header: Sequence[str], settings: Settings, file: str, line: int | None, *, is_xes: bool = False
) -> Layout:
    """Assign the roles: first as the user named them, then by a vendor's column names, then by usual ones.

    Raises an error if a required role has no column. `file` and `line` locate the header in messages.
    """
    keys, units = zip(*map(_split_unit, header), strict=True) if header else ((), ())
    vendor = None if is_xes else find_vendor(header, keys)
    named = {role: _named_column(header, name, file, line) for role, name in settings.columns}
    column = {role: index for role, index in named.items() if index is not None}
    free = [index for index in range(len(header)) if index not in column.values()]
    statuses = [column.pop("status")] if "status" in column else []
    usual = _NAMES | {
        role: names.split() + _NAMES.get(role, []) * bool(names)
        for role, names in (vendor.names if vendor else {}).items()
    }
    for role, names in usual.items():
        indices = next((matches for name in names if (matches := [p for p in free if keys[p] == name])), [])
        if not indices and role in _LOOSE and (role != "parent" or _has_span_ids(column, keys)):
            indices = [index for index in free if _LOOSE[role].fullmatch(keys[index])]
        if role == "status" and role not in named:
            statuses = [index for index in free if keys[index] in names]
        elif role not in named and indices:
            if len({header[index] for index in indices}) < len(indices):
                message = f"{len(indices)} columns are named {quote(header[indices[0]])}."
                raise InputError(
                    f"{message} Choose by number, as in {column_argument(role, indices[0] + 1)}.", file, line
                )
            # Given both `startTimeMillis` and `startTime`, prefer the one without a unit: it is the original,
            # and more precise.
            column[role] = min(indices, key=lambda index: bool(units[index]))
    # A table with span ids holds spans even if it has no parent column. The exception is log lines that carry
    # a span's id: they have an activity but no duration or kind, and are events.
    timed_rows = "activity" not in column or bool({"duration", "kind"} & column.keys())
    looks_like_spans = vendor or (_has_span_ids(column, keys) and timed_rows) or "spankind" in keys
    looks_like_spans = looks_like_spans and not {"parent", "activity"} & named.keys()
    has_spans = not is_xes and ("parent" in column or bool(looks_like_spans))
    _finish_roles(column, set(named), has_spans, header, file, line)
    if (
        not has_spans
        and "weight" in column.keys() - named.keys()
        and _ITEMS.fullmatch(header[column["weight"]])
    ):
        del column["weight"]
    stamp = next((p for name in _STAMPS.split()[:2] for p in free if keys[p] == name), None)
    if (
        not has_spans
        and stamp not in (None, column.get("start"))
        and not {"end", "duration"} & {*column, *named}
    ):
        # If an event has a separate start column, its timestamp is the time of its completion.
        column["end"] = stamp or 0
    for index in free if has_spans else ():
        attribute = _ATTRIBUTES.get(keys[index]) or _ATTRIBUTES.get(_ATTRIBUTE_PREFIX.sub("", keys[index]))
        if (
            attribute
            and index not in column.values()
            and ("status" not in named or "status" not in attribute)
        ):
            column[ATTRIBUTE + attribute] = index
    column |= {
        f"{STATUS}{index}": index for index in statuses if index not in column.values() or "status" in named
    }
    unit = {role: units[column[role]] for role in _TIMES if role in column}
    unit = {role: name or (vendor.units.get(role, "") if vendor else "") for role, name in unit.items()}
    unit |= {role: _given_unit(name, header) or unit[role] for role, name in settings.columns if role in unit}
    unit = {role: name for role, name in unit.items() if name}
    return Layout(header, column, unit, has_spans, vendor if has_spans else None, frozenset(named), is_xes)


def _has_span_ids(column: dict[str, int], keys: Sequence[str]) -> bool:
    return "span" in column and "span" in keys[column["span"]]


def _finish_roles(
    column: dict[str, int],
    named: set[str],
    has_spans: bool,
    header: Sequence[str],
    file: str,
    line: int | None,
) -> None:
    """Finish `column` in place, or raise an error if a required role is missing.

    The column that names the module gets the role "service", and the roles of the other kind of table are
    dropped.
    """
    choices = ["service", "activity", "operation"] if has_spans else ["activity", "service", "operation"]
    choices.sort(key=lambda role: role not in named or role == "operation")
    module = next((role for role in choices if role in column), None)
    lacking = [role for role in ("trace", "span")[: 1 + has_spans] if role not in column]
    lacking += [] if module else ["service" if has_spans else "activity"]
    if lacking or not module:
        roles = ["case" if role == "trace" and not has_spans else role for role in lacking]
        message = f"no column is known to hold the {' or the '.join(roles)}, among {listing(header, 12)}."
        error = InputError if has_spans else NotTracesError
        events = (
            f" If the rows are events and not spans, add {column_argument('activity')}."
            if "span" in lacking
            else ""
        )
        raise error(
            f"{message} Say which does: {' and '.join(map(column_argument, roles))}.{events}", file, line
        )
    column["service"] = column.pop(module)
    for role in ("activity", *(_EVENT_ROLES if has_spans else _SPAN_ROLES)):
        if role != "count" or role not in named:
            column.pop(role, None)


def _named_column(header: Sequence[str], name: str, file: str, line: int | None) -> int | None:
    """The index of the column that the user gave by name or number. None if the user wrote `none`."""
    indices = [index for index, written in enumerate(header) if written == name]
    indices = indices or [
        index for index, written in enumerate(header) if header_key(written) == header_key(name)
    ]
    if len(indices) == 1:
        return indices[0]
    if not indices and name in map(str, range(1, len(header) + 1)):
        return int(name) - 1
    if not indices and name.lower() == "none":
        return None
    where = argument("columns")
    if indices:
        raise InputError(
            f"{where}: several columns are named {quote(name)}. Give a number, from 1.", file, line
        )
    raise NotTracesError(f"{where}: there is no column {quote(name)}. {suggest(name, header)}", file, line)


def _given_unit(name: str, header: Sequence[str]) -> str:
    """The unit of time in a column name that the user gave, such as `Latency (ms)`, or an empty string."""
    unit, note = _split_unit(name)[1], header_note(name)
    if note and not unit and note.casefold() not in {header_note(written).casefold() for written in header}:
        raise InputError(
            f"{argument('columns')}: {quote(note)} is not a unit of time. {suggest(note, _UNIT_ENDINGS)}"
        )
    return unit


def _split_unit(name: str) -> tuple[str, str]:
    """Split a column's name into its normalised name and its unit of time, which may be empty.

    `StartTimeUnixNano` and `start time (ns)` both give `("starttime", "ns")`.
    """
    key, note = header_key(name), header_note(name)
    match = None if key in _ALL else _WITH_UNIT.fullmatch(key)
    ending = match[2] if match else re.split(r"[\W_]", name.lower())[-1] if len(key) > 3 else ""
    return match[1] if match else key, find_unit(note) or _UNIT_OF.get(note.casefold() or ending or "", "")
