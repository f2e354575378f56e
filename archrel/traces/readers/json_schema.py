"""The fields of OTLP, Jaeger and Zipkin JSON that archrel reads. The decoder skips all others."""

from __future__ import annotations

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw, Struct, field

from archrel.traces.spans import MAX_TIME

# The bounds keep times and durations within MAX_TIME once they are in nanoseconds.
Nanoseconds = Annotated[int, Meta(ge=0, le=MAX_TIME)] | Annotated[float, Meta(ge=0, lt=MAX_TIME)]
Microseconds = Annotated[float, Meta(ge=-(MAX_TIME // 4000), le=MAX_TIME // 1001)]
Duration = Annotated[float, Meta(ge=-(MAX_TIME // 4000), le=MAX_TIME // 4000)]
Id = Annotated[str, Meta(min_length=1)]
ABSENT = Raw()  # the default of a raw field, by which a missing one is recognised
Attributes = list[dict[str, Any]] | dict[str, Any] | None


class Camel(Struct, rename="camel", gc=False):
    """The base for objects with camelCase keys.

    Decoded JSON has no reference cycles, so the garbage collector need not track these millions of objects.
    """


class Snake(Struct, gc=False):
    """The base for objects with snake_case keys, as Protobuf and Python spell them."""


class Resource(Camel):
    attributes: Attributes = None


class Status(Camel):
    code: int | str | None = None
    message: Any = None


class OtlpLink(Camel):
    trace_id: str = ""
    span_id: str = ""


class OtlpSpan(Camel):
    trace_id: Id
    span_id: Id
    parent_span_id: str | None = None
    name: str | None = None
    kind: int | str | None = None
    start_time_unix_nano: Nanoseconds | None = None
    end_time_unix_nano: Nanoseconds | None = None
    attributes: Raw = ABSENT  # left raw, since it is large and often the same from span to span
    status: Status | None = None
    events: Raw = ABSENT
    trace_state: str | None = None
    links: list[OtlpLink] | None = None


class SnakeLink(Snake):
    trace_id: str = ""
    span_id: str = ""


class SnakeSpan(Snake):
    trace_id: Id
    span_id: Id
    parent_span_id: str | None = None
    name: str | None = None
    kind: int | str | None = None
    start_time_unix_nano: Nanoseconds | None = None
    end_time_unix_nano: Nanoseconds | None = None
    attributes: Raw = ABSENT
    status: Status | None = None
    events: Raw = ABSENT
    trace_state: str | None = None
    links: list[SnakeLink] | None = None


class ScopeSpans(Camel):
    spans: list[OtlpSpan] | None = None


class SnakeScopeSpans(Snake):
    spans: list[SnakeSpan] | None = None


class ResourceSpans(Camel):
    resource: Resource | None = None
    scope_spans: list[ScopeSpans] | None = None
    instrumentation_library_spans: list[ScopeSpans] | None = None  # its name before OTLP 0.15
    snake_scope_spans: list[SnakeScopeSpans] | None = field(name="scope_spans", default=None)
    snake_library_spans: list[SnakeScopeSpans] | None = field(
        name="instrumentation_library_spans", default=None
    )


class Tag(Camel):
    key: str = ""
    value: Any = None


class Process(Camel):
    service_name: str | None = None
    tags: list[Tag] | None = None
    tag: dict[str, Any] | None = None  # tags that Elasticsearch keeps as fields, with @ for each dot


class Endpoint(Camel):
    service_name: str | None = None
    ipv4: str | None = None
    ipv6: str | None = None
    port: int | None = None


class Reference(Camel):
    ref_type: str | None = None
    trace_id: str | None = field(name="traceID", default=None)
    span_id: str | None = field(name="spanID", default=None)


class JaegerSpan(Camel):
    span_id: Id = field(name="spanID")
    trace_id: str | None = field(name="traceID", default=None)
    parent_span_id: str | None = field(name="parentSpanID", default=None)
    process_id: str | None = field(name="processID", default=None)
    process: Process | None = None
    operation_name: str | None = None
    references: list[Reference] | None = None
    start_time: Microseconds | None = None
    duration: Duration | None = None
    tags: list[Tag] | None = None
    tag: dict[str, Any] | None = None


class ConsoleContext(Snake):
    trace_id: Id
    span_id: Id
    trace_state: str | None = None


class ConsoleLink(Snake):
    context: ConsoleContext


class ConsoleStatus(Snake):
    status_code: str | None = None


class ConsoleSpan(Snake):
    """A span as the console exporter of OpenTelemetry's Python SDK prints it."""

    context: ConsoleContext
    name: str | None = None
    kind: str | None = None
    parent_id: str | None = None
    start_time: str | None = None
    end_time: str | None = None
    status: ConsoleStatus | None = None
    attributes: dict[str, Any] | None = None
    links: list[ConsoleLink] | None = None
    resource: dict[str, Any] | None = None


class Document(Camel):
    """The top-level object of any of the formats, or a single span. The fields present show which it is.

    A field whose name other JSON uses with another type is left raw until the format is known.
    """

    resource_spans: list[ResourceSpans] | None = None
    snake_resource_spans: list[ResourceSpans] | None = field(name="resource_spans", default=None)
    batches: list[ResourceSpans] | None = None
    # A single entry of those lists, as Java's logging exporter writes it.
    resource: Raw = Raw()
    scope_spans: list[ScopeSpans] | None = None
    instrumentation_library_spans: list[ScopeSpans] | None = None
    snake_scope_spans: list[SnakeScopeSpans] | None = field(name="scope_spans", default=None)

    data: list[Document] | Document | str | None = None
    result: Document | str | None = None  # Jaeger's API v3 wraps OTLP in this
    trace: Document | str | None = None  # Tempo's API v2 wraps OTLP in this
    hits: list[Document] | Document | int | None = None  # the results of an Elasticsearch query
    source: Document | None = field(name="_source", default=None)

    jaeger_id: str | None = field(name="traceID", default=None)
    spans: list[JaegerSpan] | None = None
    processes: dict[str, Process] | None = None
    # One Jaeger span, as Elasticsearch stores it.
    jaeger_span_id: str | None = field(name="spanID", default=None)
    jaeger_parent_id: Raw = field(name="parentSpanID", default=Raw())
    operation_name: Raw = Raw()
    references: Raw = Raw()
    process: Raw = Raw()
    start_time: Raw = Raw()
    tag: Raw = Raw()

    # One span of the console exporter.
    context: Raw = Raw()
    console_parent_id: Raw = field(name="parent_id", default=Raw())
    console_start: Raw = field(name="start_time", default=Raw())
    console_end: Raw = field(name="end_time", default=Raw())
    status: Raw = Raw()
    attributes: Raw = Raw()
    links: Raw = Raw()

    # One Zipkin span.
    trace_id: str | None = None
    id: str | None = None
    parent_id: str | None = None
    name: str | None = None
    kind: str | None = None
    timestamp: Microseconds | None = None
    duration: Duration | None = None
    shared: bool | None = None
    local_endpoint: Endpoint | None = None
    remote_endpoint: Endpoint | None = None
    tags: dict[str, Any] | list[Tag | str] | None = None
    binary_annotations: Raw = Raw()


TopLevel = Document | list[Document | list[Document]]
# The decoder is not strict, because OTLP writes its 64-bit integers as strings.
DOCUMENTS: msgspec.json.Decoder[TopLevel] = msgspec.json.Decoder(TopLevel, strict=False)
