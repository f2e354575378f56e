"""Span trees to runs. Expected values come from a plain recursive walk, or from small trees worked out in full."""

import ast
import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from archrel import learn, read_runs
from tests.random_traces import Span, flatten, otlp, paths, random_roots, walked, zipkin


@pytest.fixture
def read(write):
    return lambda spans, **options: read_runs(write(otlp(spans), "spans.json"), **options)


def span(service, start, end, id, parent=0, **fields):
    return Span(service, start, end, id=id, parent=parent, trace=7, **fields)


def only_run(runs):
    ((names, outcome),) = paths(runs)
    return " ".join(names), outcome


def noticed(runs, opening):
    """The count in the notice that opens so."""
    (notice,) = [text for text in runs.notices if text.startswith(opening)]
    return int(notice.split(": ")[1].split(";")[0].split()[0].replace(",", ""))


@pytest.mark.parametrize("any_error", [False, True])
@pytest.mark.parametrize("errors", [0, 0.2, 0.7])
def test_runs_blame_and_times_match_a_recursive_walk(read, errors, any_error):
    roots = random_roots(300, seed=3, errors=errors)
    expected = [walked(root, any_error) for root in roots]
    runs = read(flatten(roots), any_error=any_error, outcome="root")
    assert paths(runs) == Counter((names, outcome) for names, outcome, _, _ in expected)
    assert runs.handled_errors == Counter(name for *_, handled in expected for name in handled)
    for code, module in enumerate(runs.modules):
        total = sum(
            t for names, _, times, _ in expected for n, t in zip(names, times, strict=True) if n == module
        )
        assert runs.time[runs.codes == code].sum() == 1000 * total


def test_a_handled_error_is_no_failure_unless_asked(read):
    spans = [span("web", 0, 9, 1), span("db", 1, 2, 2, 1, error=True), span("db", 3, 4, 3, 1)]
    assert only_run(read(spans)) == ("web db web db web", 0)
    assert read(spans).handled_errors == {"db": 1}
    assert only_run(read(spans, any_error=True)) == ("web db", 1)


def test_a_failed_client_of_a_sound_server_blames_the_interface(read):
    spans = [
        span("web", 0, 9, 1, error=True),
        span("web", 1, 8, 2, 1, error=True, kind="client"),
        span("db", 2, 7, 3, 2),
    ]
    sound = [replace(entry, error=False, trace=trace) for trace in (1, 2, 3) for entry in spans]
    model = learn(read(spans + sound))
    ((pair, law),) = model.interfaces.items()
    assert (model.label(pair), law.failures, law.visits) == ("web -> db", 1, 4)
    assert (model.laws[model.number("db")].visits, model.laws[model.number("web")].failures) == (3, 0)


def test_a_very_deep_and_a_very_wide_trace(write):
    size = 5000
    deep = [span("ab"[level % 2], level, 2 * size - level, level + 1, level) for level in range(size)]
    wide = [replace(span("c", index, index + 1, index + 1, min(index, 1)), trace=8) for index in range(size)]
    wide[0].service = "a"
    runs = read_runs(write(zipkin(deep + wide), "spans.json"))
    assert runs.lengths.tolist() == [2 * size - 1] * 2


def test_small_ids_that_every_trace_uses_again(read):
    spans = [span("abc"[level], level + 1, 9 - level, level + 1, level) for level in range(3)]
    runs = read([replace(entry, trace=trace) for trace in range(1, 9) for entry in spans])
    assert (paths(runs), runs.notices) == ({(tuple("abcba"), 0): 8}, ())


def test_orphans_go_under_the_root(read):
    runs = read([span("web", 0, 9, 1), span("db", 4, 5, 2, 99), span("auth", 1, 2, 3, 1)])
    assert (only_run(runs), noticed(runs, "Orphan")) == (("web auth web db web", 0), 1)


def test_without_a_root_the_topmost_spans_follow_each_other(read):
    runs = read([span("db", 4, 5, 2, 99, error=True), span("auth", 1, 2, 3, 99)])
    assert (only_run(runs), noticed(runs, "Traces with no root")) == (("auth db", 1), 1)


def test_several_roots_make_one_run(read):
    runs = read([span("b", 4, 5, 2), span("a", 1, 2, 3)])
    assert (only_run(runs), noticed(runs, "Traces with several root")) == (("a b", 0), 1)


@pytest.mark.parametrize("rooted", [False, True])
def test_a_cycle_of_parents_loses_no_span(read, rooted):
    runs = read([span("a", 1, 8, 2, 3), span("b", 2, 7, 3, 2)] + [span("web", 0, 9, 1)] * rooted)
    assert only_run(runs)[0] == ("web a b a web" if rooted else "a b a")
    assert noticed(runs, "Spans that are their own") == 1


def test_children_of_a_reused_id_go_to_the_span_they_began_in(read):
    first, second = span("a", 10, 20, 5, 1), span("b", 30, 40, 5, 1)
    runs = read([span("y", 32, 33, 7, 5), second, first, span("web", 0, 50, 1), span("x", 12, 13, 6, 5)])
    assert (only_run(runs)[0], noticed(runs, "Different spans")) == ("web a x a web b y b web", 1)


@pytest.mark.parametrize("kind", ["CLIENT", None])
def test_zipkin_client_and_server_share_an_id_and_a_span_comes_in_parts(write, kind):
    def entry(service, id, parent, start, **fields):
        times = {"timestamp": start, "duration": 100 - 2 * start} if start else {}
        return (
            {"traceId": "f", "id": id, "parentId": parent, "localEndpoint": {"serviceName": service}}
            | times
            | fields
        )

    spans = [
        entry("db", "3", "2", 4, kind="SERVER"),
        entry("api", "2", "1", 3, shared=True),
        entry("web", "2", "1", 2, kind=kind),
        entry("web", "1", None, 1),
        entry("db", "3", None, None, kind="SERVER", tags={"error": ""}),
    ]
    runs = read_runs(write(json.dumps([spans]), "zipkin.json"))
    assert (only_run(runs), runs.handled_errors) == (("web api db api web", 0), {"db": 1})
    assert (noticed(runs, "Client and server"), noticed(runs, "Spans or events that were given")) == (1, 1)


@pytest.mark.parametrize(("late", "module"), [({"localEndpoint": {"serviceName": "db"}}, "db"), ({}, "web")])
def test_zipkin_tags_that_come_late_join_their_span(write, late, module):
    def entry(service, id, parent, start, kind):
        ids = {"traceId": "f", "id": id, "parentId": parent, "localEndpoint": {"serviceName": service}}
        return ids | {"kind": kind, "timestamp": start, "duration": 100 - 2 * start}

    spans = [entry("web", "1", None, 1, "SERVER"), entry("web", "2", "1", 2, "CLIENT")]
    spans += [entry("db", "2", "1", 3, "SERVER"), {"traceId": "f", "id": "2", "tags": {"error": ""}} | late]
    runs = read_runs(write(json.dumps(spans), "zipkin.json"))
    assert (only_run(runs), runs.handled_errors) == (("web db web", 0), {module: 1})
    assert list(runs.modules) == ["db", "web"]


def test_own_time_with_parallel_and_outlasting_children(read):
    children = [span("a", 10, 60, 2, 1), span("b", 20, 30, 3, 1), span("c", 70, 150, 4, 1)]
    runs = read([span("web", 0, 100, 1), *children])
    assert (runs.time / 1000).tolist() == [10, 50, 0, 10, 10, 80, 0]
    assert (noticed(runs, "Child spans that run in"), noticed(runs, "Child spans outside")) == (1, 1)


def test_spans_without_timestamps_keep_their_written_order(write):
    runs = read_runs(write("trace,span,parent,service\n1,0,,web\n1,2,0,db\n1,1,0,auth\n", "spans.csv"))
    assert only_run(runs)[0] == "web db web auth web"
    assert noticed(runs, "Spans or events with no timestamps") == 3
    assert np.isnan(learn(runs).time).all()


def test_traces_split_over_files_and_repeated_count_once(write, tmp_path):
    spans = flatten(random_roots(40, seed=5))
    half = len(spans) // 2
    write(otlp(spans[:half]), "in/one.json")
    write(zipkin(spans[half - 10 :]), "in/deeper/two.json")
    runs, whole = read_runs(tmp_path / "in"), read_runs(write(otlp(spans), "whole.json"))
    assert learn(runs) == learn(whole)
    assert noticed(runs, "Spans or events that were given") == 10
    assert noticed(runs, "Traces found in more") == len(
        {s.trace for s in spans[:half]} & {s.trace for s in spans[half - 10 :]}
    )


def test_names_pods_reserved_words_and_operations(read):
    spans = [
        span("cart-6f6cfc45b-h5m2n", 0, 9, 1),
        span("cart-6f6cfc45b-x7k9p", 1, 2, 2, 1),
        span("END", 3, 4, 3, 1),
    ]
    runs = read([*spans, span("a->b", 5, 6, 4, 1)])
    assert (noticed(runs, "Modules named like pods"), noticed(runs, "Names that a model")) == (2, 2)
    assert {"END (module)", "a→b"} < set(learn(runs).modules)
    (offer,) = [notice.split("rename=")[1].rstrip(".") for notice in runs.notices if "rename=" in notice]
    renamed = read(spans, rename=ast.literal_eval(offer) | {"ca": "x"})
    assert only_run(renamed)[0] == "cart END (module) cart"
    assert any("'ca' matches no" in notice for notice in renamed.notices)
    assert read([span("db", 0, 1, 1)], by="operation").modules == ("db:in db",)
