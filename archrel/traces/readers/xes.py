"""Reads an XES (IEEE 1849) event log as a table with a row for each event.

The XML is streamed, and entities are never resolved.
"""

from __future__ import annotations

from collections.abc import Iterator
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ErrorString

import numpy as np
import polars as pl
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from archrel.errors import InputError
from archrel.files.xml_tree import MAX_DEPTH
from archrel.traces.findings import Findings
from archrel.traces.readers.table_block import RowBlock
from archrel.traces.readers.table_layout import Layout, find_layout
from archrel.traces.readers.table_spans import read_blocks
from archrel.traces.settings import Settings
from archrel.traces.sources import NotTracesError, Stream
from archrel.traces.spans import Spans

BLOCK_EVENTS = 2**16  # a block of rows is passed on once it has this many events
_CASE = "case:concept:name"


class _LogParser:
    """Parses XES incrementally, and collects its events. The XML parser calls `start` and `end`.

    The attributes of a trace are copied to each of its events, as `case:KEY`.
    """

    def __init__(self, file: str) -> None:
        self.file = file
        self.parser = DefusedXMLParser(target=self, encoding="utf-8")
        self.expat = self.parser.parser
        self.open: list[str] = []  # the tags of the elements that are open
        self.keys = dict.fromkeys([_CASE])  # the attribute keys of all events so far, in order
        self.names: set[str] = set()  # the names of the cases so far
        self.trace: dict[str, str] = {}  # the attributes of the current trace
        self.events: list[tuple[int, dict[str, str]]] = []  # each event's line and attributes
        self.complete = 0  # how many of the events belong to traces that have ended

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, within = tag.rpartition("}")[2], self.open[1:]
        self.open.append(tag)
        if len(self.open) > MAX_DEPTH:
            message = f"the XML nests more than {MAX_DEPTH} deep. Export it again."
            raise InputError(message, self.file, self.expat.CurrentLineNumber)
        if within == ["trace", "event"]:
            if "key" in attributes and "value" in attributes:
                self.events[-1][1][attributes["key"]] = attributes["value"]
        elif within == ["trace"] and tag == "event":
            self.events.append((self.expat.CurrentLineNumber, {}))
        elif within == ["trace"] and "key" in attributes and "value" in attributes:
            self.trace[f"case:{attributes['key']}"] = attributes["value"]
        elif not within and tag == "event":
            message = "this event stands outside any trace. Export the log with its events grouped by case."
            raise InputError(message, self.file, self.expat.CurrentLineNumber)

    def end(self, tag: str) -> None:
        if self.open.pop() == "trace" and len(self.open) == 1:
            name = self.trace.get(_CASE, "").strip()
            if not name or name in self.names:  # an unnamed or repeated trace is still its own case
                name = f"{self.file} #{len(self.names)}"
            self.names.add(name)
            for _, event in self.events[self.complete :]:
                event.update(self.trace | {_CASE: name})
                self.keys.update(dict.fromkeys(event))
            self.trace, self.complete = {}, len(self.events)

    def feed(self, chunk: bytes) -> None:
        """Parse the next chunk. An empty chunk ends the file."""
        try:
            self.parser.feed(chunk) if chunk else self.parser.close()
        except DefusedXmlException:
            message = "the XML declares or uses an entity, which archrel never resolves. Remove the DOCTYPE."
            raise InputError(message, self.file, self.expat.CurrentLineNumber) from None
        except ParseError as error:
            message = (
                f"this is not well-formed XML in UTF-8 ({ErrorString(error.code)}). Export the log again."
            )
            raise InputError(message, self.file, error.position[0]) from None


def read_xes(stream: Stream, settings: Settings, findings: Findings) -> Iterator[Spans]:
    return read_blocks(stream.name, _parts(stream, settings), settings, findings)


def _parts(stream: Stream, settings: Settings) -> Iterator[tuple[Layout, list[RowBlock]]]:
    """Yield blocks of whole traces. Each has its own layout, since a new attribute may appear anywhere."""
    log, more = _LogParser(stream.name), True
    stream.read(len(stream.head) - len(stream.head.lstrip()))  # nothing may precede the declaration
    while more:
        log.feed(chunk := stream.read(2**18))
        more = bool(chunk)
        if log.complete and (log.complete >= BLOCK_EVENTS or not more):
            lines, events = zip(*log.events[: log.complete], strict=True)
            log.events, log.complete = log.events[log.complete :], 0
            header = list(log.keys)
            layout = find_layout(header, settings, stream.name, None, is_xes=True)
            columns = {
                index: pl.Series([event.get(header[index]) for event in events], dtype=pl.String)
                for index in layout.used
            }
            yield layout, [RowBlock(stream.name, columns, np.array(lines))]
    if not log.names:
        raise NotTracesError("this XML holds no XES trace. Export the log again.", stream.name)
