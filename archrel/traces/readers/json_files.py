"""Reads a stream of OTLP, Jaeger or Zipkin JSON documents, a block of bytes at a time.

A block that fails to decode is split into documents or lines, to skip what is harmless and locate the rest.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import msgspec
import numpy as np

from archrel.arguments import argument
from archrel.errors import Faults, InputError, quote
from archrel.files.encodings import decode
from archrel.traces.findings import Findings, Odd
from archrel.traces.readers.json_schema import DOCUMENTS
from archrel.traces.readers.json_spans import collect
from archrel.traces.sources import JSON_BOUNDARY, MAX_WHOLE_BYTES, NotTracesError, Stream
from archrel.traces.span_lists import SpanLists

# The bytes decoded at a time: few enough for the decoded objects to stay in the processor's cache.
BLOCK_BYTES = 2**18
_DECODING = (msgspec.MsgspecError, InputError, UnicodeError, RecursionError)
_ABOUT_SPANS = re.compile(rb'"(?:span_?I[dD]|span_id|traceI[dD]|resource_spans|resourceSpans|batches)"')
_BYTE = re.compile(r" ?\(byte (\d+)\)")
_COMMENT = re.compile(r"^[ \t]*(?:```|//|#).*", re.MULTILINE)
_REMEDY = "Give OTLP, Jaeger or Zipkin v2 JSON."


def read_json(stream: Stream, findings: Findings) -> Iterator[SpanLists]:
    reader = _JsonReader(stream, findings)
    try:
        for block, is_last in _blocks(stream):
            yield from reader.block(block, is_last)
        reader.faults.check()
    except InputError as error:
        before = stream.lines_before()
        raise InputError([replace(f, line=f.line and f.line + before) for f in error.faults]) from None
    if not reader.spans and not stream.part:
        if not reader.cut_off:
            raise NotTracesError(f"this JSON holds no spans. {_REMEDY}", stream.name)
        if stream.named:  # in a folder, it is presumably a file that a collector is still writing
            raise InputError("the JSON is cut off. Export or copy it again.", stream.name, reader.cut_off)
    findings.add(Odd.OTHER_LINES, reader.others)
    findings.add(Odd.CUT_OFF, bool(reader.cut_off), [stream.name])


def _blocks(stream: Stream) -> Iterator[tuple[bytearray, bool]]:
    """Yield blocks of whole documents, of about BLOCK_BYTES each, and whether each ends the file."""
    pending = bytearray()
    while chunk := stream.read(BLOCK_BYTES):
        if cut := _last_boundary(chunk):
            pending += memoryview(chunk)[:cut]
            yield pending, False
            pending = bytearray(memoryview(chunk)[cut:])
        else:
            pending += chunk
        if len(pending) > MAX_WHOLE_BYTES:
            limit = f"one JSON document is limited to {MAX_WHOLE_BYTES >> 30} GiB"
            raise InputError(f"{limit}. Export JSON lines, or several files.", stream.name)
    yield pending, stream.source.is_last_part


def _last_boundary(chunk: bytes) -> int:
    """The offset of a boundary between two documents near the end of the chunk, or 0 if none is found."""
    offset = len(chunk)
    # A boundary is always at a line end. In JSON lines it is one of the last few.
    for _ in range(20):
        if (offset := chunk.rfind(b"\n", 0, offset)) < 0:
            return 0
        if boundary := JSON_BOUNDARY.search(chunk, max(offset - 20, 0), offset + 2):
            return boundary.end()
    offset = chunk.rfind(b"\n{")  # in pretty-printed JSON, only a new document starts in the first column
    boundary = JSON_BOUNDARY.search(chunk, max(offset - 20, 0), offset + 2)
    return boundary.end() if boundary else 0


class _JsonReader:
    """Decodes the blocks of one file, and keeps track of the line number, the counts and the faults."""

    def __init__(self, stream: Stream, findings: Findings) -> None:
        self.name, self.findings = stream.name, findings
        self.faults = Faults(stream.name)
        self.line, self.remedy = 1, "Mend or remove this part, or export it again."
        self.spans = self.others = 0  # `others` counts the documents and lines that hold no spans
        self.cut_off: int | None = None  # the number of the last line, if it is truncated

    def block(self, block: bytearray, is_last: bool) -> Iterator[SpanLists]:
        try:
            batches = [self._decode(block)]
        except _DECODING:
            batches = list(self._decode_pieces(bytes(block), is_last))
        if not is_last:  # NumPy counts four times as fast as `bytes.count`
            self.line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        yield from batches

    def _decode(self, data: bytes | bytearray) -> SpanLists:
        spans, others = collect(DOCUMENTS.decode_lines(data))
        self.spans += len(spans)
        self.others += others
        return spans

    def _decode_pieces(self, block: bytes, is_last: bool) -> Iterator[SpanLists]:
        """Decode a block that failed as a whole, one document or line at a time."""
        data = self._as_utf8(block, is_last)
        cuts = [0, *(boundary.end() for boundary in JSON_BOUNDARY.finditer(data)), len(data)]
        pieces: list[bytes] = []
        for start, stop in itertools.pairwise(cuts):
            piece = data[start:stop]
            pieces += piece.splitlines(keepends=True) if _is_lines(piece, self.spans or start) else [piece]
        last = max((index for index, piece in enumerate(pieces) if not piece.isspace()), default=0)
        line = self.line
        for index, piece in enumerate(pieces):
            try:
                yield self._decode(piece)
            except _DECODING as error:
                self._explain(piece, error, line, is_last and index == last)
            line += piece.count(b"\n")

    def _as_utf8(self, block: bytes, is_last: bool) -> bytes:
        """The block in UTF-8, without comment lines and other marks that are not JSON."""
        if is_last:  # a crash can leave zero bytes, or half a character
            block = block.rstrip(b"\0").rstrip(bytes(range(128, 256)))
        notices: list[str] = []
        try:
            text = decode(block, self.name, notices)
        except InputError as error:
            raise InputError([replace(f, line=(f.line or 1) + self.line - 1) for f in error.faults]) from None
        if notices:
            self.remedy = f"It is not UTF-8: name its code page with {argument('encoding')}."
            self.findings.remarks.add(
                f"{self.name} is not UTF-8, and was read as Windows-1252. To name another code page, use "
                f"{argument('encoding')}."
            )
        # Concatenated files leave byte-order marks, and JSON sequences (RFC 7464) have record separators.
        text, comments = _COMMENT.subn("", text.replace("\ufeff", "").replace("\x1e", ""))
        self.others += comments
        return text.encode()

    def _explain(self, piece: bytes, error: Exception, line: int, is_last: bool) -> None:
        """Record why a piece failed to decode: a truncated last line, unrelated content, or a fault."""
        text, opens = str(error), piece.lstrip()[:1] in (b"{", b"[")
        truncated = isinstance(error, msgspec.DecodeError) and "truncated" in text
        about_spans = _ABOUT_SPANS.search(piece)
        if is_last and opens and b"\n" not in piece.strip() and _is_cut_off(piece):
            self.cut_off = line
        elif not about_spans and (not opens or _is_whole(piece) or not self.spans):
            self.others += 1
        elif isinstance(error, InputError):
            self.faults.add(error.faults[0].message, line)
        elif isinstance(error, RecursionError):
            self.faults.add(f"the JSON is nested too deeply. {_REMEDY}", line)
        elif isinstance(error, msgspec.ValidationError):
            self.faults.add(f"cannot read a span: {text[:300]}. {_REMEDY}", line)
        else:
            match = _BYTE.search(text)
            at = min(int(match[1]), len(piece.rstrip())) if match else len(piece.rstrip())
            near = piece[max(at - 30, 0) : at + 10].decode(errors="replace").strip()
            what = "the JSON is cut off" if truncated else _BYTE.sub("", text)
            message = f"{what}, near {quote(near)}. {self.remedy}"
            self.faults.add(message, line + piece.count(b"\n", 0, at))


def _is_whole(data: bytes) -> bool:
    """Whether the data is one well-formed JSON document."""
    try:
        msgspec.json.decode(data, type=msgspec.Raw)
    except _DECODING:
        return False
    return True


def _is_cut_off(data: bytes) -> bool:
    """Whether the data is the beginning of a JSON document.

    The cut may lie inside a number or an escape, so it is also tried with digits appended.
    """
    for ending in (b"", b"0", b"0000"):
        try:
            msgspec.json.decode(data.rstrip() + ending, type=msgspec.Raw)
        except _DECODING as error:
            if "truncated" in str(error):
                return True
    return False


def _is_lines(piece: bytes, follows_others: int) -> bool:
    """Whether the piece is JSON lines of which some are damaged, rather than one multi-line document."""
    lines = piece.strip().splitlines()
    if len(lines) < 2 or _is_whole(piece):
        return False
    if any(line[:1] in b"{[" and _is_whole(line) for line in (lines[0], lines[-1])):
        return True
    return bool(follows_others) and len(lines[0].strip()) > 20
