"""Expected runs and times are read off the rows of each log."""

import gzip
import random
from collections import Counter

import pytest

from archrel import InputError, learn
from tests.random_traces import paths

OK, FAILED = 0, 1


def log(header, *rows):
    return "\n".join([header, *rows]) + "\n"


def times(runs):
    model = learn(runs, order=1)
    return dict(zip(model.modules, model.time.tolist(), strict=True))


def said(runs, words):
    return any(words in notice for notice in runs.notices)


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("seconds", [(0, 0, 0), (0, 0, 1), (0, 1, 1)])
@pytest.mark.parametrize("newest_first", [False, True])
def test_tied_events_keep_their_order_in_either_direction(read, seconds, newest_first):
    rows = [
        f"r{case},{name},2025-03-01 10:{case:02}:{second:02},{'error' if (case, name) == (4, 'c') else 'ok'}"
        for case in range(12)
        for name, second in zip("abc", seconds, strict=True)
    ]
    runs = read(log("case,activity,timestamp,status", *rows[:: -1 if newest_first else 1]))
    assert paths(runs) == {(("a", "b", "c"), OK): 11, (("a", "b", "c"), FAILED): 1}
    assert said(runs, "newest first") == newest_first


def test_cases_listed_newest_first_do_not_reverse_their_events(read):
    rows = [
        f"{c},{name},{1_700_000_000 - 60 * c + s}"
        for c in range(9)
        for name, s in zip("abc", (0, 0, 1), strict=True)
    ]
    assert paths(read(log("case,activity,timestamp", *rows))) == {(("a", "b", "c"), OK): 9}


@pytest.mark.parametrize("order", ["oldest first", "newest first", "shuffled"])
@pytest.mark.parametrize("column", ["lifecycle:transition", "status"])
def test_a_start_and_its_completion_are_one_visit(read, any_block_size, order, column):
    steps = [("a", "start", 0), ("a", "complete", 5), ("b", "start", 8), ("b", "complete", 10)]
    steps += [("a", "start", 10), ("a", "complete", 17)]
    events = sorted(
        (1_700_000_000 + 3 * case + at, index, case)
        for case in range(8)
        for index, (*_, at) in enumerate(steps)
    )
    rows = [f"{case},{steps[index][0]},{steps[index][1].upper()},{at}" for at, index, case in events]
    if order == "shuffled":
        random.Random(1).shuffle(rows)
    runs = read(log(f"case,activity,{column},timestamp", *rows[:: -1 if order == "newest first" else 1]))
    if (order, any_block_size) == ("shuffled", "in blocks"):
        assert said(runs, "Sort the rows")
        return
    assert paths(runs) == {(("a", "b", "a"), OK): 8} and not said(runs, "Sort the rows")
    assert times(runs) == {"a": 6, "b": 2}


def test_overlapping_and_lone_halves(read):
    rows = [
        "1,a,complete,1",
        "1,a,schedule,2",
        "1,a,start,3",
        "1,a,start,4",
        "1,a,complete,9",
        "1,a,complete,10",
    ]
    runs = read(log("case,activity,lifecycle,time (s)", *rows, "1,b,start,11"))
    assert paths(runs) == {(("a", "a", "a", "b"), OK): 1}
    assert times(runs)["a"] == (0 + 6 + 6) / 3
    assert said(runs, "no completion: 1") and said(runs, "'schedule'")


@pytest.mark.parametrize("word", ["ate_abort", "PI_ABORT", "failed", "Closed.Completed.Failed"])
def test_an_aborted_event_is_an_error(read, word):
    rows = ["1,a,start,1", f"1,a,{word},2", "1,a,start,3", "1,a,complete,4", "2,a,start,1", f"2,a,{word},2"]
    runs = read(log("case,activity,lifecycle,time (s)", *rows))
    assert paths(runs) == {(("a", "a"), OK): 1, (("a",), FAILED): 1}
    assert runs.handled_errors == {"a": 1} and not said(runs, "mark no failures")


@pytest.mark.parametrize("start", ["start_timestamp", "start:timestamp", "time:start"])
def test_beside_a_start_the_timestamp_is_the_end(read, start):
    rows = ["1,a,2025-01-01 10:00,2025-01-01 10:02", "1,b,2025-01-01 10:30,2025-01-01 10:33"]
    assert times(read(log(f"case:concept:name,concept:name,{start},time:timestamp", *rows))) == {
        "a": 120,
        "b": 180,
    }


@pytest.mark.parametrize(
    ("column", "status", "failed"),
    [
        ("status", "14.0", 1),
        ("status", "503 Service Unavailable", 1),
        ("status", "500.0", 1),
        ("status", "404 Not Found", 0),
        ("status", "200 OK", 0),
        ("grpc_status", "5", 0),
        ("grpc_status", "13", 1),
        ("exit_code", "137", 1),
        ("exit_code", "0.0", 0),
        ("success", "FALSE", 1),
    ],
)
def test_statuses(read, column, status, failed):
    runs = read(log(f"case,activity,{column}", f"1,a,{status}", f"2,a,{status}"))
    assert runs.failed == 2 * failed and not said(runs, "not known")


def test_an_unknown_status_is_a_notice(read):
    assert said(read(log("case,activity,status", "1,a,REJECTED", "2,a,ok")), "'REJECTED'")


@pytest.mark.usefixtures("any_block_size")
def test_a_count_column_repeats_its_case(read):
    rows = [f"v{case},{name},{case}" for case in range(30) for name in ("web", "db")]
    runs = read(log("case,activity,frequency", *rows))
    assert paths(runs) == {(("web", "db"), OK): sum(range(30))}
    assert len(read(log("case,activity,frequency", *rows), columns={"count": "none"})) == 30


def test_a_count_that_varies_within_a_case_counts_no_runs(read):
    content = log("case,activity,count", "1,pick,3", "1,pack,5", "2,pick,1")
    assert len(runs := read(content)) == 2 and said(runs, "not one whole number for each case")
    with pytest.raises(InputError, match=r"line 3: .*cannot use '5' as a count"):
        read(content, columns={"count": "count"})


def xes(*traces, declaration='<?xml version="1.0" encoding="UTF-8" ?>'):
    def event(name, phase, second):
        return (
            f'<event><string key="concept:name" value="{name}"><string key="concept:name" value="nested"/></string>\n'
            f'<string key="lifecycle:transition" value="{phase}"/>'
            f'<date key="time:timestamp" value="2025-01-01T10:00:{second}.000+01:00"/></event>\n'
        )

    body = "".join(
        f'<trace>{"".join(event(*e) for e in events)}<string key="concept:name" value="same"/></trace>'
        for events in traces
    )
    globals_ = '<global scope="event"><string key="concept:name" value="__INVALID__"/></global>'
    return (
        f'{declaration}\n<!-- a comment -->\n<log xmlns="http://www.xes-standard.org/">{globals_}{body}</log>'
    )


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("form", ["plain", "gzip", "utf-16", "windows-1251"])
def test_xes(read, form):
    first = [
        ("Склад", "start", 10),
        ("Склад", "complete", 14),
        ("b &amp; c", "start", 20),
        ("b &amp; c", "ate_abort", 22),
    ]
    encoding = form if "-" in form else "utf-8"
    data = xes(first, first[:2], declaration=f'<?xml version="1.0" encoding="{encoding}"?>').encode(encoding)
    runs = read(gzip.compress(data) if form == "gzip" else data)
    assert paths(runs) == Counter({(("Склад", "b & c"), FAILED): 1, (("Склад",), OK): 1})
    assert times(runs) == {"Склад": 4, "b & c": 2}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (xes([("a", "complete", 10)])[:-20], "not well-formed"),
        (xes([("a", "complete", 10), ("b", "complete", "xx")]), "line 5: .*time:timestamp"),
        (xes([("&e;", "complete", 10)], declaration='<!DOCTYPE log [<!ENTITY e "x">]>'), "entity"),
        ("<log></log>", "no XES trace"),
        ('<log><event><string key="concept:name" value="a"/></event></log>', "outside any trace"),
    ],
)
def test_bad_xes(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


def failed(runs):
    return sum(count for (_, outcome), count in paths(runs).items() if outcome == FAILED)


def test_cases_newest_first_with_each_in_order_keep_their_closing_errors(read):
    rows = [
        f"{case},{step},2024-01-01 0{9 - case}:00,{status}"
        for case in (1, 2)
        for step, status in ("a0", "b9")
    ]
    rows = [row.replace(",0", ",ok").replace(",9", ",error") for row in rows]
    assert failed(read(log("case,activity,timestamp,status", *rows))) == 2


def test_an_event_type_that_starts_and_completes_is_a_lifecycle(read):
    rows = [
        f"1,{event},2024-01-01 10:0{n}"
        for n, event in enumerate(["a,START", "a,COMPLETE", "b,START", "b,ATE_ABORT"])
    ]
    assert paths(read(log("case,activity,event_type,timestamp", *rows))) == {(("a", "b"), FAILED): 1}
    rows = ["1,a,start", "1,b,click", "1,c,scroll"]
    assert paths(read(log("case,activity,type", *rows))) == {(("a", "b", "c"), OK): 1}


def test_a_basket_is_no_weight_and_a_computed_result_no_code(read):
    runs = read(
        log("case,activity,status,result,item count", "1,a,ok,512,5", "2,a,ok,14,1", "3,a,ok,failed,1")
    )
    assert (failed(runs), learn(runs).laws[0].probability) == (1, pytest.approx(1 / 3))


def test_spans_are_not_taken_for_events_in_silence(read):
    assert failed(read(log("trace,id,child_of,component,error", "t,1,,web,true", "t,2,1,db,false"))) == 1
    with pytest.raises(InputError, match="events and not spans"):
        read(log("trace_id,service,span_kind,status", "t,web,server,error", "t,db,server,ok"))
    assert said(read(log("case,activity,start,end", "1,web,0,10", "1,db,2,3")), "as spans do")


@pytest.mark.parametrize(
    "cell",
    [
        '{""http"":{""method"":""GET"",""status_code"":500}}',
        "{a=b, http.status_code=500}",
        "http.status_code=500;x=1",
    ],
)
def test_an_error_is_found_in_each_way_of_writing_attributes(read, cell):
    assert (
        failed(read(log("trace_id,span_id,parent_id,service,attributes", f't,1,,web,"{cell}"', "u,1,,web,")))
        == 1
    )


def test_a_count_too_wide_for_uniq_to_pad(read):
    assert paths(read("1000000 web db\n     10 web db !failed\n")) == {
        (("web", "db"), OK): 10**6,
        (("web", "db"), FAILED): 10,
    }
