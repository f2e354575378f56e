"""Reads OTLP in Protobuf. It decodes one resource at a time, so a file need not fit in memory."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.trace.v1.trace_pb2 import ResourceSpans

from archrel.errors import InputError
from archrel.traces.conventions import ATTRIBUTES
from archrel.traces.findings import Findings, Odd
from archrel.traces.sources import MAX_MESSAGE_BYTES, NotTracesError, Stream
from archrel.traces.span_lists import SpanLists
from archrel.traces.spans import MAX_TIME

_RESOURCE_TAG = b"\n"  # field 1, length-delimited: a request is nothing but this field, repeated
_PLAIN = ("string_value", "int_value", "double_value", "bool_value")
_NAMING = ("service.name", "service.namespace")


def read_protobuf(stream: Stream, findings: Findings) -> Iterator[SpanLists]:
    batches = others = 0
    try:
        for data in _resources(stream):
            if (spans := _spans(data)) is None:
                others += 1
            else:
                batches += 1
                yield spans
    except DecodeError as error:
        if batches:
            message = (
                f"the Protobuf is damaged after {batches:,} batches of spans ({error}). Export it again."
            )
            raise InputError(message, stream.name) from None
    if not batches:
        message = (
            "this holds no OTLP spans in Protobuf: it is damaged, or of another kind. Export traces as OTLP."
        )
        raise NotTracesError(message, stream.name)
    findings.add(Odd.OTHER_LINES, others)


def _resources(stream: Stream) -> Iterator[bytes]:
    """Yield the bytes of each `ResourceSpans` message in an export request."""
    while tag := stream.read(1):
        size = 0
        for shift in range(0, 35, 7):  # the length is a varint
            byte = stream.read(1) or b"\xff"
            size |= (byte[0] & 127) << shift
            if byte[0] < 128:
                break
        if tag != _RESOURCE_TAG or size >= MAX_MESSAGE_BYTES or len(data := stream.read(size)) < size:
            raise DecodeError("a message is cut off, or is not OTLP")
        yield data


def _spans(data: bytes) -> SpanLists | None:
    """The spans of one resource, or None for logs and metrics, whose outer messages look the same."""
    try:
        group = ResourceSpans.FromString(data)
    except DecodeError:
        from opentelemetry.proto.metrics.v1.metrics_pb2 import ResourceMetrics

        ResourceMetrics.FromString(data)
        return None
    spans = [span for scope in group.scope_spans for span in scope.spans]
    valid = sum(len(span.trace_id) in (8, 16) and len(span.span_id) == 8 for span in spans)
    if not valid:
        return None
    if valid < len(spans) or any(max(s.start_time_unix_nano, s.end_time_unix_nano) > MAX_TIME for s in spans):
        raise DecodeError("a span has no valid id or time")
    lists, resource = SpanLists(), dict(_attributes(group.resource.attributes, _NAMING))
    service, namespace = (str(resource.get(key, "")) for key in _NAMING)
    for span in spans:
        lists.add(
            span.trace_id.hex(),
            span.span_id.hex(),
            span.parent_span_id.hex(),
            service,
            span.name,
            span.start_time_unix_nano,
            span.end_time_unix_nano,
            namespace=namespace,
            kind=span.kind,
            status=span.status.code,
            attributes=_attributes(span.attributes, ATTRIBUTES),
            trace_state=span.trace_state,
            links=[(link.trace_id.hex(), link.span_id.hex()) for link in span.links],
        )
    return lists


def _attributes(pairs: Iterable[Any], keys: Container[str]) -> list[tuple[str, Any]]:
    return [
        (pair.key, getattr(pair.value, kind))
        for pair in pairs
        if pair.key in keys and (kind := pair.value.WhichOneof("value")) in _PLAIN
    ]
