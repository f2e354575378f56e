"""A span in OpenTelemetry's terms, into which the readers of vendors' JSON convert their records."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from archrel.traces.span_lists import SpanLists
from archrel.traces.spans import MAX_TIME


@dataclass(frozen=True)
class ForeignSpan:
    trace: str
    id: str
    parent: str
    service: str
    name: str
    kind: str
    start: int  # nanoseconds since 1970; this and `end` are 0 where not known
    end: int
    failed: bool
    attributes: Mapping[str, Any]  # keyed by their names in the semantic conventions
    links: Sequence[tuple[str, str]] = ()  # (trace id, span id) pairs

    def add_to(self, lists: SpanLists) -> None:
        if not (self.trace and self.id and 0 <= self.start <= MAX_TIME and 0 <= self.end <= MAX_TIME):
            raise ValueError("a span has no valid id or time")
        lists.add(
            self.trace,
            self.id,
            self.parent,
            self.service,
            self.name,
            self.start,
            self.end,
            kind=self.kind,
            status="error" if self.failed else None,
            attributes=self.attributes.items(),
            links=self.links,
        )


def objects(value: Any, *wrappers: str) -> Iterator[dict[str, Any]]:
    """Yield the JSON objects in a value, descending into lists and into the keys named in `wrappers`."""
    if isinstance(value, list):
        for item in value:
            yield from objects(item, *wrappers)
    elif isinstance(value, dict):
        key = next((key for key in wrappers if isinstance(value.get(key), list | dict)), None)
        yield from objects(value[key], *wrappers) if key else [value]
