"""The drawings and charts of an analysis. They are built only for plots and the HTML page, not for text."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array

from archrel.analysis.analyze.analyze import Analysis
from archrel.analysis.analyze.discrete import Discrete
from archrel.arrays import Floats, sums
from archrel.model.architecture import Architecture
from archrel.model.shared_arguments import CURVE_POINTS
from archrel.report.blocks import Block, Chart, Drawing, Series
from archrel.report.numbers import time_axis, with_unit
from archrel.report.views.call_pictures import call_graph_drawing
from archrel.solve.long_run import long_run_intensity
from archrel.solve.service.continuous import analyze_continuous
from archrel.solve.usage import usage

MOST_MODULES = 120  # the limit on the boxes in the drawing of the control flow
MOST_EDGES = 300  # the limit on the edges between them
_OCCUPANCY_CURVES = 8  # the limit on the modules in the chart of occupancy


def drawing(result: Analysis) -> list[Block]:
    """Draw the control flow, unless a run is a single call, and the call graph if the model has calls."""
    model, chain, size = result.model, result.model.chain, len(result.model.modules)
    if result.discrete:
        shares, visits = _failure_shares(model, result.discrete), usage(model).state_visits
        meaning = "Colour and figure: share of failures."
        caption = "Line weight: hand-overs in a run. A run starts at a dot and can end at a bold frame."
    elif result.continuous:
        long_run = long_run_intensity(model, float(result.continuous.times.max()))
        shares = long_run.modules / (long_run.intensity or np.nan)
        # The visits to a module are divided evenly among its states.
        visits = (long_run.visits / np.maximum(np.bincount(chain.module, minlength=size), 1))[chain.module]
        meaning, caption = "Colour and figure: share of the long-run intensity.", "Line weight: traffic."
    else:
        shares, visits, meaning = np.full(size, np.nan), np.ones(chain.size), ""
        caption = "Line weight: probability."
    calls = call_graph_drawing(model, shares, meaning)
    if calls and not chain.moves.nnz:
        return calls
    return [_control_flow(model, shares, visits, f"{meaning} {caption}".strip()), *calls]


def _failure_shares(model: Architecture, run: Discrete) -> Floats:
    """The share of the failures for each of `model.modules`. A module's share excludes its operations'."""
    shares = np.zeros(len(model.modules))
    shares[model.operations] = run.operations.columns["failure_share"]
    whole = run.modules.columns["failure_share"]
    rest = whole - model.by_owner(shares)
    shares[: len(whole)] = np.where(rest < 1e-12 * whole, 0.0, rest)
    return shares


def _control_flow(model: Architecture, shares: Floats, visits: Floats, caption: str) -> Drawing:
    """Draw a box for each module or operation, with edges weighted by the hand-overs between them.

    Variants, `when` entries and the states for different values of variables share the box of their module or
    operation. `shares` has an entry for each of `model.modules`, and `visits` for each state of the chain.
    """
    chain, size = model.chain, len(model.modules)
    box, shown = np.arange(size), np.full(size, not model.has_calls)
    for nested in model.hierarchy.parents:
        box[nested] = model.hierarchy.base(nested)
        shown[[nested, model.owner[nested]]] = False
    box_of, shares = box[chain.module], sums(box, shares, size)
    shown[box_of] = True
    ranking = np.lexsort((-np.bincount(box_of, visits, size), -np.nan_to_num(shares)))
    kept = np.sort(ranking[shown[ranking]][:MOST_MODULES])
    ends = box_of[chain.origin], box_of[chain.moves.indices]
    traffic = coo_array((visits[chain.origin] * chain.moves.data, ends), shape=(size, size)).tocsr()
    edges = traffic[kept][:, kept].tocoo()
    edges.eliminate_zeros()
    busiest = np.argsort(-edges.data, kind="stable")[:MOST_EDGES]
    if shown.sum() > len(kept):
        caption += f" The {len(kept)} weakest of {shown.sum():,} modules are shown."
    if edges.nnz > len(busiest):
        caption += f" The {len(busiest)} busiest of {edges.nnz:,} edges are shown."
    return Drawing(
        "Control flow" if model.has_calls else "Architecture",
        model.named(kept.tolist()),
        shares[kept].tolist(),
        [(int(edges.row[e]), int(edges.col[e]), float(edges.data[e])) for e in busiest],
        np.flatnonzero(np.isin(kept, box_of[chain.start > 0])).tolist(),
        np.flatnonzero(np.isin(kept, box_of[chain.end > 0])).tolist(),
        caption,
    )


def service_charts(result: Analysis) -> list[Block]:
    """Chart R(t), the intensity and the occupancy up to the latest time that was asked for.

    The model is solved again on a fine grid, since the analysis may have only a few times.
    """
    if result.continuous is None:
        return []
    model, unit, end = result.model, result.time_unit, result.continuous.times.max()
    if end == 0:
        return []
    # Occupancy settles within a few visits, which an even grid over hours would miss.
    shortest = model.chain.time[model.chain.time > 0].min(initial=end)
    early = np.geomspace(min(shortest, end / 10) / 10, end, 60)
    times = np.union1d(np.linspace(0, end, CURVE_POINTS), early)
    curve, _ = analyze_continuous(model, model.chain, times)
    (axis, factor), occupancy = time_axis(end, unit), curve.occupancy
    busiest = np.argsort(-occupancy.array.mean(axis=1), kind="stable")[:_OCCUPANCY_CURVES]
    # If visits are very short beside the time axis, the intensity's spike during the first few would flatten
    # the rest of its chart. Those times are then left out.
    transient_end = min(0.999 * end / (CURVE_POINTS - 1), 100 * model.chain.time.max())
    settled = (times >= transient_end) | (end < 1e3 * shortest)
    times = times * factor
    return [
        Chart(
            "Reliability in service", axis, "R(t)", [Series("R(t)", times, curve.unreliability)], "complement"
        ),
        Chart(
            "Failure intensity",
            axis,
            with_unit("\N{GREEK SMALL LETTER LAMDA}(t)", unit, per=True),
            [Series("Intensity", times[settled], curve.intensity[settled])],
            "from_zero",
        ),
        Chart(
            "Occupancy"
            if len(occupancy) == len(busiest)
            else f"Occupancy of the {len(busiest)} busiest modules",
            axis,
            "Probability",
            [Series(occupancy.names[m], times, occupancy.array[m]) for m in busiest],
            log_x=True,
        ),
    ]
