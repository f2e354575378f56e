"""The span tables that vendors export. Each is recognised by a combination of columns that only it has.

Column names are normalised by `header_key`, and a string lists alternatives separated by spaces. For each
role (what a column holds), the vendor's names are tried before the usual ones. An empty string means that the
vendor's table has no column for the role.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Vendor:
    name: str
    signature: tuple[str, ...]  # the header must have one name from each entry
    names: Mapping[str, str] = field(default_factory=dict)  # column names by role, including its own roles
    units: Mapping[str, str] = field(default_factory=dict)  # the unit of each time role
    exact: tuple[str, ...] = ()  # names that must match exactly, where the signature alone is too common


APPLICATION_INSIGHTS = Vendor(
    "Application Insights",
    ("operationid", "id", "operationparentid parentid cloudrolename approlename itemtype"),
    {
        "trace": "operationid",
        "span": "id",
        "parent": "operationparentid parentid",
        "service": "cloudrolename approlename appname",
        "operation": "name",
        "start": "timestamp timegenerated",
        "status": "",
        "kind": "",
        "item": "itemtype type",
        "dependency": "dependencytype type",
        "code": "resultcode",
        "target": "target",
        "url": "url",
    },
    {"duration": "ms"},
)
ALIBABA = Vendor(
    "Alibaba's call graphs",
    ("traceid", "rpcid", "um", "dm"),
    {"span": "rpcid", "service": "dm", "caller": "um", "operation": "interface", "duration": "rt"},
    {"start": "ms", "duration": "ms"},
)
ELASTIC = Vendor(
    "Elastic APM",
    ("traceid", "transactionid", "parentid processorevent eventoutcome", "servicename"),
    {
        "span": "spanid transactionid",
        "transaction": "transactionid",
        "duration": "spandurationus transactiondurationus",
        "transaction duration": "transactiondurationus",
        "operation": "spanname transactionname",
        "transaction name": "transactionname",
        "item": "processorevent",
        "target": "spandestinationserviceresource servicetargetname",
        "weight": "transactionrepresentativecount",
    },
)
HONEYCOMB = Vendor(
    "Honeycomb",
    ("tracetraceid", "tracespanid"),
    {
        "kind": "spankind type",
        "item": "metaannotationtype",
        "link trace": "tracelinktraceid",
        "link span": "tracelinkspanid",
    },
)
CLICKHOUSE = Vendor(
    "ClickHouse",
    ("timestamp", "traceid", "spanid", "parentspanid", "spanname", "servicename", "duration"),
    {"link trace": "linkstraceid", "link span": "linksspanid"},
    {"duration": "ns"},
    ("Timestamp", "TraceId", "SpanId", "SpanName", "ServiceName", "Duration"),
)
VENDORS = (APPLICATION_INSIGHTS, ALIBABA, ELASTIC, HONEYCOMB, CLICKHOUSE)


def find_vendor(header: Collection[str], keys: Collection[str]) -> Vendor | None:
    present = set(keys)
    for vendor in VENDORS:
        fits = all(present.intersection(names.split()) for names in vendor.signature) and set(
            vendor.exact
        ) <= set(header)
        if fits and not (vendor is APPLICATION_INSIGHTS and "traceid" in present):
            return vendor
    return None
