"""Collects spans from many documents in Python lists, so that they can be converted to arrays in bulk."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from archrel.traces.conventions import ATTRIBUTES, FOLLOWS, LINKED, URLS, Facts, read_facts, threshold_weight
from archrel.traces.findings import Findings
from archrel.traces.runs import encode_names
from archrel.traces.settings import Settings
from archrel.traces.spans import LINK, NO_TIME, SPAN, Rows, Spans, describe, id_keys, no_id, trace_keys

Pairs = tuple[tuple[str, Hashable], ...]

# An end above this many nanoseconds (1973) is a calendar time. A start of 0 then means Protobuf's "not set".
_CALENDAR_TIME = 10**17
_QUERY = re.compile(rb'\?[^"\\]*+(?:\\.[^"\\]*+)*+')  # a URL's query, up to the end of its JSON string
_PLAIN = frozenset((str, int, float, bool))
_WITH_QUERY = frozenset((*URLS, "http.target"))  # the attributes that may end in a query


class _Value(msgspec.Struct, rename="camel", gc=False):
    string_value: str | None = None
    int_value: int | str | None = None
    double_value: float | str | None = None
    bool_value: bool | None = None


class _Attribute(msgspec.Struct, gc=False):
    key: str
    value: _Value


_USUAL_ATTRIBUTES = msgspec.json.Decoder(list[_Attribute])
_ANY_ATTRIBUTES = msgspec.json.Decoder(list[dict[str, Any]] | dict[str, Any] | None)


@dataclass
class SpanLists:
    """Spans as one list for each field. Times are in nanoseconds, and 0 or NO_TIME where not known."""

    trace: list[str] = field(default_factory=list)
    id: list[str] = field(default_factory=list)
    parent: list[str] = field(default_factory=list)
    start: list[float] = field(default_factory=list)
    end: list[float] = field(default_factory=list)
    operation: list[str | None] = field(default_factory=list)
    kind: list[Hashable] = field(default_factory=list)
    status: list[Hashable] = field(default_factory=list)
    # OTLP's attributes stay raw JSON here, so that identical ones are decoded only once.
    attributes: list[Pairs | bytes] = field(default_factory=list)
    # These three are run-length encoded: an entry covers `stretch` consecutive spans of one service.
    service: list[tuple[str, str]] = field(default_factory=list)  # name and namespace
    file: list[int] = field(default_factory=list)
    stretch: list[int] = field(default_factory=list)
    # Few spans have these three, so each entry begins with the index of its span.
    follows: list[tuple[int]] = field(default_factory=list)
    trace_states: list[tuple[int, str]] = field(default_factory=list)
    links: list[tuple[int, str, str]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.id)

    def add(
        self,
        trace: str,
        span: str,
        parent: str | None,
        service: str,
        operation: str | None,
        start: int,
        end: int,
        *,
        namespace: str = "",
        kind: Hashable = None,
        status: Hashable = None,
        attributes: Iterable[tuple[str, Any]] = (),
        trace_state: str | None = None,
        follows: bool = False,
        links: Iterable[tuple[str, str]] = (),
    ) -> None:
        """Append one span. `attributes` use OpenTelemetry's names; `links` are (trace id, span id) pairs."""
        index = len(self.id)
        self.trace.append(trace)
        self.id.append(span)
        self.parent.append(parent or no_id(span))
        self.start.append(start)
        self.end.append(end)
        self.operation.append(operation)
        self.kind.append(kind)
        self.status.append(status)
        self.attributes.append(relevant(attributes))
        self.service.append((service, namespace))
        self.stretch.append(1)
        if follows:
            self.follows.append((index,))
        if trace_state:
            self.trace_states.append((index, trace_state))
        if links:
            self.links += [(index, *link) for link in links]

    def extend(self, other: SpanLists, file: int) -> None:
        """Append the spans of `other`, which must not be used afterwards. `file` is their `file_key`."""
        other.file, before = [file] * len(other.stretch), len(self)
        for name, values in vars(other).items():
            if before and name in ("follows", "trace_states", "links"):
                values = [(before + index, *rest) for index, *rest in values]
            if existing := getattr(self, name):
                existing.extend(values)
            else:
                setattr(self, name, values)

    def to_spans(self, settings: Settings, findings: Findings) -> Spans:
        size, stretch = len(self), np.array(self.stretch)
        rows = np.empty(size, SPAN)
        rows["trace"], rows["trace_high"] = trace_keys(self.trace)
        rows["id"], rows["parent"] = id_keys(self.id), id_keys(self.parent)
        start, end = np.fromiter(self.start, np.int64, size), np.fromiter(self.end, np.int64, size)
        start[(start == 0) & ((end == 0) | (end > _CALENDAR_TIME))] = NO_TIME
        end[(end == 0) | (start == NO_TIME)] = NO_TIME
        rows["start"], rows["end"], rows["file"] = (
            start,
            end,
            np.repeat(self.file or 0, stretch if self.file else size),
        )
        services, service = encode_names(self.service)
        descriptions, description = encode_names(
            zip(self.operation, self.kind, self.status, self.attributes, strict=True)
        )
        facts = [
            (name or "", _facts(name or "", kind, status, _pairs(given), settings.error_statuses))
            for name, kind, status, given in descriptions
        ]
        labels = describe(
            rows, (services, np.repeat(service, stretch)), (facts, description), settings, findings
        )
        if self.follows:
            rows["flags"][np.ravel(self.follows)] |= FOLLOWS
        if self.trace_states:
            indices, written = zip(*self.trace_states, strict=True)
            states, state = encode_names(written)
            weights = np.array([threshold_weight(text) for text in states])[state]
            rows["weight"][np.array(indices)[weights > 0]] = weights[weights > 0]
        links = self._links(rows)
        return Spans(labels, rows, links if settings.outcome == "end-to-end" else links[:0].copy())

    def _links(self, rows: Rows) -> Rows:
        """Return the links that lead from a root span to another trace, and flag those spans as LINKED."""
        links = np.zeros(len(self.links), LINK)
        if self.links:
            written, traces, spans = zip(*self.links, strict=True)
            indices = np.array(written)
            links["trace"], links["id"] = rows["trace"][indices], rows["id"][indices]
            links["to_trace"], links["to_id"] = trace_keys(traces)[0], id_keys(spans)
            kept = (
                (rows["parent"][indices] == 0) & (links["to_trace"] != links["trace"]) & (links["to_id"] != 0)
            )
            rows["flags"][indices[kept]] |= LINKED
            links = links[kept]
        return links


def relevant(attributes: Iterable[tuple[str, Any]]) -> Pairs:
    """The attributes that `conventions` reads. Queries are cut from URLs, so similar requests are equal."""
    return tuple(
        [
            pair
            if type(pair[1]) in _PLAIN and pair[0] not in _WITH_QUERY
            else (pair[0], str(pair[1]).partition("?")[0])
            for pair in attributes
            if pair[0] in ATTRIBUTES and pair[1] is not None
        ]
    )


def otlp_pairs(attributes: list[dict[str, Any]] | Mapping[str, Any] | None) -> Iterable[tuple[str, Any]]:
    """(key, value) pairs from OTLP's list of typed values, or from the mapping that some exporters write."""
    if not isinstance(attributes, list):
        return (attributes or {}).items()
    return [
        (str(entry.get("key")), next(iter(value.values()), None) if isinstance(value, dict) else value)
        for entry in attributes
        if (value := entry.get("value")) is not None
    ]


def _pairs(given: Pairs | bytes) -> Pairs:
    # Queries are removed first so that most requests hit the cache. This is safe on raw JSON, where a
    # question mark can occur only inside a string.
    return _decoded(_QUERY.sub(b"", given)) if isinstance(given, bytes) else given


@lru_cache(maxsize=2**10)
def _decoded(given: bytes) -> Pairs:
    """The relevant attributes in the raw JSON of an OTLP span's `attributes`."""
    try:
        if given and b'_value"' not in given:  # the fast path, for camel case
            with contextlib.suppress(msgspec.ValidationError):
                values = [(a.key, a.value) for a in _USUAL_ATTRIBUTES.decode(given) if a.key in ATTRIBUTES]
                return tuple(
                    [
                        (key, v.string_value or v.double_value or v.bool_value or v.int_value)
                        for key, v in values
                    ]
                )
        return relevant(otlp_pairs(_ANY_ATTRIBUTES.decode(given or b"null")))
    except (msgspec.MsgspecError, UnicodeError):
        return (("otel.status_code", "(attributes that cannot be read)"),)  # an unknown status gets a notice


@lru_cache(maxsize=2**13)
def _facts(
    name: str, kind: Hashable, status: Hashable, pairs: Pairs, error_statuses: frozenset[str]
) -> Facts:
    return read_facts(name, kind, status, dict(pairs), error_statuses)
