"""Reads Elastic APM's transactions and spans, from an Elasticsearch response or with one document a line."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from archrel.traces.findings import Findings, Odd
from archrel.traces.readers.foreign_span import ForeignSpan, objects

# Recognises this format in the first bytes of a file.
MARK = re.compile(rb'"duration"\s*:\s*\{\s*"us"\s*:|"(?:span|transaction)\.duration\.us"\s*:')


def spans(documents: Iterable[Any], findings: Findings) -> Iterator[ForeignSpan]:
    for entry in (e for document in documents for e in objects(document, "hits", "_source", "fields")):
        fields = dict(_flattened(entry, ""))
        # The duration field shows what a document is. Its ids do not, since a span also has its transaction's
        # id, and errors and metrics have both.
        level = next((name for name in ("span", "transaction") if f"{name}.duration.us" in fields), None)
        if level is None or fields.get("processor.event", level) != level:
            findings.add(Odd.OTHER_LINES)
            continue
        peer = fields.get("service.target.name") or fields.get("service.target.type")
        address = fields.get("span.destination.service.resource")
        if level == "transaction":
            kind = "consumer" if fields.get("transaction.type") == "messaging" else "server"
        elif peer or address or fields.get("span.type") in ("db", "external"):
            kind = "producer" if fields.get("span.type") == "messaging" else "client"
        else:
            kind = "internal"
        start, links = _start(fields), fields.get("span.links")
        attributes = {
            "http.response.status_code": fields.get("http.response.status_code"),
            "itemCount": fields.get(f"{level}.representative_count"),
            "url.path": fields.get("url.path"),
            "user_agent.original": fields.get("user_agent.original"),
            "db.system": fields.get("span.subtype") if fields.get("span.type") == "db" else None,
            "messaging.system": fields.get("span.subtype") if kind == "producer" else None,
            "server.address": (address or peer) if level == "span" else None,
        }
        yield ForeignSpan(
            str(fields.get("trace.id") or ""),
            str(fields.get(f"{level}.id") or ""),
            str(fields.get("parent.id") or ""),
            str(fields.get("service.name") or ""),
            str(fields.get(f"{level}.name") or ""),
            kind,
            start,
            start and start + round(float(fields[f"{level}.duration.us"]) * 1000),
            fields.get("event.outcome") == "failure",
            attributes,
            [(link["trace"]["id"], link["span"]["id"]) for link in objects(links)],
        )


def _flattened(entry: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield nested fields under dotted names, unwrapping the one-value lists of a search's `fields`."""
    for key, value in entry.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value[0] if isinstance(value, list) and len(value) == 1 else value


def _start(fields: dict[str, Any]) -> int:
    """The start in nanoseconds since 1970, or 0 if the document has none."""
    if "timestamp.us" in fields:
        return int(fields["timestamp.us"]) * 1000
    if "@timestamp" not in fields:
        return 0
    moment = datetime.fromisoformat(str(fields["@timestamp"]))
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6) * 1000
