"""Opens each input file as a stream of bytes, and unpacks compressed files and archives while reading."""

from __future__ import annotations

import importlib
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from archrel.errors import InputError
from archrel.files.io import unreadable

STANDARD_INPUT = "standard input"
HEAD_BYTES = 2**17  # how much of a file is read ahead to recognise its format
# The limit on content that must be in memory at once: one JSON document, or a workbook, zip or Parquet file
# that is piped in or lies inside an archive.
MAX_WHOLE_BYTES = 2**31
# Against decompression bombs: beyond FREE_EXPANSION_BYTES, a file may unpack to MAX_EXPANSION times its size.
MAX_EXPANSION, FREE_EXPANSION_BYTES = 300, 2**26
MAX_NESTING = 4  # the most layers of compression and archives around a file
# The limit on one binary message. It makes the first byte of a length prefix a control character, so that a
# prefix cannot be confused with text.
MAX_MESSAGE_BYTES = 2**27
_FILE_COST = 2**13  # opening a file takes about as long as decoding this many bytes

# Matches the gap between two JSON documents. Within one document, a comma would have to stand there.
JSON_BOUNDARY = re.compile(rb"[}\]][ \t\r]*\n\s{0,99}(?=[{\[])")
_JSON_OPENING = re.compile(rb'\A\s*(?:\[\s*)*(?:\{\s*(?:"|\}|\Z)|\]\s*\Z)|^(?:\[\s*)?\{\s*"', re.MULTILINE)


class NotTracesError(InputError):
    """The file holds neither traces nor runs. It is skipped if it was found in a folder or an archive."""


@dataclass(frozen=True)
class Source:
    """An input file, or a range of its bytes that holds whole JSON documents."""

    name: str
    path: str | None  # None for standard input
    size: int
    named: bool  # whether the user named the file itself, rather than a folder that contains it
    part: tuple[int, int] | None = None  # the range of bytes, or None for the whole file
    is_last_part: bool = True
    data: bytes | None = None  # the content of a pipe, where another machine is to read it
    is_pipe: bool = False

    @property
    def work(self) -> int:
        """An estimate of the number of bytes to decode, used to balance the jobs."""
        packed = self.name.lower().endswith(("gz", ".xz", ".bz2", ".zip", ".zst", ".zstd", ".parquet"))
        return self.size * (10 if packed else 1) + _FILE_COST


def is_json(head: bytes) -> bool:
    return bool(_JSON_OPENING.search(head))


class Stream:
    """The bytes of a file, which can be read only once.

    `head` shows the first bytes without consuming them. A stream that is unpacked or converted from another
    has that one as its `outer`, and `top` is the outermost: the file itself.
    """

    def __init__(self, raw: Any, name: str, source: Source, outer: Stream | None = None) -> None:
        self.raw, self.name, self.source, self.outer = raw, name, source, outer
        self.depth: int = outer.depth + 1 if outer else 0
        self.top: Stream = outer.top if outer else self
        self.named: bool = outer.named if outer else source.named
        self.part = source.part  # a compressed file or an archive is never divided into parts
        self.is_cut_off = False  # whether the file ends inside a message, which was skipped
        self.is_workbook = False  # whether it is a spreadsheet, a zip archive that must not be unpacked
        self.taken = self.unpacked = 0  # bytes fetched from `raw`, and by the streams unpacked from it
        self.head = self._fetch(HEAD_BYTES)
        self._waiting = memoryview(self.head)

    def read(self, size: int) -> bytes:
        """Read `size` bytes, or fewer at the end of the stream."""
        data, self._waiting = bytes(self._waiting[:size]), self._waiting[size:]
        return data + self._fetch(size - len(data)) if len(data) < size else data

    def rest(self, limit: int = MAX_WHOLE_BYTES) -> bytes:
        """Read all remaining bytes. More than `limit` of them is an error."""
        whole = io.BytesIO()
        while whole.write(self.read(2**22)):
            if whole.tell() > limit:
                raise InputError(f"this kind of file is limited to {limit >> 20:,} MiB. Split it.", self.name)
        return whole.getvalue()

    def converted(self, chunks: Iterator[bytes]) -> Stream:
        """A stream of `chunks`, an iterator that reads this stream lazily and converts its content."""
        return Stream(io.BufferedReader(_Chunks(chunks)), self.name, self.source, self)

    def seekable_content(self) -> Any:
        """The content as a file object that can seek. A pipe or an unpacked stream is read into memory."""
        if self.outer or self.source.is_pipe:
            return io.BytesIO(self.rest())
        self.raw.seek(0)
        self.taken = self.source.size
        return self.raw

    def _fetch(self, size: int) -> bytes:
        if self.part and not self.outer:
            size = min(size, self.source.size - self.taken)
        with unpacking(self.name):
            data: bytes = self.raw.read(size)
        self.taken += len(data)
        if self.outer:
            top = self.top
            top.unpacked += len(data)
            if top.unpacked > self.depth * max(FREE_EXPANSION_BYTES, MAX_EXPANSION * top.taken):
                raise InputError(
                    f"it unpacks to over {MAX_EXPANSION} times its size. If that is right, unpack it first.",
                    top.name,
                )
        return data

    def lines_before(self) -> int:
        """The number of lines in the file before this part. It reads them all, so use it only for errors."""
        if not self.part or self.source.path is None:
            return 0
        with opened(replace(self.source, part=(0, self.part[0]), size=self.part[0])) as earlier:
            return sum(block.count(b"\n") for block in iter(lambda: earlier.read(2**22), b""))


class _Chunks(io.RawIOBase):
    """Presents an iterator of byte strings as a readable file."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.chunks, self.waiting = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.waiting = self.waiting or memoryview(next(self.chunks, b""))
        size = min(len(buffer), len(self.waiting))
        buffer[:size], self.waiting = self.waiting[:size], self.waiting[size:]
        return size


@contextmanager
def opened(source: Source) -> Iterator[Stream]:
    if source.data is not None or source.path is None:
        if source.data is None and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("nothing is piped in. Pipe the traces in, or name a file.", STANDARD_INPUT)
        yield Stream(
            sys.stdin.buffer if source.data is None else io.BytesIO(source.data), source.name, source
        )
        return
    try:
        raw = open(source.path, "rb")  # noqa: SIM115
    except OSError as error:
        raise unreadable(source.name, error) from None
    with raw:
        if source.part:
            raw.seek(source.part[0])
        yield Stream(raw, source.name, source)


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Turn any error of a decompressor or an archive reader into an `InputError` about the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # on damaged data the libraries raise errors of many types
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"it is damaged or cut off ({reason}). Export or copy it again.", name) from None


_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_ZSTD_MARK = b"\x28\xb5\x2f\xfd"
# The magic bytes of each container. Other than "zip", a value is the module that decompresses it.
_PACKINGS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "lzma",
    b"PK\x03\x04": "zip",
    _ZSTD_MARK: _ZSTD,
    b"P*M\x18": _ZSTD,  # a skippable frame, which pzstd writes first
}
_MESSAGE_OPENINGS = (_ZSTD_MARK, b'{"', b"\n")  # the last is field 1 of an OTLP request in Protobuf


def packing(head: bytes) -> str | None:
    """The kind of compression or archive that these first bytes show, or None for a plain file."""
    if head[257:263] in (b"ustar\0", b"ustar "):
        return "tar"
    if head[:3] == b"BZh" and head[4:10] == b"1AY&SY":
        return "bz2"
    if 0 < int.from_bytes(head[:4]) < MAX_MESSAGE_BYTES and head[4:8].startswith(_MESSAGE_OPENINGS):
        return "length-prefixed"
    return next((kind for mark, kind in _PACKINGS.items() if head.startswith(mark)), None)


def unpack(stream: Stream) -> Iterator[Stream]:
    """Yield each plain file inside the stream, or the stream itself if it is plain.

    Nothing is unpacked to disk, so the caller must finish with one file before it asks for the next.
    """
    kind = None if stream.is_workbook else packing(stream.head)
    if kind and stream.depth >= MAX_NESTING:
        raise InputError(f"it is packed more than {MAX_NESTING} times over. Unpack it first.", stream.name)
    if kind is None:
        yield stream
        return
    for inner in _members(stream, kind):
        yield from unpack(inner)


def _members(stream: Stream, kind: str) -> Iterator[Stream]:
    """Remove one layer of compression or archiving, and yield the files inside."""

    def member(raw: Any, name: str) -> Stream:
        inner = Stream(raw, f"{stream.name}/{name}", stream.source, stream)
        inner.named = False
        return inner

    with unpacking(stream.name):
        if kind == "tar":
            import tarfile

            with tarfile.open(fileobj=stream, mode="r|", bufsize=2**16) as archive:  # type: ignore[call-overload]
                while entry := archive.next():
                    archive.members.clear()
                    if not entry.isdir():  # a link is yielded as an empty file, so a notice names it
                        yield member(
                            archive.extractfile(entry) if entry.isfile() else io.BytesIO(), entry.name
                        )
                # tarfile mistakes a damaged or truncated header for the end of the archive.
                if archive.fileobj.tell() < archive.offset + 512 or archive.fileobj.read(2**16).strip(b"\0"):
                    raise tarfile.ReadError("the archive has no proper end")
            while stream.read(2**20):  # the checksum of a compressed archive comes last
                pass
        elif kind == "zip":
            import zipfile

            content = stream.seekable_content()
            with zipfile.ZipFile(content) as book:
                if {"[Content_Types].xml", "mimetype"} & set(book.namelist()):
                    content.seek(0)
                    workbook = Stream(content, stream.name, stream.source, stream)
                    workbook.is_workbook = True
                    yield workbook
                    return
                for info in sorted(book.infolist(), key=lambda info: info.filename):
                    if not info.is_dir():
                        with book.open(info) as raw:
                            yield member(raw, info.filename)
        elif kind == "length-prefixed":
            yield stream.converted(_messages(stream))
        else:
            yield Stream(importlib.import_module(kind).open(stream), stream.name, stream.source, stream)


def _messages(stream: Stream) -> Iterator[bytes]:
    """Yield the content of a file of length-prefixed messages, without the prefixes.

    The OpenTelemetry Collector's file exporter writes a four-byte length before each message, and may
    compress the message. JSON messages come out one a line. Protobuf messages are simply concatenated, which
    is again a valid message.
    """
    while prefix := stream.read(4):
        size = int.from_bytes(prefix)
        message = stream.read(size) if size < MAX_MESSAGE_BYTES else b"?"
        if len(prefix) < 4 or (len(message) < size and _is_one_message(message)):
            stream.top.is_cut_off = True
            return
        if len(message) < size or (message and not message.startswith((*_MESSAGE_OPENINGS, b"{"))):
            raise ValueError("a message does not match its length prefix")
        content: Any = io.BytesIO(message)
        if message.startswith(_ZSTD_MARK):
            content = importlib.import_module(_ZSTD).open(content)
        yield (first := content.read(2**20))
        yield from iter(partial(content.read, 2**20), b"")
        yield b"\n" * first.startswith(b"{")


def _is_one_message(rest: bytes) -> bool:
    """Whether the file's last bytes look like one truncated message, not several after a damaged prefix."""
    opens = any(rest[: len(mark)] == mark[: len(rest)] for mark in _MESSAGE_OPENINGS)
    return opens and rest.count(_ZSTD_MARK) < 2 and rest.count(b'{"resourceSpans"') < 2


def file_key(name: str) -> int:
    """The 32-bit hash of a file's name that each span from that file carries."""
    return zlib.crc32(name.encode("utf-8", "surrogatepass"))
