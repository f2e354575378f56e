"""Interprets a span's kind, status and attributes by OpenTelemetry's semantic conventions.

The older conventions of OpenTracing, Jaeger and Zipkin are understood too. Every reader uses these functions,
so that a status or an attribute means the same in every format.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

# The flags of a span.
ERROR, CLIENT, SERVER = 1, 2, 4
EVENT = 8  # a row of an event log: it has no parent, and is a visit of its own even if its module repeats
PRODUCER, CONSUMER = 16, 32
ANSWER = 64  # HTTP 4xx or a gRPC equivalent: the callee ran and declined, so an ERROR flag is ignored
REPLIED = 128  # it has the status of a response, so the caller did not give up waiting
FOLLOWS = 256  # its parent does not wait for it (FOLLOWS_FROM)
LINKED = 512  # a root span with a link to another trace
RESENT = 1024  # its attributes mark it as a retry
CANCELLED = 2048
PROBE = 4096  # a health check
PROXY = 8192  # made by a proxy, and not by the program behind it
COUNTED = 16384  # its weight is a number of equal runs, and not a sampling weight
UNSEEN = 32768  # it was added to represent a peer, such as a database, that records no spans
OUTGOING, INCOMING = CLIENT | PRODUCER, SERVER | CONSUMER

# The status that a reader gives to a span whose error was caused by its cancellation.
CANCELLED_ERROR = "cancelled_error"

_KINDS = {"server": SERVER, "client": CLIENT, "producer": PRODUCER, "consumer": CONSUMER}
_KINDS |= {str(number): flag for number, flag in enumerate(_KINDS.values(), 2)}  # as OTLP numbers them

# The status words that mean failure, and those that mean no failure, as `status_word` normalises them.
_FAILED = re.compile(
    r"err|ko|nok|fault(ed)?|fatal|critical|panic|crash(ed)?|abort(ed)?|broken|killed|unsuccessful|timed?_?out"
    r"|internal|unavailable|unimplemented|deadline_?exceeded|data_?loss|(service_?)unavailable|bad_?gateway"
    r"|(?!no_?|non_?|not_|without_).*(error(ed)?|fail(ed|ure)?|exception|timeout)"
)
_FINE = frozenset(
    ("", "-", "null", "none", "nan", "nat", "n/a", "na", "\\n", "0", "ok", "unset", "success", "succeeded")
) | {"successful", "passed", "pass", "complete", "completed", "done"}
_GRPC_NAMES = (
    *("ok", "cancelled", "unknown", "invalid_argument", "deadline_exceeded", "not_found", "already_exists"),
    *("permission_denied", "resource_exhausted", "failed_precondition", "aborted", "out_of_range"),
    *("unimplemented", "internal", "unavailable", "data_loss", "unauthenticated"),
)
_GRPC_CODES = {word: code for code, name in enumerate(_GRPC_NAMES) for word in (name, name.replace("_", ""))}
_GRPC_CODES |= {str(code): code for code in range(len(_GRPC_NAMES))} | {"canceled": 1}
# The conventions count six gRPC codes as errors of the server. A code not listed here is treated like a 4xx.
_GRPC_FLAGS = {0: REPLIED, 1: CANCELLED, 4: ERROR} | dict.fromkeys((2, 12, 13, 14, 15), ERROR | REPLIED)
_HTTP_CODE = re.compile(r"(?:http[_/]?(?:\d\.\d_)?)?([1-9])(\d\d|xx)(?:_.*)?")

# Each tuple lists the attribute names under which one fact may be recorded, the preferred name first.
_HTTP_STATUS = ("http.response.status_code", "http.status_code")
_GRPC_STATUS = (
    "rpc.grpc.status_code",
    "grpc.status_code",
    "grpc.status",
    "rpc.connect_rpc.error_code",
    "rpc.response.status_code",
    "rpc.status_code",
)
_RESENDS = ("http.request.resend_count", "http.resend_count", "http.retry_count")
_RESENDS_GRPC = ("previous-rpc-attempts", "grpc.previous-rpc-attempts")
_PEERS = ("peer.service", "service.peer.name")
_SYSTEMS = ("db.system.name", "db.system", "messaging.system", "db.type")
_HOSTS = ("server.address", "net.peer.name", "peer.hostname", "http.host")
_HOST_NUMBERS = ("network.peer.address", "net.sock.peer.addr", "net.peer.ip", "peer.ipv4")
_PORTS = ("server.port", "net.peer.port", "peer.port", "network.peer.port")
_OWN_HOSTS, _OWN_PORTS = ("server.address", "net.host.name", "http.host"), ("server.port", "net.host.port")
_METHODS = ("http.request.method", "http.method")
_PATHS = ("url.path", "http.target", "http.path")
_AGENTS = ("user_agent.original", "http.user_agent", "user_agent")
_ITEM_COUNTS = ("SampleRate", "sampleRate", "itemCount")
URLS = ("url.full", "http.url")
# All the attributes that this module reads. Readers may drop any other.
ATTRIBUTES = frozenset(
    (
        *(
            *_HTTP_STATUS,
            *_GRPC_STATUS,
            *_RESENDS,
            *_RESENDS_GRPC,
            *_PEERS,
            *_SYSTEMS,
            *_HOSTS,
            *_HOST_NUMBERS,
        ),
        *(
            *_PORTS,
            *_PATHS,
            *_AGENTS,
            *_ITEM_COUNTS,
            *URLS,
            *_OWN_HOSTS,
            *_OWN_PORTS,
            *_METHODS,
            "status.code",
            "status",
            "outcome",
            "http.route",
            "component",
            "span.kind",
        ),
        *(
            "error",
            "error.type",
            "otel.status_code",
            "otel.status_description",
            "sampler.type",
            "sampler.param",
            "w3c.tracestate",
        ),
    )
)

# The groups are the scheme, the host, the port and the path.
_URL = re.compile(r"(?:(\w[\w+.-]*)://(?:[^/?#]*@)?)?(\[[^\]]*\]|[^/:?#]*)(?::(\d+))?([^?#]*)")
_DEFAULT_PORTS = {"http": "80", "https": "443"}
_RPC_METHOD = re.compile(r"/?(?:[\w.]+\.\w+/\w+|[A-Z]\w*/[A-Z]\w*)|(?:Sent|Attempt)\.[\w.]+")
_BARE_METHOD = re.compile(r"(?:HTTP )?(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)|", re.IGNORECASE)
_PROBE_NAME = re.compile(
    r".*grpc\.health\.v1\.Health[/.]\w+|health[-_ ]?check"
    r"|(?:(?:HTTP )?(?:GET|HEAD):? )?(?:/(?:api|v\d+|actuator|management|internal|q|-|_))*"
    r"/_*(?:health(?:z|y|[-_]?check)?(?:/(?:live|ready|started|liveness|readiness))?|livez|readyz?|startupz"
    r"|liveness|readiness|ping)_*/?",
    re.IGNORECASE,
)
_PROBE_AGENT = re.compile(r"kube-probe/|ELB-HealthChecker/|GoogleHC/|Consul Health Check|Envoy/HC")
# The sampling threshold in a W3C trace state. The Python SDK prints the entry as `ot, value=...`.
_THRESHOLD = re.compile(r"\bot(?:, value)?=(?:[^,]*;)?th:([0-9a-f]{1,14})\b")
# An id within a name: a UUID, a long hexadecimal or random string, a number on its own, or a short prefix
# with three or more digits. `v2`, `s3` and `:8080` are not ids.
_ID = re.compile(
    r"(?<![^\s/=#(,'\"])(?:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?=[a-f]*\d)[0-9a-f]{8,}|\d+(?:\.\d+)?"
    r"|[a-z]{1,8}[-_]?\d{3,}|(?=(?:[a-z]*\d){3})[0-9a-z]{16,})(?![^\s/&?),.'\"])",
    re.IGNORECASE,
)


class Facts(NamedTuple):
    """What the kind, status and attributes of one span say about it."""

    flags: int = 0
    peer: str = ""  # the service that it calls, where it names one
    address: str = ""  # the `host` or `host:port` that it calls, or at which it serves
    system: str = ""  # the kind of database or broker that it calls
    path: str = ""  # the path that it serves, if its name is only an HTTP method
    route: int = 0  # a hash of the address, operation and path that it calls, without ids; 0 if no address
    weight: float = 0.0  # how many runs it represents after sampling; 0 if that is not recorded
    unknown_status: str = ""  # a status that was not recognised, for a notice
    request: int = 0  # a hash of the HTTP method and the exact path that it calls, to recognise retries


def kind_flag(kind: object) -> int:
    """The flag for a span kind such as `SPAN_KIND_CLIENT`, `client` or OTLP's number; 0 for other kinds."""
    return _KINDS.get(str(kind).strip().lower().removeprefix("span_kind_").removeprefix("spankind."), 0)


def is_rpc_method(name: str) -> bool:
    """Whether a span's name is an RPC method such as `shop.Cart/Add`, which identifies the callee."""
    return bool(_RPC_METHOD.fullmatch(name))


def status_word(status: object) -> str:
    """Normalise a status, so that its different spellings compare equal.

    `STATUS_CODE_ERROR` and `Error` become `error`, `Timed out` becomes `timed_out`, and `14.0` becomes `14`.
    """
    word = re.sub(r"(?<=\w)[\s:-]+(?=\w)", "_", str(status).strip().lower())
    return word.removeprefix("status_code_").removeprefix("statuscode.").removesuffix(".0")


def status_flags(status: object, error_statuses: Collection[str] = (), *, grpc: bool = False) -> int | None:
    """The flags for a status: a word, an HTTP code with or without its phrase, or a gRPC code or name.

    Returns None for a status that is not recognised, which the caller must report as `Odd.ODD_STATUS`.
    Without `grpc`, a small positive number could be a gRPC code or an exit status, so it is recognised only
    if it means failure as both.
    """
    word = status_word(status)
    http, code = _HTTP_CODE.fullmatch(word), _GRPC_CODES.get(word)
    spellings = [word, *([http[1] + http[2], f"{http[1]}xx"] if http else [])]
    spellings += [] if code is None else [str(code), _GRPC_NAMES[code]]
    if any(spelling in error_statuses for spelling in spellings):
        return ERROR | (REPLIED if http else 0)
    if http:
        if http[1] + http[2] == "499":  # nginx's mark for a client that hung up
            return CANCELLED
        return REPLIED | (ERROR if http[1] >= "5" else ANSWER if http[1] == "4" else 0)
    if grpc and code is not None:
        return _GRPC_FLAGS.get(code, ANSWER | REPLIED)
    if word in _FINE:
        return 0
    if _FAILED.fullmatch(word) or (word.isdecimal() and _GRPC_FLAGS.get(code or 0, 0) & ERROR):
        return ERROR
    return None


def read_facts(
    operation: str,
    kind: object,
    status: object,
    attributes: Mapping[str, Any],
    error_statuses: Collection[str],
) -> Facts:
    """Interpret one span. `status` is its status field, as a word or OTLP's number, or None."""

    def first(keys: tuple[str, ...]) -> str:
        for key in keys:
            if key in attributes and (value := attributes[key]) is not None and value != "":
                return str(value).strip()
        return ""

    flags, unknown = _error_flags(status, attributes, error_statuses)
    flags |= kind_flag(kind) or kind_flag(attributes.get("span.kind"))
    if _number(first(_RESENDS) or first(_RESENDS_GRPC)) > 0:
        flags |= RESENT
    if attributes.get("component") == "proxy":  # Envoy's mark
        flags |= PROXY
    url = _URL.match(first(URLS))
    assert url is not None  # every part is optional
    path = first(_PATHS).partition("?")[0] or url[4]
    if _PROBE_NAME.fullmatch(operation) or _PROBE_NAME.fullmatch(path) or _PROBE_AGENT.match(first(_AGENTS)):
        flags |= PROBE
    weight, peer, system = _weight(attributes, first(_ITEM_COUNTS)), first(_PEERS), first(_SYSTEMS)
    if not flags & (OUTGOING | INCOMING) and (peer or first((*_SYSTEMS[:2], *_RESENDS_GRPC))):
        flags |= CLIENT  # the kind is optional in Zipkin and OpenTracing
    if not flags & OUTGOING:
        served = first(("http.route",)) or "/".join(merge_ids(path).split("/")[:4])
        served = served if _BARE_METHOD.fullmatch(operation) else ""
        own_address = _address(url, first(_OWN_HOSTS), "", first(_OWN_PORTS)) if flags & SERVER else ""
        return Facts(flags, address=own_address, path=served, weight=weight, unknown_status=unknown)
    address = _address(url, first(_HOSTS), first(_HOST_NUMBERS), first(_PORTS))
    called = f"{address} {merge_ids(operation)} {merge_ids(path)}"
    route = zlib.crc32(called.encode(errors="replace")) if address else 0
    method = first(_METHODS) or (operation if _BARE_METHOD.fullmatch(operation) else "")
    request = zlib.crc32(f"{method} {path}".encode(errors="replace")) if path else 0
    return Facts(flags, peer, address, system, "", route, weight, unknown, request)


def _error_flags(
    status: object, attributes: Mapping[str, Any], error_statuses: Collection[str]
) -> tuple[int, str]:
    """The flags from every field that can report an outcome, and any status that was not recognised."""
    flags, unknown = 0, ""
    for span_status in (
        status,
        attributes.get("otel.status_code"),
        attributes.get("status.code"),
        _micrometer(attributes),
    ):
        if span_status is not None and span_status not in (0, 1, "1"):  # OTLP's numbers for unset and OK
            new_flags = status_flags(span_status, error_statuses)
            flags, unknown = flags | (new_flags or 0), str(span_status) if new_flags is None else unknown
    for key in (*_HTTP_STATUS, *_GRPC_STATUS):
        if (value := attributes.get(key)) is not None:
            new_flags = status_flags(value, error_statuses, grpc=key in _GRPC_STATUS)
            flags, unknown = flags | (new_flags or 0), str(value) if new_flags is None else unknown
    if str(attributes.get("error")).lower() not in ("false", "0", "", "none"):
        flags |= ERROR
    if status == CANCELLED_ERROR or "cancel" in str(attributes.get("otel.status_description")).lower():
        flags |= CANCELLED
    if kind := attributes.get("error.type"):
        flags |= ERROR | (CANCELLED if "cancel" in str(kind).lower() else 0)
        if str(kind).isdecimal() and not flags & REPLIED:
            flags |= status_flags(kind, error_statuses) or 0
    # An HTTP 4xx beside a gRPC failure, or the reverse, is a failure.
    if flags & ANSWER and any(
        (status_flags(attributes[key], error_statuses, grpc=key in _GRPC_STATUS) or 0) & ERROR
        for key in (*_HTTP_STATUS, *_GRPC_STATUS)
        if key in attributes
    ):
        flags &= ~ANSWER
    return flags, "" if flags & ERROR else unknown


def _micrometer(attributes: Mapping[str, Any]) -> object:
    """The HTTP status of a failed request as Spring's Micrometer records it, or None.

    Other programs use `status` and `outcome` for other things, so only Micrometer's own values count.
    """
    outcome = attributes.get("outcome")
    if outcome in ("SERVER_ERROR", "CLIENT_ERROR"):
        return attributes.get("status") or ("5xx" if outcome == "SERVER_ERROR" else "4xx")
    return None


def _address(url: re.Match[str], host: str, host_number: str, port: str) -> str:
    """`host:port` from the URL, or else from the attributes. The ports 80 and 443 are left out."""
    if url[2]:
        host, port = url[2], url[3] or ""
    elif (written := _URL.match(host := host or host_number)) and written[3] and host.count(":") == 1:
        host, port = written[2], written[3]
    port = port.removesuffix(".0")
    return (host if port in ("", *_DEFAULT_PORTS.values()) or not host else f"{host}:{port}").lower()


def _number(value: object) -> float:
    """The value as a positive number below 2^63, or 0 if it is not one."""
    try:
        number = float(str(value))
    except ValueError:
        return 0.0
    return number if 0 < number < 2.0**63 else 0.0


def _weight(attributes: Mapping[str, Any], item_count: str) -> float:
    """How many runs a sampled span represents, or 0 if its attributes do not say."""
    if weight := threshold_weight(str(attributes.get("w3c.tracestate") or "")):
        return weight
    # For Jaeger's other samplers the parameter is a rate or a switch, not a probability.
    if attributes.get("sampler.type") == "probabilistic":
        probability = _number(attributes.get("sampler.param"))
        return 1 / probability if 2.0**-63 < probability <= 1 else 0.0
    return _number(item_count) if item_count else 0.0


def threshold_weight(trace_state: str) -> float:
    """The sampling weight (adjusted count) that `ot=th:` in a W3C trace state implies, or 0 without one.

    The threshold is the fraction of traces that are dropped, in units of 2^-56.
    """
    match = _THRESHOLD.search(trace_state)
    return 2**56 / (2**56 - int(match[1].ljust(14, "0"), 16)) if match else 0.0


@lru_cache(maxsize=4096)
def merge_ids(name: str) -> str:
    """Replace the ids in a name and drop its query: `GET /orders/1234?full=1` gives `GET /orders/{id}`."""
    return _ID.sub("{id}", re.sub(r"(?<=[\w/])\?\w+=\S*", "", name[:1000]))
