"""Every format and packing gives the same model. Files written here follow each format's specification."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
import tarfile
import zipfile

import polars as pl
import pytest

from archrel import InputError, analyze, learn, read_runs
from archrel.traces.readers import json_files, table_files, text_runs
from tests.random_traces import flatten, jaeger, otlp, otlp_document, paths, random_roots, table, zipkin

SPANS = flatten(random_roots(12, seed=1))
LOGS = json.dumps({"resourceLogs": [{"scopeLogs": [{"logRecords": [{"traceId": "ab", "spanId": "cd"}]}]}]})
EVENTS = """Case ID,Activity,Timestamp
2,open,2024-03-13 10:00:00
1,close,2024-03-13 09:03:00
1,open,2024-03-13 09:00:00
1,check,2024-03-13 09:01:00
1,check,2024-03-13 09:01:00
2,close,2024-03-13 10:05:00
"""
CASES = {(("open", "check", "check", "close"), 0): 1, (("open", "close"), 0): 1}


def tarred(files, mode="w:xz"):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode=mode) as archive:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text.encode())
            archive.addfile(entry, io.BytesIO(text.encode()))
    return data.getvalue()


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def parquet(text, **options):
    data = io.BytesIO()
    pl.read_csv(text.encode(), **options).write_parquet(data)
    return data.getvalue()


def workbook(text):
    book, data = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append(line.split(","))
    book.save(data)
    return data.getvalue()


FORMS = {
    "base64": lambda: otlp(SPANS, coded=True),
    "batches": lambda: json.dumps(otlp_document(SPANS, key="batches"), indent=2),
    "wrapped": lambda: json.dumps({"result": otlp_document(SPANS)}),
    "indented documents": lambda: "\n".join(json.dumps(otlp_document([span]), indent=1) for span in SPANS),
    "logs between": lambda: f"starting up\n{LOGS}\n" + otlp(SPANS).replace("\n", f"\n{LOGS}\n\n"),
    "hex and base64": lambda: otlp(SPANS[:30]) + otlp(SPANS[30:], coded=True),
    "jaeger": lambda: jaeger(SPANS),
    "fenced": lambda: f"```json\n// exported\n{jaeger(SPANS)}\n```",
    "bare jaeger": lambda: "\n".join(map(json.dumps, json.loads(jaeger(SPANS))["data"])),
    "zipkin": lambda: zipkin(SPANS),
    "zipkin lines": lambda: "\n".join(map(json.dumps, json.loads(zipkin(SPANS)))),
    "csv": lambda: table(SPANS),
    "titled csv": lambda: "Export\n\n" + table(SPANS).replace(",", ";").replace("\n", "\r\n"),
    "parquet": lambda: parquet(table(SPANS)),
    "workbook": lambda: workbook(table(SPANS)),
    "utf-8 mark": lambda: otlp(SPANS).encode("utf-8-sig"),
    "utf-16": lambda: jaeger(SPANS).encode("utf-16"),
    "utf-16 csv": lambda: table(SPANS).encode("utf-16"),
    "gzip": lambda: gzip.compress(otlp(SPANS).encode()),
    "bzip2": lambda: bz2.compress(table(SPANS).encode()),
    "xz parquet": lambda: lzma.compress(parquet(table(SPANS))),
    "tar": lambda: tarred({"a.json": zipkin(SPANS[:30]), "b.csv": table(SPANS[30:]), "notes.txt": "see a b"}),
    "zip": lambda: zipped({"a.gz": gzip.compress(otlp(SPANS).encode()), "README.md": "# Traces"}),
}


@pytest.fixture
def read(write):
    return lambda content, name="runs", **options: read_runs(write(content, name), **options)


@pytest.mark.parametrize("small_blocks", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(read, monkeypatch, form, small_blocks):
    expected = learn(read(otlp(SPANS)), order=2)
    if small_blocks:
        monkeypatch.setattr(json_files, "BLOCK_BYTES", 3000)
        for name, size in (("BLOCK_BYTES", 1000), ("SMALL_BYTES", 0), ("BLOCK_ROWS", 20)):
            monkeypatch.setattr(table_files, name, size)
    assert learn(read(FORMS[form]()), order=2) == expected


def test_text_event_log_and_lists_give_the_same_model(read):
    lists = [list(names) for names, _ in CASES]
    untimed = "case,activity\n" + "".join(f"{n},{name}\n" for n, run in enumerate(lists) for name in run)
    assert learn(read("open check check close\nopen close")) == learn(read(untimed)) == learn(lists)


@pytest.mark.parametrize("form", ["gzip", "zip", "csv"])
def test_standard_input(read, monkeypatch, form):
    content = FORMS[form]()
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(content if form != "csv" else content.encode()))
    )
    assert paths(read_runs("-")) == paths(read(otlp(SPANS)))


@pytest.mark.parametrize("key", ["http.status_code", "http.response.status_code"])
@pytest.mark.parametrize(("status", "failed"), [(200, 0), (404, 0), (500, 1), ("503", 1), (50, 0)])
def test_http_status_of_500_and_up_fails_a_root(read, key, status, failed):
    sound = flatten(random_roots(1, seed=6, errors=0))
    root = next(index for index, span in enumerate(sound) if not span.parent)
    documents = [
        otlp_document(sound),
        otlp_document(sound),
        json.loads(jaeger(sound)),
        json.loads(zipkin(sound)),
    ]
    first, second = (
        document["resourceSpans"][root]["scopeSpans"][0]["spans"][0] for document in documents[:2]
    )
    first["attributes"] = [{"key": key, "value": {"intValue": status}}]
    second["attributes"] = [{"value": {"stringValue": str(status)}, "key": key}]
    documents[2]["data"][0]["spans"][root]["tags"].append({"key": key, "value": status})
    documents[3][root]["tags"][key] = str(status)
    assert [read(json.dumps(document)).failed for document in documents] == [failed] * 4


@pytest.mark.parametrize(
    "content",
    [
        EVENTS,
        EVENTS.replace("Case ID,Activity,Timestamp", "case:concept:name,concept:name,time:timestamp"),
        EVENTS.replace("2024-03-13 09:03:00", "2024-03-13T11:03:00.000+02:00"),
        EVENTS.replace("2024-03-13", "13/03/2024"),
        EVENTS + EVENTS.splitlines()[0],
        re.sub(
            r"2024-03-13 (..):(..):00", lambda at: str(45364 + int(at[1]) / 24 + int(at[2]) / 1440), EVENTS
        ),
        parquet(EVENTS, try_parse_dates=True),
    ],
    ids=["plain", "xes", "zone", "day first", "header again", "serial days", "parquet"],
)
def test_events_are_put_in_order_and_last_until_the_next(read, content):
    runs = read(content)
    assert paths(runs) == CASES
    assert analyze(learn(runs), at="1 h").discrete.run_time == pytest.approx((180 + 300) / 2)


def test_other_columns_are_named_and_never_taken_for_runs(read):
    content = EVENTS.replace("Case ID,Activity,Timestamp", "Ticket,Stage,When")
    with pytest.raises(InputError, match=r"'Ticket'.*'case': 'NAME'.*'activity': 'NAME'"):
        read(content)
    with pytest.raises(InputError, match="Did you mean 'Ticket'"):
        read(content, columns={"case": "Tiket"})
    assert paths(read(content, columns={"case": "Ticket", "activity": "stage", "timestamp": "3"})) == CASES


def test_an_event_log_fails_by_its_last_event_and_keeps_completed_events(read):
    rows = ["1,a,complete,error", "1,a,start,", "1,a,complete,ok", "2,a,complete,odd", "2,b,complete,FAILED"]
    runs = read("\n".join(["case,activity,lifecycle:transition,status", *rows]))
    assert paths(runs) == {(("a", "a"), 0): 1, (("a", "b"), 1): 1}
    assert runs.handled_errors == {"a": 1}
    assert "with a completion: 1;" in str(runs.notices) and "'odd'" in str(runs.notices)


def test_an_event_log_given_in_two_files_counts_once(write):
    assert paths(read_runs([write(EVENTS, "a.csv"), write(EVENTS, "b.csv")])) == CASES


@pytest.mark.parametrize(
    ("header", "cells", "options", "seconds"),
    [
        ("start_ms,end_ms", "5,7.5", {}, 0.0025),
        ("timestamp,Duration (min)", "1700000000,2", {}, 120),
        ("timestamp,duration", "1700000000000,2", {}, 0.002),
        ("StartTimeUnixNano,EndTimeUnixNano", "1700000000000000001,1700000000000000004", {}, 3e-9),
        ("timestamp,duration", "2024-01-01T00:00:00Z,2", {"columns": {"duration": "duration (us)"}}, 2e-6),
    ],
)
def test_units_of_time_in_tables(read, header, cells, options, seconds):
    runs = read(f"trace_id,span_id,parent_id,service,{header}\n1,1,,web,{cells}\n", **options)
    assert learn(runs).time[0] == pytest.approx(seconds)


@pytest.mark.parametrize("quick", [False, True])
def test_bad_cells_are_all_located(read, monkeypatch, quick):
    monkeypatch.setattr(table_files, "SMALL_BYTES", 0 if quick else 10**6)
    with pytest.raises(InputError) as caught:
        read(EVENTS.replace("1,open", "\n,open").replace("2024-03-13 10:05:00", "soon"))
    assert [(fault.line, "soon" in fault.message) for fault in caught.value.faults] == [(5, False), (8, True)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a b  c\na,b, c\na -> b->c\r\n\n# note\na\tb\tc", {(("a", "b", "c"), 0): 4}),
        ("Check stock -> Pay\nCheck stock\n", {(("Check stock", "Pay"), 0): 1, (("Check stock",), 0): 1}),
        ("START a END\nSTART b !failed\nSTART END\n", {(("a",), 0): 1, (("b",), 1): 1}),
        ("a END b\n", {(("a", "END (module)", "b"), 0): 1}),
        ('"x, \\"y\\"" "!failed" b !unreached\n', {(('x, "y"', "!failed", "b"), 2): 1}),
        ("session,service,session\nsession,service,session\nsession,app", None),
    ],
)
def test_text(read, text, expected):
    assert paths(read(text)) == (
        expected or {(("session", "service", "session"), 0): 2, (("session", "app"), 0): 1}
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a b, c -> d", ["a|b|c|d"]),
        ("a b,c\nb -> c d", ["a|b|c", "b|c|d"]),
        ("web, check stock\nweb, web api", ["web|check stock", "web|web api"]),
    ],
)
def test_spaces_split_names_unless_the_names_show_that_they_hold_spaces(read, text, expected):
    runs = read(text)
    assert sorted("|".join(names) for names, _ in paths(runs)) == expected
    assert any("with a space" in notice for notice in runs.notices)


def test_parquet_times_keep_their_nanoseconds(read):
    data, times = io.BytesIO(), pl.Series([17 * 10**17 + 2, 17 * 10**17 + 1]).cast(pl.Datetime("ns"))
    pl.DataFrame({"case": [1, 1], "activity": ["b", "a"], "timestamp": times}).write_parquet(data)
    assert paths(read(data.getvalue())) == {(("a", "b"), 0): 1}


def test_names_typed_in_several_ways_are_kept_apart_with_a_notice(read):
    runs = read("Pay ship\npay. ship\n")
    assert len(runs.modules) == 3
    assert any("2 ('Pay', 'pay.')" in notice for notice in runs.notices)


def test_text_in_many_blocks(read, monkeypatch):
    monkeypatch.setattr(text_runs, "BLOCK_BYTES", 64)
    assert paths(read("one two three\n" * 100)) == {(("one", "two", "three"), 0): 100}
    with pytest.raises(InputError, match=r"line 101: .*can only close"):
        read("one two three\n" * 100 + "a !failed b\n")


def test_unrelated_files_in_a_folder_are_counted(write, tmp_path):
    others = {
        "README.md": "# Hello",
        "notes.txt": "ask Ann",
        "a.png": b"\x89PNG\r\n\x1a\n\0\0\0",
        "empty": "",
    }
    others |= {
        "package.json": '{"name": 5}',
        "cpu.csv": "time,load\n1,2\n3,4\n",
        ".hidden": "a b",
        "l.json": LOGS,
    }
    for name, content in others.items():
        write(content, f"in/{name}")
    runs = read_runs([write(otlp(SPANS), "in/spans.json"), tmp_path / "in"])
    assert len(runs) == 12
    assert runs.notices[0].startswith("Files that hold no traces: 8 ")
    assert runs.notices[1].startswith("Files named more than once: 1 ")


def test_a_last_line_cut_off_anywhere_is_a_notice(read):
    *lines, last = otlp(SPANS[:8]).splitlines(keepends=True)
    expected = paths(read("".join(lines)))
    for cut in range(1, len(last) - 1, 7):
        runs = read("".join(lines) + last[:cut])
        assert paths(runs) == expected
        assert any("cut off: 1" in notice for notice in runs.notices)


def test_damaged_lines_in_the_middle_are_all_located(read, monkeypatch):
    monkeypatch.setattr(json_files, "BLOCK_BYTES", 10_000)
    lines = otlp(SPANS).splitlines()
    lines[1], lines[5], lines[7] = lines[1][:900], lines[5].replace('Nano": "1', 'Nano": "x'), lines[7][40:]
    with pytest.raises(InputError) as caught:
        read("\n".join(lines))
    assert [fault.line for fault in caught.value.faults] == [2, 6, 8]
    assert "startTimeUnixNano" in caught.value.faults[1].message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: jaeger(SPANS)[:5000], "cut off"),
        (lambda: zipkin(SPANS)[:5000], "cut off"),
        (lambda: jaeger(SPANS).replace('"tags":', '"tags"', 1), r"line \d\d: JSON is malformed"),
        (lambda: gzip.compress(otlp(SPANS).encode())[:-30], "damaged or cut off"),
        (lambda: tarred({"a": "a b", "b": "c d"}, "w")[:1100], "damaged or cut off"),
        (lambda: '[{"traceId": "a", "id": "b", "binaryAnnotations": [{}]}]', "Zipkin v1"),
        (lambda: '{"traceId": "a", "x": ' + "[" * 10**5 + "]" * 10**5 + "}", "nested too deeply"),
        (lambda: b"\x28\xb5\x2f\xfd" + bytes(20), "damaged or cut off"),
        (lambda: b"\x0a\x8c\x01\x0a\x1c\x0a\x1a\x12\x04", "Protobuf"),
        (
            lambda: zipped({"a": zipped({"b": zipped({"c": zipped({"d": zipped({"e": "a b"})})})})}),
            "packed more",
        ),
        (lambda: '{"data": []}', "no spans"),
        (lambda: "", "empty"),
        (lambda: "modules: {a: {}}\nstart: a", "does not look like"),
        (lambda: EVENTS.split("\n", 1)[1], "add a header"),
        (lambda: '[["a", "b"], ["a"]]', "does not look like"),
    ],
)
def test_refusals_name_the_cause(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content())
