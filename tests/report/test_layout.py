"""Drawings fit a page, their boxes stand apart, and edges join their ends and avoid other boxes."""

import itertools
import random

import numpy as np
import pytest
from matplotlib.bezier import BezierSegment

from archrel.report.labels import shorten
from archrel.report.layout import BOX_HEIGHT, Edge, arrange


def assert_readable(layout, edges):
    centres = np.array(list(layout.centres.values()))
    halves = np.array([(width / 2, BOX_HEIGHT / 2) for width in layout.widths])
    assert len(centres) == len(layout.labels)
    for (a, (ax, ay)), (b, (bx, by)) in itertools.combinations(layout.centres.items(), 2):
        assert abs(ay - by) > BOX_HEIGHT or abs(ax - bx) > (layout.widths[a] + layout.widths[b]) / 2
    for edge in edges:
        route = layout.routes[edge]
        assert all(before[-1] == after[0] for before, after in itertools.pairwise(route))
        points = np.concatenate([BezierSegment(curve)(np.linspace(0, 1, 20)) for curve in route])
        assert ((points > 0) & (points < (layout.width, layout.height))).all()
        outside = (np.abs(points[:, None] - centres) - halves).max(axis=2)  # by point and box
        assert outside.min() > -1e-6
        assert [outside[0, edge.source], outside[-1, edge.target]] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("size", [1, 10, 100])
def test_a_tree_of_long_names_fits_the_page(size):
    rng = random.Random(size)
    edges = [Edge(rng.randrange(box), box) for box in range(1, size)]
    labels = [shorten("m" * rng.randint(1, 40), 24) for _ in range(size)]
    layout = arrange(labels, edges, [0], downwards=False)
    assert layout.width < 1000
    assert_readable(layout, edges)


@pytest.mark.parametrize("size", [1, 10, 100])
def test_calls_run_downwards_and_around_the_boxes(size):
    rng = random.Random(size)
    pairs = {(rng.randrange(box), box) for box in range(1, size) for _ in range(2)}
    calls = [Edge(a, b, rng.choice(["required", "optional"])) for a, b in sorted(pairs)]
    layout = arrange(["m" * rng.randint(1, 12) for _ in range(size)], calls, [0], downwards=True)
    assert layout.width < 1400
    assert all(layout.centres[call.source][1] < layout.centres[call.target][1] for call in calls)
    assert_readable(layout, calls)


@pytest.mark.parametrize("downwards", [False, True])
@pytest.mark.parametrize("size", [1, 2, 5, 12, 50])
def test_cycles_loops_and_boxes_that_no_entry_reaches(size, downwards):
    rng = random.Random(size)
    edges = sorted({Edge(rng.randrange(size), rng.randrange(size), 0) for _ in range(2 * size)})
    assert_readable(arrange(["m"] * size, edges, [0], downwards=downwards), edges)


def test_a_long_chain_is_wrapped_to_the_shape_of_a_page():
    edges = [Edge(box, box + 1) for box in range(119)]
    layout = arrange(["module"] * 120, edges, [0], downwards=False)
    assert layout.height < 2000
    assert all(len(route) == 1 for route in layout.routes.values())
    assert_readable(layout, edges)
