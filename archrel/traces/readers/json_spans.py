"""Extracts the spans from decoded OTLP, Jaeger, Zipkin and console-exporter documents."""

from __future__ import annotations

import itertools
import operator
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

import msgspec

from archrel.errors import InputError, quote
from archrel.traces.conventions import CANCELLED_ERROR
from archrel.traces.readers import json_schema as schema
from archrel.traces.readers.json_schema import Document, JaegerSpan, Process, ResourceSpans, TopLevel
from archrel.traces.span_lists import SpanLists, otlp_pairs
from archrel.traces.spans import MAX_TIME, NO_TIME, no_id

Shape = TypeVar("Shape")
_OTLP_ERRORS = frozenset((2, "2", "STATUS_CODE_ERROR"))
_CANCEL_EVENT = re.compile(rb'"exception\.type"[^}]{0,200}Cancel')
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def collect(documents: Sequence[TopLevel]) -> tuple[SpanLists, int]:
    """The spans of these documents, and the number of documents or entries that are something else."""
    lists, others = SpanLists(), 0
    resources: list[ResourceSpans] = []
    pending: list[TopLevel | list[Document]] = list(reversed(documents))
    while pending:
        entry = pending.pop()
        if isinstance(entry, list):
            pending += reversed(entry)
        elif entry.trace_id and (entry.local_endpoint or (entry.id and _is_described(entry))):
            _add_zipkin(lists, entry)
        elif (batches := _otlp_batches(entry)) is not None:
            resources += batches
        elif entry.spans is not None:
            services = {key: _jaeger_service(process) for key, process in (entry.processes or {}).items()}
            for span in entry.spans:
                service = services.get(span.process_id or "") if span.process is None else None
                _add_jaeger(
                    lists, span, span.trace_id or entry.jaeger_id, service or _jaeger_service(span.process)
                )
        elif entry.jaeger_span_id and entry.operation_name:
            span = _stored_jaeger_span(entry)
            _add_jaeger(lists, span, entry.jaeger_id, _jaeger_service(span.process))
        elif entry.console_start and b'"span_id"' in bytes(entry.context):
            _add_console(lists, entry)
        elif inner := [
            part
            for part in (entry.data, entry.result, entry.trace, entry.hits, entry.source)
            if isinstance(part, list | Document)
        ]:
            pending += inner
        else:
            others += 1
    if resources:
        lists.extend(_otlp(resources), 0)
    return lists, others


def _convert(shape: type[Shape], **fields: Any) -> Shape:
    """Build a struct of type `shape` from fields of a `Document`, decoding those that are still raw."""
    decoded = {
        key: msgspec.json.decode(value) if isinstance(value, msgspec.Raw) else value
        for key, value in fields.items()
        if value is not None and not (isinstance(value, msgspec.Raw) and not value)
    }
    return msgspec.convert(decoded, shape, strict=False)


def _otlp_batches(entry: Document) -> list[ResourceSpans] | None:
    """The document's OTLP spans grouped by resource, or None if it is not OTLP."""
    if scopes := entry.scope_spans or entry.instrumentation_library_spans or entry.snake_scope_spans:
        resource = msgspec.json.decode(entry.resource or b"null", type=schema.Resource | None)
        return [ResourceSpans(resource, scopes)]  # type: ignore[arg-type]
    lists = (entry.resource_spans, entry.snake_resource_spans, entry.batches)
    return None if lists == (None, None, None) else [batch for part in lists for batch in part or ()]


def _service(attributes: Iterable[tuple[str, Any]]) -> tuple[str, str]:
    """The service's name and namespace, from the attributes of a resource."""
    named = dict(attributes)
    return str(named.get("service.name") or ""), str(named.get("service.namespace") or "")


def _otlp(resources: Iterable[ResourceSpans]) -> SpanLists:
    """Collect OTLP spans one field at a time, which is about twice as fast as `SpanLists.add`."""
    lists = SpanLists()
    spans: list[schema.OtlpSpan | schema.SnakeSpan] = []
    for group in resources:
        before = len(spans)
        camel = group.scope_spans or group.instrumentation_library_spans
        for scope in camel or group.snake_scope_spans or group.snake_library_spans or ():
            spans += scope.spans or ()
        if len(spans) > before:
            lists.service.append(_service(otlp_pairs(group.resource.attributes if group.resource else None)))
            lists.stretch.append(len(spans) - before)
    no_parent = no_id(spans[0].span_id if spans else "")
    lists.trace = [span.trace_id for span in spans]
    lists.id = [span.span_id for span in spans]
    lists.parent = [span.parent_span_id or no_parent for span in spans]
    lists.start = [span.start_time_unix_nano or 0 for span in spans]
    lists.end = [span.end_time_unix_nano or 0 for span in spans]
    lists.operation = [span.name for span in spans]
    lists.kind = [span.kind for span in spans]
    lists.status = [(status := span.status) and status.code and _status(span, status) for span in spans]
    absent = schema.ABSENT
    described = [span for span in spans if span.attributes is not absent or span.trace_state or span.links]
    lists.attributes = [bytes(span.attributes) or () for span in spans] if described else [()] * len(spans)
    if [span for span in described if span.trace_state or span.links]:
        lists.trace_states = [
            (index, span.trace_state) for index, span in enumerate(spans) if span.trace_state
        ]
        lists.links = [
            (index, link.trace_id, link.span_id)
            for index, span in enumerate(spans)
            for link in span.links or ()
        ]
    return lists


def _status(span: schema.OtlpSpan | schema.SnakeSpan, status: schema.Status) -> int | str | None:
    """The span's status code, or CANCELLED_ERROR if its error was a cancellation.

    Older instrumentation reports a cancellation only in the status message or in an exception event.
    """
    if status.code in _OTLP_ERRORS and (
        "cancel" in str(status.message).lower() or _CANCEL_EVENT.search(bytes(span.events))
    ):
        return CANCELLED_ERROR
    return status.code


def _stored_jaeger_span(entry: Document) -> JaegerSpan:
    """Convert a document that is a single Jaeger span, as Elasticsearch stores it."""
    span = _convert(
        JaegerSpan,
        spanID=entry.jaeger_span_id,
        parentSpanID=entry.jaeger_parent_id,
        process=entry.process,
        operationName=entry.operation_name,
        references=entry.references,
        startTime=entry.start_time,
        duration=entry.duration,
        tag=entry.tag,
    )
    if isinstance(entry.tags, list):
        span.tags = [tag for tag in entry.tags if isinstance(tag, schema.Tag)]
    return span


_KEY_AND_VALUE = operator.attrgetter("key", "value")


def _jaeger_tags(holder: JaegerSpan | Process) -> Iterable[tuple[str, Any]]:
    listed = map(_KEY_AND_VALUE, holder.tags or ())
    if not holder.tag:
        return listed
    return itertools.chain(listed, ((key.replace("@", "."), value) for key, value in holder.tag.items()))


def _jaeger_service(process: Process | None) -> tuple[str, str]:
    return (process.service_name or "", _service(_jaeger_tags(process))[1]) if process else ("", "")


def _add_jaeger(lists: SpanLists, span: JaegerSpan, trace_id: str | None, service: tuple[str, str]) -> None:
    """Add a Jaeger span.

    Its parent is its first CHILD_OF reference within the trace, or else its `parentSpanID`, or else its first
    FOLLOWS_FROM reference. References to other traces become links.
    """
    if not trace_id:
        raise InputError(f"the span {quote(span.span_id)} has no 'traceID'. Export the trace again.")
    parent, predecessor, links = "", "", []
    for reference in span.references or ():
        other = reference.trace_id or trace_id
        if other != trace_id and other[-16:].lstrip("0").lower() != trace_id[-16:].lstrip("0").lower():
            links.append((other, reference.span_id or ""))
        elif reference.ref_type == "FOLLOWS_FROM":
            predecessor = predecessor or reference.span_id or ""
        else:
            parent = parent or reference.span_id or ""
    if not parent and span.parent_span_id and span.parent_span_id.strip("0"):
        parent = span.parent_span_id
    lists.add(
        trace_id,
        span.span_id,
        parent or predecessor,
        service[0],
        span.operation_name,
        *_times(span.start_time, span.duration),
        namespace=service[1],
        attributes=_jaeger_tags(span),
        follows=bool(predecessor) and parent in ("", predecessor),
        links=links,
    )


def _is_described(span: Document) -> bool:
    """Whether the document has any field of a Zipkin span besides the ids, which log records carry too."""
    return bool(
        span.name or span.kind or span.parent_id or span.tags or span.duration or span.binary_annotations
    )


def _add_zipkin(lists: SpanLists, span: Document) -> None:
    if span.binary_annotations:
        raise InputError("these are Zipkin v1 spans. Export them from /api/v2/traces.")
    if not (span.id and span.trace_id):
        raise InputError(f"a span of the trace {quote(span.trace_id)} has no 'id'. Export the trace again.")
    foreign = (
        span.start_time or span.console_start or span.status or span.attributes or span.console_parent_id
    )
    if isinstance(span.tags, list) or (foreign and not span.local_endpoint):
        raise InputError(
            "this JSON has Zipkin's 'traceId' and 'id', but keeps its times, parents or errors in other fields, "
            "so it would be misread. Export OTLP, Jaeger or Zipkin v2 JSON, or a table of spans."
        )
    tags, remote = dict(span.tags or {}), span.remote_endpoint
    if tags.get("error") == "":  # the value is the error's message, so an empty one is an error too
        tags["error"] = True
    if remote and span.kind in ("CLIENT", "PRODUCER", None) and not span.shared:
        peer_tags = {
            "peer.service": remote.service_name,
            "peer.ipv4": remote.ipv4 or remote.ipv6,
            "peer.port": remote.port,
        }
        tags = peer_tags | tags
    lists.add(
        span.trace_id,
        span.id,
        span.parent_id,
        (span.local_endpoint and span.local_endpoint.service_name) or "",
        span.name,
        *_times(span.timestamp, span.duration),
        namespace=str(tags.get("service.namespace") or ""),
        kind=span.kind or ("server" if span.shared else None),
        attributes=tags.items(),
    )


def _add_console(lists: SpanLists, entry: Document) -> None:
    span = _convert(
        schema.ConsoleSpan,
        context=entry.context,
        parent_id=entry.console_parent_id,
        start_time=entry.console_start,
        end_time=entry.console_end,
        status=entry.status,
        attributes=entry.attributes,
        links=entry.links,
        resource=entry.resource,
    )
    resource = span.resource or {}
    inner = resource.get("attributes")  # older SDKs print the attributes without this key
    service, namespace = _service((inner if isinstance(inner, dict) else resource).items())
    lists.add(
        span.context.trace_id,
        span.context.span_id,
        span.parent_id,
        service,
        entry.name,
        _iso_time(span.start_time),
        _iso_time(span.end_time),
        namespace=namespace,
        kind=entry.kind,
        status=span.status and span.status.status_code,
        attributes=(span.attributes or {}).items(),
        trace_state=span.context.trace_state,
        links=[(link.context.trace_id, link.context.span_id) for link in span.links or ()],
    )


def _iso_time(text: str | None) -> int:
    """An ISO 8601 time in nanoseconds since 1970. A time without a zone is taken as UTC."""
    if not text:
        return NO_TIME
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"cannot read the time {quote(text)}. Export the spans again.") from None
    microseconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)
    return max(min(microseconds * 1000, MAX_TIME), 0)


def _times(start: float | None, duration: float | None) -> tuple[int, int]:
    """The start and end in nanoseconds, from a start and a duration in microseconds."""
    if start is None:
        return NO_TIME, NO_TIME
    # Microseconds since 1970 are exact in a float, but nanoseconds are not.
    begins = int(start) * 1000 + round(start % 1 * 1000)
    return begins, NO_TIME if duration is None else min(begins + round(duration * 1000), MAX_TIME)
