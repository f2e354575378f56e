"""Reads Datadog traces as tracers send them to the Agent (`/v0.3/traces`): spans with integer ids."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from archrel.traces.findings import Findings, Odd
from archrel.traces.readers.foreign_span import ForeignSpan, objects

# Recognises this format in the first bytes of a file.
MARK = re.compile(rb'(?s)\A(?=.*?"span_id"\s*:\s*"?-?\d+\b)(?=.*?"start"\s*:\s*"?\d{18})(?=.*?"service"\s*:)')
_KIND_OF_TYPE = {"web": "server"} | dict.fromkeys(
    ("http", "db", "sql", "cache", "redis", "mongodb"), "client"
)
_RATES = ("_dd.agent_psr", "_dd.rule_psr", "_sample_rate")  # the metrics that hold a sampling rate


class _Span(msgspec.Struct):
    trace_id: int
    span_id: int
    start: int
    duration: int
    parent_id: int | None = None
    service: str | None = None
    name: str | None = None
    resource: str | None = None
    type: str | None = None
    error: int | None = None
    meta: dict[str, Any] | None = None
    metrics: dict[str, float] | None = None


def spans(documents: Iterable[Any], findings: Findings) -> Iterator[ForeignSpan]:
    for entry in (entry for document in documents for entry in objects(document, "traces", "spans")):
        if "span_id" not in entry:
            findings.add(Odd.OTHER_LINES)
            continue
        span = msgspec.convert(entry, _Span, strict=False)
        tags = (span.metrics or {}) | (span.meta or {})
        if any((span.metrics or {}).get(rate, 1) < 1 for rate in _RATES):
            findings.remarks.add(
                "Datadog's sampling rates were not used as weights, since its Agent also keeps errors that "
                "they do not account for. If these traces were sampled, failures may be overstated."
            )
        yield ForeignSpan(
            _hex(span.trace_id),
            _hex(span.span_id),
            _hex(span.parent_id or 0),
            span.service or "",
            span.resource or span.name or "",
            str(tags.get("span.kind") or _KIND_OF_TYPE.get(span.type or "")),
            span.start,
            span.start + span.duration,
            bool(span.error),
            {"server.address": tags.get("out.host")} | tags,
        )


def _hex(number: int) -> str:
    """An id as 16 hex digits. Tracers without unsigned integers write large ids as negative numbers."""
    return f"{number % 2**64:016x}"
