"""What the call graph and the grid of outages hold."""

import numpy as np
import pytest

import archrel
from archrel.report.blocks import CallDrawing, Drawing, HeatMap
from archrel.report.page import page
from archrel.results import lay_out
from tests.report.test_page import NAMES, Parsed


def picture(result, kind):
    (found,) = [block for block in lay_out(result).in_full() if isinstance(block, kind)]
    return found


def test_each_call_is_marked_with_its_role_and_attempts():
    calls = [
        "auth",
        {"calls": [{"call": "stock", "attempts": 2}], "attempts": 3},
        {"call": "cache", "fallback": "db"},
        {"call": "ads", "optional": True},
        {"call": "geo", "handled": "unknown"},
        {"any": ["a", "b"]},
        {"call": "never", "count": 0},
    ]
    modules = {name: {} for name in ["auth", "stock", "cache", "db", "ads", "geo", "a", "b", "never"]}
    model = archrel.from_dict({"modules": modules | {"web": {"calls": calls}}, "start": "web"})
    drawing = picture(archrel.analyze(model), CallDrawing)
    assert {drawing.names[call.callee]: (call.role, call.attempts) for call in drawing.calls} == {
        "auth": ("required", 1),
        "stock": ("required", 6),
        "cache": ("redundant", 1),
        "db": ("fallback", 1),
        "ads": ("optional", 1),
        "geo": ("unknown", 1),
        "a": ("redundant", 1),
        "b": ("redundant", 1),
    }
    assert [drawing.names[box] for box in drawing.entries] == ["web"]


def test_the_boxes_share_out_all_failures(models):
    result = archrel.analyze(archrel.load(models / "deployment.yaml"))
    drawing = picture(result, CallDrawing)
    shares = dict(zip(drawing.names, drawing.shares, strict=True))
    assert sum(shares.values()) == pytest.approx(1)
    assert shares["gateway:buy"] == result.discrete.operations["gateway:buy"].failure_share


def test_the_grid_has_the_runs_that_each_outage_fails():
    """Closed form: without the cache, a read fails when the database does."""
    modules = {
        "read": {"calls": [{"call": "cache", "fallback": "db"}, {"call": "ads", "optional": True}]},
        "write": {"calls": ["db"]},
        "cache": {},
        "ads": {},
        "db": {"reliability": 0.9},
    }
    model = archrel.from_dict({"modules": modules, "start": {"read": 0.8, "write": 0.2}})
    grid = picture(archrel.impact(model), HeatMap)
    rows = dict(zip(grid.rows, np.nan_to_num(grid.values, nan=-1).round(12).tolist(), strict=True))
    assert grid.columns == ["read", "write"]
    assert rows == {"read": [1, -1], "write": [-1, 1], "db": [-1, 1], "cache": [0.1, -1]}


def test_values_of_a_variable_share_their_modules_box():
    document = {
        "variables": {"size": {"classes": ["small", "big"], "initial": {"small": 0.5, "big": 0.5}}},
        "modules": {"a": {"reliability": 0.5}, "b": {"when": [{"if": {"size": "big"}, "reliability": 0}]}},
        "start": "a",
        "transitions": {"a": "b", "b": "END"},
    }
    drawing = picture(archrel.analyze(archrel.from_dict(document)), Drawing)
    assert (list(drawing.names), drawing.edges, drawing.exits) == (["a", "b"], [(0, 1, 1.0)], [1])
    assert drawing.shares == pytest.approx([2 / 3, 1 / 3])  # 0.5 and 0.25 of 0.75


def test_names_stay_text_in_a_recursive_graph():
    following = [*NAMES[1:], NAMES[0]]
    modules = {
        name: {"calls": [{"call": callee, "probability": 0.5}, {"call": name, "probability": 0.1}]}
        for name, callee in zip(NAMES, following, strict=True)
    }
    parsed = Parsed(page(archrel.impact(archrel.from_dict({"modules": modules, "start": NAMES[0]}))))
    assert not {"script", "b"} & set(parsed.tags)
    assert [parsed.texts.count(name) for name in NAMES[1:]] == [3] * 5  # the grid, the graph and the table
    assert parsed.attributes.count(("class", "highlight")) == len(NAMES)
