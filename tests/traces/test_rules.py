"""What a trace says. Each expected value is worked out by hand from the few spans beside it."""

import json

import pytest

from archrel import InputError, analyze, learn, load, read_runs
from archrel.learn.summary import summarize
from archrel.traces.conventions import ANSWER, ERROR, merge_ids, status_flags
from archrel.traces.engine import local
from tests.random_traces import paths
from tests.simulated_services import CLIENT, CONSUMER, EPOCH, MS, PRODUCER, SERVER, otlp_lines

INTERNAL = 1


def span(service, start, end, *children, kind=SERVER, error=False, name="op", tags=None, **fields):
    own = {"service": service, "name": name, "kind": kind, "attributes": tags or {}} | fields
    own |= {"startTimeUnixNano": EPOCH + start * MS + 1, "endTimeUnixNano": EPOCH + end * MS + 1}
    return own | ({"status": {"code": 2}} if error else {}), children


def call(caller, start, end, callee=None, *, error=False, **fields):
    server = [span(callee, start, end, error=error)] if callee else []
    return span(caller, start, end, *server, kind=CLIENT, error=error, **fields)


def flat(*roots):
    spans = []
    for trace, root in enumerate(roots, 1):
        pending = [(root, None)]
        while pending:
            (own, children), parent = pending.pop()
            spans.append(
                {"traceId": f"{trace:032x}", "spanId": f"{len(spans) + 1:016x}", "parentSpanId": parent} | own
            )
            pending += [(child, spans[-1]["spanId"]) for child in children]
    return spans


@pytest.fixture
def read(write):
    return lambda *roots, **options: read_runs(write(otlp_lines(flat(*roots)), "spans.json"), **options)


def walks(runs):
    marks = ("", " !failed", " !unreached")
    return {" ".join(names) + marks[outcome]: count for (names, outcome), count in paths(runs).items()}


def says(runs, *words):
    return any(all(word in notice for word in words) for notice in runs.notices)


@pytest.mark.parametrize(
    ("tags", "failed"),
    [
        ({"error": "true"}, 1),
        ({"error": "false"}, 0),
        ({"error.type": "java.io.IOException"}, 1),
        ({"otel.status_code": "ERROR"}, 1),
        ({"http.status_code": "502"}, 1),
        ({"http.response.status_code": 404, "error.type": "404"}, 0),
        ({"rpc.grpc.status_code": 4}, 1),
        ({"status.code": 2}, 1),
        ({"status": "500", "outcome": "SERVER_ERROR"}, 1),
        ({"status": "failed orders", "outcome": "listed"}, 0),
        ({"rpc.connect_rpc.error_code": "unavailable"}, 1),
        ({"grpc.status": "INTERNAL"}, 1),
        ({"rpc.grpc.status_code": 5, "error": "true"}, 0),
        ({"rpc.response.status_code": "DATA_LOSS"}, 1),
        ({"rpc.grpc.status_code": 13, "http.status_code": 200}, 1),
        ({"rpc.grpc.status_code": 14, "http.status_code": 429}, 1),
    ],
)
def test_errors_by_every_convention(read, tags, failed):
    assert read(span("web", 0, 9, tags=tags)).failed == failed


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        (
            ["TIMED_OUT", "Errored", "KO", "14.0", "503 Service Unavailable", "STATUS_CODE_ERROR", "5xx"],
            ERROR,
        ),
        (["404", "429 Too Many Requests"], ANSWER),
        (["OK", "200 OK", "Unset", "", "0.0"], 0),
        (["pending", "no_error_yet", "7"], None),
    ],
)
def test_status_words(words, flag):
    found = {status_flags(word) for word in words}
    assert {flags and flags & (ERROR | ANSWER) for flags in found} == {flag}


def test_a_status_that_is_not_known_names_the_remedy_and_can_be_added(read):
    roots = [
        span("web", 0, 9, status={"code": "REJECTED"}),
        span("web", 0, 9, tags={"http.status_code": 429}),
    ]
    assert (read(*roots).failed, says(read(*roots), "REJECTED", "'error_status'")) == (0, True)
    assert [read(*roots, error_status=words).failed for words in ("rejected", ["Rejected", "4xx"], 429)] == [
        1,
        2,
        1,
    ]


def test_a_4xx_fails_neither_the_callee_nor_the_interface(read):
    server = span("auth", 2, 7, tags={"http.status_code": 403})
    runs = read(span("web", 0, 9, span("web", 1, 8, server, kind=CLIENT, error=True), error=True))
    assert (walks(runs), runs.handled_errors) == ({"web auth web !failed": 1}, {})


def test_a_wrapper_goes_by_its_calls_after_their_retries(read):
    def wrapped(*errors, **fields):
        calls = [call("k6", 10 * n, 10 * n + 9, "web", error=error) for n, error in enumerate(errors)]
        return span("k6", 0, 99, *calls, **{"kind": INTERNAL} | fields)

    roots = [wrapped(False), wrapped(True, False), wrapped(True, True)]
    assert (read(*roots).failed, says(read(*roots), "outcome='root'")) == (1, True)
    assert read(*roots, outcome="root").failed == 0
    # Once such a root has shown an error, or if it is a server span, it speaks for itself.
    assert walks(read(*roots, wrapped(error=True)))["k6 web k6 web k6"] == 2
    assert says(read(*roots, wrapped(error=True)), "taken as successes", "outcome='calls'")
    assert [read(wrapped(True, kind=SERVER), outcome=way).failed for way in (None, "calls")] == [0, 1]


@pytest.mark.parametrize(
    ("method", "path", "failed"),
    [("POST", "/item/1?again", 0), ("GET", "/item/1", 1), ("POST", "/item/2", 1)],
)
def test_only_the_same_request_recovers_an_error(read, method, path, failed):
    first = call("k6", 1, 9, "web", error=True, tags={"http.method": "POST", "http.url": "http://web/item/1"})
    second = call("k6", 10, 19, "web", tags={"http.method": method, "http.url": f"http://web{path}"})
    assert read(span("k6", 0, 99, first, second, kind=INTERNAL)).failed == failed


@pytest.mark.parametrize("how", ["consumer", "outlives", "link"])
def test_work_that_outlives_its_caller(read, how):
    def request(trace, error):
        if how == "outlives":
            return [span("web", 0, 9, span("worker", 5, 60, error=error))]
        links = [{"traceId": f"{trace:032x}", "spanId": f"{99:016x}"}]
        work = span("worker", 3, 6, kind=CONSUMER, error=error, links=links)
        sent = span("web", 1, 2, *[work] * (how == "consumer"), kind=PRODUCER, spanId=f"{99:016x}")
        return [span("web", 0, 9, sent), *[work] * (how == "link")]

    roots = request(1, True) + request(3, False)
    runs, whole = read(*roots), read(*roots, outcome="end-to-end")
    expected = (4, 1, {}) if how == "link" else (2, 0, {"worker": 1})
    assert (len(runs), runs.failed, runs.background_errors) == expected
    assert (runs.handled_errors, says(runs, "outcome='end-to-end'")) == ({}, True)
    assert walks(whole) == {"web worker !failed": 1, "web worker web": 1}


def test_a_batch_consumer_counts_for_each_message_and_a_link_to_nothing_joins_nothing(read):
    def consumer(*traces):
        links = [{"traceId": f"{trace:032x}", "spanId": f"{99:016x}"} for trace in traces]
        return span("worker", 20, 30, kind=CONSUMER, error=True, links=links)

    sender = span("web", 0, 9, spanId=f"{99:016x}")
    runs = read(sender, sender, consumer(1, 2), consumer(77), outcome="end-to-end")
    assert walks(runs) == {"web worker !failed": 2, "worker !failed": 1}


@pytest.mark.parametrize(
    ("children", "walk", "handled"),
    [
        ([span("web", 1, 90, call("web", 2, 80, "db", error=True), kind=INTERNAL)], "web db", {}),
        ([call("web", 1, 9, "db", error=True), call("web", 10, 19, "db")], "web db web db web", {"db": 1}),
        ([call("web", 1, 9, "a", error=True), call("web", 10, 19, "b", error=True)], "web a web b", {"a": 1}),
        ([span("a", 1, 9, span("b", 2, 8, error=True))], "web a b a web", {"b": 1}),
        ([span("a", 1, 9, error=True), span("b", 50, 500, error=True)], "web a", {}),
        (
            [
                call("web", 1, 9, "a", error=True),
                call("web", 2, 10, "b", tags={"error.type": "CancelledError"}),
            ],
            "web a",
            {"web": 1},
        ),
    ],
    ids=["through an inner span", "recovered", "the last", "handled below", "later", "cancelled"],
)
def test_blame(read, children, walk, handled):
    runs = read(span("web", 0, 99, *children, error=True))
    assert (walks(runs), runs.handled_errors) == ({f"{walk} !failed": 1}, handled)


@pytest.mark.parametrize(
    "mark",
    [
        {"status": {"code": 2, "message": "context canceled"}},
        {
            "events": [
                {
                    "attributes": [
                        {"key": "exception.type", "value": {"stringValue": "asyncio.CancelledError"}}
                    ]
                }
            ]
        },
    ],
)
def test_a_call_is_known_as_cancelled_by_its_message_or_its_exception(read, mark):
    own, _ = call("web", 2, 10, error=True, tags={"peer.service": "b"})
    runs = read(span("web", 0, 99, call("web", 1, 9, "a", error=True), (own | mark, ()), error=True))
    assert walks(runs) == {"web a !failed": 1}


def test_a_clock_that_runs_ahead_makes_no_error_late_but_a_timeout_does(read):
    def request(start, end):
        client = span("web", 1, 50, span("db", start, end, error=True), kind=CLIENT, error=True)
        return read(span("web", 0, 99, client, error=True))

    assert walks(request(1000, 1040)) == {"web db !failed": 1}
    assert (walks(request(2, 900)), request(2, 900).background_errors) == (
        {"web db !unreached": 1},
        {"db": 1},
    )


@pytest.mark.parametrize(
    ("tags", "peer"),
    [
        ({"peer.service": "ledger", "db.system": "mysql"}, "ledger"),
        ({"url.full": "http://10.0.0.7:8080/other?x=1"}, "pay"),
        ({"server.address": "10.0.0.7", "server.port": 8080}, "pay"),
        ({"server.address": "stock.internal"}, "stock"),
        ({"db.system": "mysql", "server.address": "10.0.0.7", "server.port": 3306}, "mysql"),
        ({"url.full": "https://user:secret@api.example.com:8443/v1"}, "api.example.com"),
        ({}, None),
    ],
)
def test_a_client_span_with_no_server_span_calls_its_peer(read, monkeypatch, tags, peer):
    monkeypatch.setattr(local, "PARTITION_SPANS", 1)  # so that the answered call is in another partition
    monkeypatch.setattr(local, "SLICE_SPANS", 1)
    answered = span("web", 0, 9, call("web", 1, 8, "pay", tags={"http.url": "http://10.0.0.7:8080/charge"}))
    listening = span("stock", 0, 9, tags={"server.address": "stock.internal"})
    runs = read(answered, listening, span("web", 0, 9, call("web", 1, 8, error=True, tags=tags), error=True))
    assert walks(runs) == {"web pay web": 1, "stock": 1, f"web {peer} !failed" if peer else "web !failed": 1}


def test_nested_client_spans_are_one_call(read):
    tags = {"db.system": "mysql"}
    orm = span("web", 1, 8, call("web", 2, 7, tags=tags), kind=CLIENT, tags=tags)
    assert walks(read(span("web", 0, 9, orm))) == {"web mysql web": 1}


def test_namespaces_tell_services_apart_only_where_names_clash(read):
    children = [span("api", 1, 2, namespace="stock"), span("db", 3, 4, namespace="stock")]
    assert read(span("api", 0, 9, *children, namespace="billing")).modules == (
        "billing.api",
        "db",
        "stock.api",
    )


@pytest.mark.parametrize(
    "stated",
    [
        {"traceState": "a=b,ot=rv:0123456789abcd;th:c"},
        {"tags": {"sampler.type": "probabilistic", "sampler.param": 0.25}},
        {"tags": {"SampleRate": 4}},
    ],
)
def test_sampling_weights_the_estimate_and_the_evidence_is_the_effective_size(read, stated):
    # Six successes that each stand for 4 and two failures: 24 of 26, and Kish's size is 26^2 / (6 * 16 + 2).
    runs = read(*[span("web", 0, 9, **stated)] * 6, *[span("web", 0, 9, error=True)] * 2)
    for model in (learn(runs), learn(runs, calls=True)):
        assert analyze(model).discrete.reliability == pytest.approx(24 / 26)
        assert model.laws[0].visits == pytest.approx(26**2 / 98)
    assert (len(runs), runs.failed, says(runs, "effective sample size")) == (8, 2, True)


def test_probes_and_selection(read):
    probes = [span("web", 0, 1, name=name) for name in ("GET /healthz", "grpc.health.v1.Health/Check")]
    probes += [span("web", 0, 1, tags={"url.path": "/actuator/health/liveness"})]
    probes += [span("web", 0, 1, tags={"user_agent.original": "kube-probe/1.29"})]
    work = [span("web", 0, 9, name=name) for name in ("GET /patients/7/health", "POST /buy", "POST /buy")]
    choices = [
        {},
        {"keep_probes": True},
        {"only": "web:POST"},
        {"exclude": ["buy$", "x"]},
        {"only": r"/\d+/"},
    ]
    assert [len(read(*probes, *work, **options)) for options in choices] == [3, 7, 2, 1, 1]
    for roots, options, words in ((probes, {}, "keep_probes=True"), (work, {"only": "z"}, "'web:POST /buy'")):
        with pytest.raises(InputError, match=words):
            read(*roots, **options)


def test_text_is_selected_by_its_first_module(write):
    assert walks(read_runs(write("a b\nb a\na\n", "runs.txt"), exclude="^a")) == {"b a": 1}


def test_trace_ids_that_share_their_low_half(read):
    def trace(high, **fields):
        return span("web", 0, 9, traceId=f"{high}{7:016x}", **fields)

    cut = span("db", 1, 2, traceId=f"{7:016x}", parentSpanId=f"{1:016x}")
    assert walks(read(trace("a" * 16), cut)) == {"web db web": 1}
    assert walks(read(trace("a" * 16), trace("b" * 16))) == {"web": 2}


def test_calls_that_share_an_id_and_a_millisecond_are_repeats_only_if_all_else_agrees(write):
    rows = ["0,,web,home,0,20", "1,0,db,get,2,1", "1,0,db,get,2,3", "1,0,db,put,2,3", "1,0,db,put,2,3"]
    table = "trace,span,parent,service,operation,start_ms,duration_ms\n" + "".join(
        f"t,{row}\n" for row in rows
    )
    assert walks(read_runs(write(table, "spans.csv"))) == {"web db web db web db web": 1}


def test_the_model_is_checked_against_the_observed_reliability(write):
    # The database fails for one caller only. Pooled, it fails on 30 of 240 visits.
    lines = "buy db !failed\n" * 30 + "buy db buy\n" * 30 + "list db list db list db list\n" * 60
    runs = read_runs(write(lines, "runs.txt"))
    result = summarize(runs, learn(runs))
    assert (result.observed_reliability, result.reliability) == pytest.approx((0.75, (0.875 + 0.875**3) / 2))
    assert says(result, "observed share", "'db'")
    even = read_runs(write("a b\n" * 9 + "a b !failed\n", "even.txt"))
    assert not says(learn(even), "observed share")


def test_the_rules_as_flags_and_as_keys(write, cli):
    roots = [
        span("web", 0, 9, name="/ready", tags={"http.status_code": 429}),
        span("web", 0, 9),
        span("cron", 0, 9),
    ]
    path = write(otlp_lines(flat(*roots)), "spans.json")
    flags = [
        "--keep-probes",
        "--error-status",
        "429",
        "--exclude",
        "cron",
        "--only",
        ".",
        "--outcome",
        "root",
    ]
    assert cli("learn", path, *flags, "--json").json["observed_reliability"] == 0.5
    keys = "keep_probes: true, error_status: 429, exclude: [cron], only: ., outcome: root, encoding: cp1251"
    assert analyze(load(write(f"traces: {{path: spans.json, {keys}}}"))).discrete.reliability == 0.5
    assert says(load(write("traces: spans.json")), "'keep_probes: true'")


@pytest.mark.parametrize(
    ("name", "merged"),
    [
        ("GET /orders/1234/items/9?full=1", "GET /orders/{id}/items/{id}"),
        ("/u/3f2b8c1e-0000-4000-8000-00000000abcd/photo", "/u/{id}/photo"),
        ("load ORD-20441", "load {id}"),
        ("s3.example.com:9080/api/v2/oauth2", "s3.example.com:9080/api/v2/oauth2"),
    ],
)
def test_ids_in_names(name, merged):
    assert merge_ids(name) == merged


def dialects():
    spans = flat(span("web", 0, 9, span("db", 1, 8, error=True), error=True))
    lines = otlp_lines(spans)
    snake = lines
    for word in ("resourceSpans", "scopeSpans", "traceId", "spanId", "parentSpanId", "stringValue"):
        snake = snake.replace(f'"{word}"', '"' + "".join("_" * c.isupper() + c.lower() for c in word) + '"')
    yield snake.replace("TimeUnixNano", "_time_unix_nano")
    yield "".join(json.dumps(json.loads(line)["resourceSpans"][0]) + "\n" for line in lines.splitlines())
    yield otlp_lines([s | {key: float(s[key]) for key in s if "Time" in key} for s in spans])
    stored = [
        {
            "traceID": s["traceId"],
            "spanID": s["spanId"],
            "operationName": "op",
            "tags": [],
            "tag": {"error": True},
        }
        | {"startTime": s["startTimeUnixNano"] // 1000, "process": {"serviceName": s["service"]}}
        | {"duration": (s["endTimeUnixNano"] - s["startTimeUnixNano"]) // 1000}
        | {"references": [{"refType": "CHILD_OF", "spanID": s["parentSpanId"]}] * bool(s["parentSpanId"])}
        for s in spans
    ]
    yield "\n".join(map(json.dumps, stored))
    yield json.dumps({"took": 1, "hits": {"total": {"value": 2}, "hits": [{"_source": s} for s in stored]}})


@pytest.mark.parametrize("text", list(dialects()), ids=["snake", "bare", "floats", "stored", "search"])
def test_json_dialects(write, text):
    runs = read_runs(write(text, "spans.json"))
    assert (walks(runs), list(runs.time / MS)) == ({"web db !failed": 1}, pytest.approx([1, 7], abs=1e-3))


def test_the_python_sdks_console_exporter(write):
    sdk = pytest.importorskip("opentelemetry.sdk.trace")
    from opentelemetry.sdk.resources import Resource

    web, db = (
        sdk.TracerProvider(resource=Resource({"service.name": n})).get_tracer("t") for n in ("web", "db")
    )
    with (
        pytest.raises(OSError, match="gone"),
        web.start_as_current_span("a") as outer,
        db.start_as_current_span("b") as inner,
    ):
        raise OSError("gone")
    runs = read_runs(write(f"{inner.to_json()}\n{outer.to_json()}\n", "console.txt"))
    assert walks(runs) == {"web db !failed": 1}


def test_json_that_only_resembles_zipkin_is_refused(write):
    entry = {"traceId": "1", "id": "2", "name": "web", "startTime": "2025-01-01T00:00:00Z", "level": "ERROR"}
    with pytest.raises(InputError, match="misread"):
        read_runs(write(json.dumps({"data": [entry]}), "observations.json"))
