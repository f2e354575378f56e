"""Recognises and reads the JSON of vendors (AWS X-Ray, Elastic APM and Datadog).

It also recognises some formats that archrel does not read, so that the error can say how to convert them.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec

from archrel.arguments import argument
from archrel.errors import InputError
from archrel.traces.findings import Findings
from archrel.traces.readers import foreign_datadog, foreign_elastic, foreign_xray
from archrel.traces.readers.foreign_span import ForeignSpan
from archrel.traces.sources import JSON_BOUNDARY, MAX_WHOLE_BYTES, NotTracesError, Stream
from archrel.traces.span_lists import SpanLists

# The bytes that are read at a time, and the spans that are yielded at a time.
_BLOCK_BYTES, _BATCH_SPANS = 2**20, 2**10
Converter = Callable[[Iterable[Any], Findings], Iterator[ForeignSpan]]

# Keys of OTLP, Zipkin and Jaeger. These are checked first, since a vendor's keys can occur in them as tags.
_NATIVE = re.compile(rb'"(?:resource_?[sS]pans|scope_?[sS]pans|localEndpoint|operationName|batches)"\s*:')
_COMMENT = re.compile(rb"^[ \t]*(?:```|//|#).*", re.MULTILINE)
_VENDORS: list[tuple[str, re.Pattern[bytes], Converter]] = [
    ("AWS X-Ray", foreign_xray.MARK, foreign_xray.spans),
    ("Elastic APM", foreign_elastic.MARK, foreign_elastic.spans),
    ("Datadog", foreign_datadog.MARK, foreign_datadog.spans),
]
KIEKER_TO_TABLE = (
    """awk -F';' -v OFS=';' 'BEGIN {print "trace_id;span_id;parent_id;service;start_ns;end_ns"} """
    """NF == 10 {print $5, $10 + 1, $10 + 0, $3, $6, $7}' *.dat"""
)
# A pattern that identifies each unsupported format, and the error message for it.
_REFUSED = {
    re.compile(rb"\A\$\d+;-?\d{9,};"): (
        "this is a Kieker monitoring log, which is not read. Turn its OperationExecutionRecords into a span "
        f"table with: {KIEKER_TO_TABLE}"
    ),
    re.compile(rb'\A\s*\{\s*"TraceSummaries"|"TracesProcessedCount"\s*:'): (
        "these are AWS X-Ray trace summaries, which hold no spans. Pass their ids to 'aws xray batch-get-traces'."
    ),
    re.compile(
        rb'\A\s*\{\s*"metadata"\s*:[^\n]*"agent"\s*:[^\n]*\n\s*\{\s*"(?:span|transaction|error|metricset)"'
    ): (
        "this is what an Elastic APM agent sends to its server, which is not read. Export the stored documents "
        "of 'traces-apm*' from Elasticsearch, as JSON or CSV."
    ),
    re.compile(rb'"(?:ingestion_reason|retained_by|resource_hash|resourceHash)"\s*:'): (
        "this is an answer of Datadog's query API, which is not read. Export the spans as CSV with the columns "
        "trace_id, span_id, parent_id, service, start, duration_ns and status, or send OTLP to a Collector's file."
    ),
}


def refuse_by_name(stream: Stream) -> None:
    """Raise an error that names the format, if the stream is in a known format that is not read."""
    if stream.head.startswith(b"$0=kieker."):
        raise NotTracesError(
            "this is the index of a Kieker monitoring log. Give its .dat files.", stream.name
        )
    if not _NATIVE.search(stream.head[:8192]):
        for mark, message in _REFUSED.items():
            if mark.search(stream.head[:8192]):
                raise InputError(message, stream.name)


def read_foreign(stream: Stream, findings: Findings) -> Iterator[SpanLists] | None:
    """The spans of the stream if it is a known vendor's JSON, and otherwise None."""
    if not _NATIVE.search(stream.head):
        for vendor, mark, convert in _VENDORS:
            if mark.search(stream.head):
                return _spans(stream, vendor, convert, findings)
    return None


def _spans(stream: Stream, vendor: str, convert: Converter, findings: Findings) -> Iterator[SpanLists]:
    documents, count = _Documents(stream), 0
    try:
        spans = convert(documents, findings)
        while True:
            batch = SpanLists()
            for span in itertools.islice(spans, _BATCH_SPANS):
                span.add_to(batch)
            if not batch:
                break
            count += len(batch)
            yield batch
    except InputError:
        raise
    except (msgspec.MsgspecError, ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        is_code_page = isinstance(error, UnicodeError) or "UTF-8" in str(error)
        remedy = f"Name its encoding with {argument('encoding')}" if is_code_page else "Export it again"
        message = f"cannot read this as {vendor} JSON ({str(error)[:200]}). {remedy}."
        raise InputError(message, stream.name, documents.line + stream.lines_before()) from None
    if not count and not stream.part:
        raise NotTracesError(f"this JSON looks like that of {vendor}, but holds no spans.", stream.name)


def _decode(document: bytearray) -> Any:
    """Decode a JSON document. If that fails, try again without its comment lines."""
    try:
        return msgspec.json.decode(document)
    except msgspec.DecodeError:
        return msgspec.json.decode(_COMMENT.sub(b"", document))


class _Documents:
    """Iterates over the JSON documents of a stream. `line` is the line on which the current one begins."""

    def __init__(self, stream: Stream) -> None:
        self.stream, self.line = stream, 1

    def __iter__(self) -> Iterator[Any]:
        pending = bytearray()
        while chunk := self.stream.read(_BLOCK_BYTES):
            searched, start = max(len(pending) - 200, 0), 0
            pending += chunk
            for cut in [boundary.end() for boundary in JSON_BOUNDARY.finditer(pending, searched)]:
                yield _decode(pending[start:cut])
                self.line, start = self.line + pending.count(b"\n", start, cut), cut
            del pending[:start]
            if len(pending) > MAX_WHOLE_BYTES:
                limit = f"one JSON document is limited to {MAX_WHOLE_BYTES >> 30} GiB"
                raise InputError(f"{limit}. Export JSON lines, or several files.", self.stream.name)
        try:
            last = _decode(pending)
        except msgspec.DecodeError as error:
            if self.line == 1 or b"\n" in pending.strip() or "truncated" not in str(error):
                raise
            self.stream.top.is_cut_off = True
        else:
            yield last
