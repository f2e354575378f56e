"""Runs one decoding job: recognises the format of each file from its content, and calls its reader."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePath

from archrel.errors import MAX_FAULTS, Fault, InputError
from archrel.files.encodings import check_encoding, marked_encoding, recoded
from archrel.files.tables import Dialect, header_key, is_workbook, sniff
from archrel.traces.findings import Findings, Odd
from archrel.traces.jobs import Job
from archrel.traces.readers import foreign
from archrel.traces.readers.json_files import read_json
from archrel.traces.readers.table_layout import find_layout, known_names
from archrel.traces.readers.text_counts import has_counted_header, stated_position
from archrel.traces.readers.text_runs import read_text_runs
from archrel.traces.runs import Runs
from archrel.traces.settings import Settings
from archrel.traces.sources import NotTracesError, Stream, file_key, is_json, opened, unpack
from archrel.traces.span_lists import SpanLists
from archrel.traces.spans import Spans

BATCH_SPANS = 2**12  # spans are collected in lists until there are this many, and then made an array
_PACKED = re.compile(r"(\.(gz|xz|bz2|zst))+$", re.IGNORECASE)
# A text file in a folder or an archive is tried as runs only if it has one of these suffixes.
_RUNS_SUFFIXES = ("", ".txt", ".csv", ".tsv", ".runs", ".dat", ".seq")
_PROSE = re.compile(
    r"^(readme|licen[sc]e|notice|copying|changelog|makefile)\b|\.(md|rst|ya?ml|html?|py|sh|toml)$", re.I
)
_TIMESTAMP = re.compile(rb"\d{4}-\d\d-\d\d|\d:\d\d:\d\d|\d/\d\d?/\d{4}|\b1\d{9}")
_MODEL_KEY = re.compile(rb"^(?:archrel|modules|transitions|transition_counts|traces):", re.MULTILINE)
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_XES = re.compile(
    rb"(?s)\s*+(?:<\?.*?\?>\s*+|<!--.*?-->\s*+|<!DOCTYPE[^<>]*+(?:<[^<>]*+>[^<>]*+)*+>\s*+)*+<(?:\w+:)?log[\s>]"
)
_DECLARED = re.compile(rb"""\s*+<\?xml[^>]{0,100}?encoding\s*+=\s*+["']([\w-]++)""")
_FORMATS = "Give OTLP, Jaeger or Zipkin traces, a table in CSV or Parquet, XES, or text with one run a line."


@dataclass
class SideOutput:
    """Everything that decoding produces other than spans: findings, faults, and the runs from text files."""

    findings: Findings = field(default_factory=Findings)
    faults: list[Fault] = field(default_factory=list)
    skipped: list[Fault] = field(default_factory=list)  # why files were taken to be unrelated
    runs: list[Runs] = field(default_factory=list)  # from the text files that the user named
    # Almost any text can be parsed as runs. So the results of text files that were only found in a folder or
    # an archive are kept apart, and are used only if the input has no spans.
    tentative_runs: list[Runs] = field(default_factory=list)
    tentative_files: list[str] = field(default_factory=list)
    tentative_findings: Findings = field(default_factory=Findings)
    tentative_faults: list[Fault] = field(default_factory=list)

    def update(self, other: SideOutput) -> None:
        for name, value in vars(self).items():
            (value.update if isinstance(value, Findings) else value.extend)(getattr(other, name))


def read_job(job: Job, settings: Settings, side_output: SideOutput) -> Iterator[Spans]:
    """Yield the job's spans in input order. Everything else, including faults, goes into `side_output`."""
    reader = _JobReader(settings, side_output)
    for source in job:
        if len(side_output.faults) >= MAX_FAULTS:
            break
        try:
            with opened(source) as stream:
                for inner in unpack(stream):
                    yield from reader.file(inner)
                side_output.findings.add(Odd.CUT_OFF, stream.is_cut_off, [stream.name])
        except InputError as error:
            side_output.faults += error.faults
    yield from reader.flush()


class _JobReader:
    """Reads the files of one job. Spans from small files are collected into batches across files."""

    def __init__(self, settings: Settings, side_output: SideOutput) -> None:
        self.settings, self.side_output, self.findings = settings, side_output, side_output.findings
        self.waiting = SpanLists()

    def flush(self) -> Iterator[Spans]:
        if self.waiting:
            yield self.waiting.to_spans(self.settings, self.findings)
            self.waiting = SpanLists()

    def file(self, stream: Stream) -> Iterator[Spans]:
        """Read one file. If it holds no traces, that is an error only if the user named it."""
        try:
            yield from self._by_content(stream)
        except NotTracesError as error:
            if stream.named:
                raise
            self.findings.add(Odd.UNRELATED, 1, [stream.name])
            self.side_output.skipped += error.faults[: len(self.side_output.skipped) < MAX_FAULTS]

    def _by_content(self, stream: Stream) -> Iterator[Spans]:
        if not stream.part and (is_workbook(stream.head) or stream.head.startswith(b"PAR1")):
            yield from self._table(stream, None)
            return
        if not stream.part and _is_protobuf(stream.head):
            from archrel.traces.readers.protobuf import read_protobuf  # a slow import

            yield from self._gathered(read_protobuf(stream, self.findings), stream)
            return
        stream = _as_utf8(stream, self.settings.encoding, self.findings)
        foreign.refuse_by_name(stream)
        is_counted_text = has_counted_header(stream.head) or stated_position(self.settings) in (
            "first",
            "last",
        )
        if not stream.part and _XES.match(stream.head):
            # These readers are imported late because they load Polars.
            from archrel.traces.readers.xes import read_xes

            yield from self.flush()
            yield from read_xes(stream, self.settings, self.findings)
        elif stream.part or is_json(stream.head):
            batches = foreign.read_foreign(stream, self.findings) or read_json(stream, self.findings)
            yield from self._gathered(batches, stream)
        elif not is_counted_text and (dialect := _table_dialect(stream, self.settings)):
            yield from self._table(stream, dialect)
        else:
            self._text(stream)

    def _gathered(self, batches: Iterator[SpanLists], stream: Stream) -> Iterator[Spans]:
        for batch in batches:
            self.waiting.extend(batch, file_key(stream.name))
            if len(self.waiting) >= BATCH_SPANS:
                yield from self.flush()

    def _table(self, stream: Stream, dialect: Dialect | None) -> Iterator[Spans]:
        from archrel.traces.readers import table_files  # imported late because it loads Polars

        yield from self.flush()
        if dialect:
            tables = table_files.read_delimited(stream, dialect, self.settings, self.findings)
        elif is_workbook(stream.head):
            tables = table_files.read_workbook(stream, self.settings, self.findings)
        else:
            tables = table_files.read_parquet(stream, self.settings, self.findings)
        yield from tables

    def _text(self, stream: Stream) -> None:
        """Read the stream as one run a line, unless it looks like prose, a model file or a log."""
        side_output, path = self.side_output, PurePath(_PACKED.sub("", stream.name))
        prose = _PROSE.search(path.name) or stream.head.lstrip().startswith((b"<", b"{", b"[", b"%PDF"))
        if (
            prose
            or _MODEL_KEY.search(stream.head)
            or not (stream.named or path.suffix.lower() in _RUNS_SUFFIXES)
        ):
            raise NotTracesError(f"this does not look like traces or runs. {_FORMATS}", stream.name)
        lines = [line for line in stream.head[:8192].splitlines() if line.strip()]
        if 2 * sum(bool(_TIMESTAMP.search(line)) for line in lines) > len(lines):
            remedy = "For an event log, add a header line such as 'case,activity,timestamp'."
            raise NotTracesError(f"its lines hold times, so they are not runs. {remedy}", stream.name)
        if stream.named:
            side_output.runs += read_text_runs(stream, self.settings, self.findings)
            return
        try:
            side_output.tentative_runs += read_text_runs(
                stream, self.settings, side_output.tentative_findings
            )
        except NotTracesError:
            raise
        except InputError as error:
            side_output.tentative_faults += error.faults
        side_output.tentative_files.append(stream.name)


def _is_protobuf(head: bytes) -> bool:
    """Whether the bytes look like OTLP in Protobuf: a line feed first, then control bytes that text lacks."""
    is_text = marked_encoding(head) and head[1:2] == b"\0"
    return head.startswith(b"\n") and not is_text and len(_CONTROL.findall(head[:4096])) > 2


def _as_utf8(stream: Stream, named: str | None, findings: Findings) -> Stream:
    """Convert the stream to UTF-8 without a byte-order mark, and refuse empty and binary files.

    `named` is the encoding that the user gave. If nothing indicates an encoding, the bytes are left as they
    are.
    """
    marked = None if stream.part else marked_encoding(stream.head)
    if marked == "utf-8-sig":
        stream.read(len(codecs.BOM_UTF8))
        stream.head = stream.head.removeprefix(codecs.BOM_UTF8)
    elif marked and _CONTROL.search(stream.head[:4096].decode(marked, "replace").encode()):
        pass  # it is a binary file whose zero bytes only resemble UTF-16 or UTF-32
    elif encoding := marked or named or _declared(stream.head):
        chunks = iter(partial(stream.read, 2**20), b"")
        stream = stream.converted(recoded(chunks, encoding, stream.name, findings.remarks.add))
    if not stream.part and not stream.head.strip() and len(stream.head) < 4096:
        raise NotTracesError(f"it is empty. {_FORMATS}", stream.name)
    if not stream.part and len(_CONTROL.findall(stream.head[:512])) > 1 and not is_json(stream.head):
        raise NotTracesError(f"this is neither text nor OTLP in Protobuf. {_FORMATS}", stream.name)
    return stream


def _declared(head: bytes) -> str | None:
    """The code page in an XES file's XML declaration, or None.

    A declared UTF encoding is ignored, since real UTF-16 would have been recognised from the first bytes.
    """
    match = _DECLARED.match(head)
    if not match or match[1].lower().startswith(b"utf") or not _XES.match(head):
        return None
    try:
        return check_encoding(match[1].decode())
    except InputError:
        return None


def _table_dialect(stream: Stream, settings: Settings) -> Dialect | None:
    """The dialect in which to read the stream as a table, or None if it holds one run a line.

    A table that was read as runs would silently give a wrong model. So a file that is shaped like a table
    gets a dialect even if its columns are unknown, and the table reader then reports what is missing.
    """
    lines = [line for line in stream.head.decode(errors="replace").splitlines() if line.strip()]
    known, dialect = known_names(settings), sniff(stream.head, known_names(settings))
    if dialect:
        names = [name for name in dialect.header if known(header_key(name))]
        # In a file of runs, `service` and `session` may be modules. Unlike column names, they then occur
        # again in later lines.
        below = stream.head.decode(errors="replace").splitlines()[dialect.header_lines :]
        later = [
            line for line in below if line.strip("\ufeff\r") != lines[0] and not all(n in line for n in names)
        ]
        cells = {cell.strip(' "') for line in later for cell in line.split(dialect.delimiter)}
        try:
            layout = find_layout(dialect.header, settings, stream.name, dialect.header_row)
        except InputError:
            if settings.columns or (len(names) > 1 and cells.isdisjoint(names) and dialect.delimiter != " "):
                raise
        else:
            if not {layout.header[layout.column[role]] for role in ("trace", "service")} <= cells:
                return dialect
    return _unknown_table(lines)


def _unknown_table(lines: list[str]) -> Dialect | None:
    """A dialect if the lines look like a table with unknown column names, and otherwise None.

    They do if all rows have the same width and no cell of the first row occurs again, unless they look like
    runs with a count.
    """
    for delimiter in ",;\t|":
        try:
            header, *rows = csv.reader(lines[:200], delimiter=delimiter, skipinitialspace=True)
        except (csv.Error, ValueError):
            return None
        rows = rows[:-1] if len(lines) > 200 else rows
        even = len(header) > 1 and len(rows) > 1 and all(len(row) == len(header) for row in rows[:-1])
        is_counted = even and any(
            all(row[end].strip().isdecimal() for row in [header, *rows[:-1]])
            for end in (0, -1)[len(header) > 2 :]
        )
        if even and not is_counted and {cell for row in rows for cell in row}.isdisjoint(header):
            return Dialect("utf-8", delimiter, tuple(name.strip() for name in header), 1, 1, False)
    return None
