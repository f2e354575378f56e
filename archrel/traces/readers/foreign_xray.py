"""Reads AWS X-Ray segment documents, on their own or inside a response of BatchGetTraces."""

from __future__ import annotations

import re
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from archrel.traces.findings import Findings, Odd
from archrel.traces.readers.foreign_span import ForeignSpan, objects

# Recognises this format in the first bytes of a file.
MARK = re.compile(rb'(?s)\A(?=.*?"trace_id\\?"\s*:\s*\\?"1-[0-9a-f]{8}-[0-9a-f]{24})(?=.*?"start_time\\?")')
# How many recent segment ids are remembered with their service. A subsegment that is sent separately does not
# name its service, and takes that of its parent.
_REMEMBERED = 200_000


class _Request(msgspec.Struct):
    url: str | None = None
    user_agent: str | None = None


class _Response(msgspec.Struct):
    status: int | None = None


class _Http(msgspec.Struct):
    request: _Request = msgspec.field(default_factory=_Request)
    response: _Response = msgspec.field(default_factory=_Response)


class _Segment(msgspec.Struct):
    id: str
    name: str
    start_time: float
    end_time: float = 0
    trace_id: str = ""
    parent_id: str | None = None
    type: str | None = None
    namespace: str | None = None
    fault: bool = False
    error: bool = False
    throttle: bool = False
    http: _Http = msgspec.field(default_factory=_Http)
    subsegments: list[_Segment] | None = None


def spans(documents: Iterable[Any], findings: Findings) -> Iterator[ForeignSpan]:
    services: OrderedDict[str, str] = OrderedDict()
    waiting: dict[str, list[_Segment]] = defaultdict(list)  # subsegments by the id of a parent not yet seen

    def tree(top: _Segment, service: str) -> Iterator[ForeignSpan]:
        pending = [(top, top.parent_id or "")]
        while pending:
            segment, parent = pending.pop()
            services[segment.id] = service
            if len(services) > _REMEMBERED:
                services.popitem(last=False)
            yield _span(segment, top.trace_id, parent, service, segment is top and top.type != "subsegment")
            children = [*(segment.subsegments or ()), *waiting.pop(segment.id, ())]
            pending += [(child, segment.id) for child in reversed(children)]

    for entry in (entry for document in documents for entry in objects(document, "Traces", "Segments")):
        if isinstance(entry.get("Document"), str):
            entry = msgspec.json.decode(entry["Document"], type=dict)
        if "trace_id" not in entry:
            findings.add(Odd.OTHER_LINES)
            continue
        segment = msgspec.convert(entry, _Segment, strict=False)
        if segment.type != "subsegment":
            yield from tree(segment, segment.name)
        elif segment.parent_id in services:
            yield from tree(segment, services[segment.parent_id or ""])
        else:
            waiting[segment.parent_id or ""].append(segment)
    while waiting:
        for segment in waiting.popitem()[1]:
            yield from tree(segment, "")


def _span(segment: _Segment, trace: str, parent: str, service: str, is_server: bool) -> ForeignSpan:
    status, request = segment.http.response.status, segment.http.request
    # X-Ray's `error` normally marks a 4xx, which is not a failure. Without a 4xx it marks an exception, as in
    # Lambda.
    answered = segment.throttle or (status is not None and 400 <= status < 500)
    attributes = {
        "http.response.status_code": status,
        "url.full": request.url,
        "user_agent.original": request.user_agent,
        "peer.service": segment.name if segment.namespace == "aws" else None,
        "server.address": segment.name if segment.namespace == "remote" else None,
    }
    return ForeignSpan(
        trace.removeprefix("1-").replace("-", ""),
        segment.id,
        parent,
        service,
        segment.name,
        "server" if is_server else "client" if segment.namespace in ("aws", "remote") else "internal",
        round(segment.start_time * 1e6) * 1000,
        round(segment.end_time * 1e6) * 1000,
        segment.fault or (segment.error and not answered),
        attributes,
    )
