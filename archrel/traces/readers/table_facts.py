"""Reads the kind, status and attributes of a table's rows, by the conventions that all formats share."""

from __future__ import annotations

import re

import polars as pl

from archrel.arrays import Ints
from archrel.traces.conventions import (
    ANSWER,
    ATTRIBUTES,
    ERROR,
    URLS,
    Facts,
    read_facts,
    status_flags,
    status_word,
)
from archrel.traces.readers.table_block import EMPTY, distinct, is_empty
from archrel.traces.readers.table_layout import ATTRIBUTE, STATUS, Layout
from archrel.traces.settings import Settings

# Values of an `error` or `success` column. An empty cell is in both sets, since it reports no failure in
# either.
_NO = {*EMPTY, "false", "f", "no", "n", "0", "[]", "{}"}
_YES = {*EMPTY, "true", "t", "yes", "y", "1"}
_AS_ATTRIBUTE = {"peer": "peer.service", "trace state": "w3c.tracestate"}  # roles that are read as attributes
_DESCRIBING = ("operation", "kind", "error", "success", "aborted")
_ONLY_GRPC = r"^([3-9]|1[0-6])(\.0)?$"  # these must be gRPC codes, since OTLP's status codes end at 2
# Captures a key's value in JSON, in ClickHouse's {'key':'value'}, or in a list of {"key": ..., "value": ...}.
_VALUE = r"""['"]{key}['"]\s*(?:,[^{{}}]*?['"]value['"]\s*)?:\s*(?:\{{\s*"\w+"\s*:\s*)?['"]?([^'",}}]*)"""
# Matches the dot in an attribute's name, which may also be written as a nested object.
_DOT = r"""(?:\.|['"]\s*:\s*\{(?:[^{}]|\{[^{}]*\})*?['"])"""
# Captures the value in `key=value`, as Java's maps and logfmt write it.
_ASSIGNED = r"""(?:^|[{{,;|\s]){key}\s*=>?\s*['"]?([^'",;|}}\s]*)"""


def with_attributes(frame: pl.DataFrame) -> pl.DataFrame:
    """Where one column holds all attributes as a map, extract the relevant ones into columns of their own."""
    wanted = {"attributes": {ATTRIBUTE + key: key for key in sorted(ATTRIBUTES)}}
    wanted["resource"] = {"namespace": "service.namespace"}
    for source in wanted.keys() & set(frame.columns):
        text = frame[source].unique().str.join().item()
        frame = frame.with_columns(
            _value_of(key, source).alias(role)
            for role, key in wanted[source].items()
            if role not in frame and (key in text or all(f'"{part}"' in text for part in key.split(".")))
        )
    return frame


def _value_of(key: str, column: str) -> pl.Expr:
    patterns = (
        _VALUE.format(key=_DOT.join(map(re.escape, key.split(".")))),
        _ASSIGNED.format(key=re.escape(key)),
    )
    return pl.coalesce(*(pl.col(column).str.extract(pattern) for pattern in patterns), pl.lit(""))


def marks_failures(frame: pl.DataFrame) -> bool:
    """Whether any column could say that a row failed."""
    return any("status" in role or "error" in role or role == "success" for role in frame.columns)


class FactReader:
    """Reads the `Facts` of the rows of one table, block by block.

    Once a status column has shown a number that can only be a gRPC code, it is read as gRPC from then on.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.layout, self.error_statuses = layout, settings.error_statuses
        self.grpc = {
            role for role in layout.column if role.startswith(STATUS) and "grpc" in layout.name(role).lower()
        }
        statuses = [role for role in layout.column if role.startswith(STATUS)]
        # If there is another status column, a number in a column named `result` is a computed value, not a
        # code.
        self.results = {
            r for r in statuses if len(statuses) > 1 and layout.name(r).strip().lower() == "result"
        }

    def read(self, frame: pl.DataFrame) -> tuple[list[tuple[str, Facts]], Ints]:
        """The distinct (operation, facts) pairs of the rows, and each row's index among them."""
        statuses = [role for role in frame.columns if role.startswith(STATUS)]
        if self.layout.has_spans:
            self.grpc |= {role for role in statuses if frame[role].str.contains(_ONLY_GRPC).any()}
        roles = [
            r
            for r in frame.columns
            if r in (*_DESCRIBING, *_AS_ATTRIBUTE, *statuses) or r.startswith(ATTRIBUTE)
        ]
        cells = [
            pl.when(is_empty(role)).then(pl.lit("")).otherwise(self._cell(role)).alias(role) for role in roles
        ]
        rows, codes = distinct(frame.select(cells) if cells else frame.select(pl.col("row") * 0))
        return [self._facts(dict(zip(roles, row, strict=False))) for row in rows], codes

    def _cell(self, role: str) -> pl.Expr:
        if role.removeprefix(ATTRIBUTE) in (*URLS, "http.target"):  # queries would make every row distinct
            return pl.col(role).str.replace(r"\?.*", "")
        return pl.col(role).str.replace(r"^-?[\d.]+$", "") if role in self.results else pl.col(role)

    def _facts(self, row: dict[str, str]) -> tuple[str, Facts]:
        attributes = {
            _AS_ATTRIBUTE.get(role) or role.removeprefix(ATTRIBUTE): value
            for role, value in row.items()
            if value and (role in _AS_ATTRIBUTE or role.startswith(ATTRIBUTE))
        }
        operation = row.get("operation", "")
        facts = read_facts(
            operation if self.layout.has_spans else "", row.get("kind"), None, attributes, self.error_statuses
        )
        flags, unknown, overruled = facts.flags, facts.unknown_status, False
        for role, value in row.items():
            if role.startswith(STATUS):
                new_flags = status_flags(value, self.error_statuses, grpc=role in self.grpc)
                # In a table of spans, the status 1 is OTLP's OK.
                if new_flags is None and not (self.layout.has_spans and status_word(value) == "1"):
                    unknown = value
                flags, overruled = (
                    flags | (new_flags or 0),
                    overruled or status_word(value) in self.error_statuses,
                )
        error, success = status_word(row.get("error", "")), status_word(row.get("success", ""))
        if row.get("aborted") or error not in (*_NO, "ok") or (success in _NO and success not in _YES):
            flags |= ERROR
        elif success not in _YES:
            new_flags = status_flags(success, self.error_statuses)
            flags, unknown = flags | (new_flags or 0), row["success"] if new_flags is None else unknown
        # A 4xx normally cancels an error flag. It does not if the user named the status as a failure, nor in
        # an event log, whose rows are not calls.
        if overruled or not self.layout.has_spans:
            flags &= ~ANSWER if flags & ERROR else ~0
        return operation, facts._replace(flags=flags, unknown_status="" if flags & ERROR else unknown)
