"""Rewrites the rows of vendors' span tables into a common form: one row a span, with parent and kind."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl

from archrel.traces.findings import Findings, NoticeKind
from archrel.traces.readers import table_vendors as vendors
from archrel.traces.readers.table_block import is_empty
from archrel.traces.readers.table_layout import ATTRIBUTE, STATUS, column_argument

_NO_CALLER = ["", "USER", "UNKNOWN", "UNAVAILABLE", "(?)"]  # what Alibaba writes for an unknown service


class TableOdd(NoticeKind):
    NOT_SPANS = "Rows that are no spans, such as logs, exceptions and span events", "skipped"
    TWICE = "Calls that both the caller and the callee recorded", "the callee's row was kept"
    CALLERS = "Callers that have no row of their own", "added above their calls, with no times"


def as_spans(frame: pl.DataFrame, vendor: vendors.Vendor | None, findings: Findings) -> pl.DataFrame:
    """Apply the vendor's rewrite, normalise the column `parent`, and add callers that have no row."""
    if vendor and vendor.name in _REWRITES:
        frame = _REWRITES[vendor.name](frame, findings)
    if "parent" not in frame:
        findings.remarks.add(
            "A table of spans has no column that is known to hold their parents. So each span follows the one "
            "before it, and any error fails its run: do not rely on this model. Export that column too, or name "
            f"it with {column_argument('parent')}. To read the rows as events, add "
            f"{column_argument('parent', 'none')}."
        )
        frame = frame.with_columns(parent=pl.lit(""))
    parent = pl.col("parent")
    if not frame["span"].str.contains(".", literal=True).any():
        parent = parent.str.strip_suffix(".0")  # pandas writes a column of numbers with gaps as floats
    # Application Insights and others give a root the id of its trace as its parent.
    is_root = (parent == pl.col("trace")) & ~parent.is_in(pl.col("span").implode())
    frame = frame.with_columns(
        parent=pl.when(is_root | (parent == "(empty)")).then(pl.lit("")).otherwise(parent)
    )
    return _with_callers(frame, findings) if "caller" in frame else frame


def _filled(frame: pl.DataFrame, role: str) -> pl.Expr:
    """The text of the role's column, or null where the cell is empty or there is no such column."""
    return pl.when(~is_empty(role)).then(pl.col(role)) if role in frame else pl.lit(None, pl.String)


def _keep(frame: pl.DataFrame, wanted: pl.Expr, findings: Findings, others: NoticeKind) -> pl.DataFrame:
    """Drop the rows for which `wanted` is false, and count them under the notice `others`."""
    kept = frame.filter(wanted.fill_null(True))
    findings.add(others, len(frame) - len(kept))
    return kept


def _application_insights(frame: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Drop logs and metrics, and derive each row's kind, status and peer."""
    item = _filled(frame, "item").str.to_lowercase()
    dependency, code = _filled(frame, "dependency").str.to_lowercase(), _filled(frame, "code")
    is_log = item.str.contains(r"^(app)?(trace|exception|(custom)?event|(custom)?metric)s?$") | is_empty(
        "span"
    )
    # An export of `dependencies` alone has no item type, but only a dependency has a target.
    is_call = item.str.contains("dependenc").fill_null(False) | _filled(frame, "target").is_not_null()
    kind = (
        pl.when(item.str.contains("request"))
        .then(pl.lit("server"))
        .when(dependency.str.starts_with("inproc"))
        .then(pl.lit("internal"))
        .when(is_call & dependency.str.starts_with("queue message"))
        .then(pl.lit("producer"))
        .when(is_call)
        .then(pl.lit("client"))
    )
    # A result code may also come from SQL or gRPC. So if `success` gives the outcome, only HTTP codes are
    # read.
    status = pl.when(code.str.contains(r"^[1-5]\d\d(\.0)?$")).then(code) if "success" in frame else code
    columns = {
        "kind": pl.coalesce(_filled(frame, "kind"), kind),
        f"{STATUS}code": status,
        f"{ATTRIBUTE}server.address": _filled(frame, "target").str.replace(r"\s*\|.*", ""),
        f"{ATTRIBUTE}url.full": _filled(frame, "url"),
    }
    frame = _keep(frame, ~is_log, findings, TableOdd.NOT_SPANS)
    return frame.with_columns(**{role: value.fill_null("") for role, value in columns.items()})


def _elastic(frame: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Merge the separate columns in which a transaction has its id, name and duration with those of spans."""
    frame = _keep(frame, _filled(frame, "item").is_in(["span", "transaction"]), findings, TableOdd.NOT_SPANS)
    is_transaction = is_empty("span") | (pl.col("span") == pl.col("transaction"))
    kind = (
        pl.when(is_transaction)
        .then(pl.lit("server"))
        .when(_filled(frame, "target").is_not_null())
        .then(pl.lit("client"))
    )
    columns = {
        "kind": pl.coalesce(_filled(frame, "kind"), kind),
        "span": pl.coalesce(_filled(frame, "span"), _filled(frame, "transaction")),
        "operation": pl.coalesce(_filled(frame, "operation"), _filled(frame, "transaction name")),
        f"{ATTRIBUTE}server.address": _filled(frame, "target"),
    }
    if "duration" in frame and frame["duration"].dtype == pl.String:
        length = pl.coalesce(_filled(frame, "duration"), _filled(frame, "transaction duration"))
        columns["duration"] = length.str.replace_all(r",(\d{3})", "${1}")  # Kibana groups thousands
    return frame.with_columns(**{role: value.fill_null("") for role, value in columns.items()})


def _honeycomb(frame: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Honeycomb writes span events and links as child rows. Move the links to their spans, and drop both."""
    if {"link trace", "link span", "parent"} <= set(frame.columns):
        links = frame.filter(~is_empty("link span")).group_by("trace", span="parent")
        joined = links.agg(pl.col("link trace", "link span").str.join(","))
        frame = frame.drop("link trace", "link span").join(
            joined, ["trace", "span"], "left", maintain_order="left"
        )
        frame = frame.with_columns(pl.col("link trace", "link span").fill_null(""))
    return _keep(frame, _filled(frame, "item").is_null() & ~is_empty("span"), findings, TableOdd.NOT_SPANS)


def _alibaba(frame: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Each row is a call to the service `dm`, and the parent of call 0.1.2 is 0.1.

    Both sides may record a call. The callee's row, which has a negative `rt` (response time), is then kept.
    """
    if "duration" in frame:
        by_callee = pl.col("duration").str.starts_with("-")
        wanted = by_callee | ~by_callee.any().over("trace", "span", "service")
        frame = _keep(frame, wanted, findings, TableOdd.TWICE)
        frame = frame.with_columns(pl.col("duration").str.strip_prefix("-"))
    service = pl.when(pl.col("service").is_in(_NO_CALLER)).then(pl.lit("")).otherwise("service")
    parent = pl.col("parent") if "parent" in frame else pl.col("span").str.replace(r"\.?[^.]*$", "")
    return frame.with_columns(parent=parent, service=service, kind=pl.lit("server"))


def _with_callers(frame: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Add a row for each parent span that is known only from the `caller` column of its children."""
    named = frame.filter((pl.col("parent") != "") & ~pl.col("caller").is_in(_NO_CALLER))
    lost = named.join(frame, left_on=["trace", "parent"], right_on=["trace", "span"], how="anti")
    callers = lost.unique(["trace", "parent"], keep="first", maintain_order=True).select(
        "row",
        "trace",
        span="parent",
        service="caller",
        parent=pl.col("parent").str.replace(r"\.?[^.]*$", ""),
        **({"kind": pl.lit("server")} if "kind" in frame else {}),
    )
    findings.add(TableOdd.CALLERS, len(callers))
    return pl.concat([callers, frame], how="diagonal").with_columns(pl.col(pl.String).fill_null(""))


_REWRITES: dict[str, Callable[[pl.DataFrame, Findings], pl.DataFrame]] = {
    vendors.APPLICATION_INSIGHTS.name: _application_insights,
    vendors.ELASTIC.name: _elastic,
    vendors.HONEYCOMB.name: _honeycomb,
    vendors.ALIBABA.name: _alibaba,
}
