"""The pictures of an impact analysis, which only plots and the page ask for."""

from __future__ import annotations

import numpy as np

from archrel.analysis.impact.impact import Impact
from archrel.report.blocks import Block, HeatMap
from archrel.report.views.call_pictures import call_graph_drawing

MOST_PARTS, MOST_ENTRIES = 40, 16  # the limits on the rows and the columns of the heat map
_UNCHANGED = 1e-9  # a smaller relative change is within the solver's accuracy, and counts as none


def pictures(result: Impact) -> list[Block]:
    model = result.model
    unreliability = np.zeros(len(model.modules))
    for name, part in result.parts.items():
        if part.kind == "module":
            unreliability[model.number(name)] = part.down.unreliability
    meaning = "Colour and figure: the runs that fail while the module is down. Bold frame: a single point of failure."
    return _grid(result) + call_graph_drawing(
        model, unreliability, meaning, operations=False, marked=result.single_points
    )


def _grid(result: Impact) -> list[Block]:
    """A heat map of the share of each entry point's runs that fail during each outage, if any does harm."""
    entries, parts = list(result.entries)[:MOST_ENTRIES], list(result.parts)
    if not (entries and parts):
        return []
    before = np.array([result.entries[entry].reliability for entry in entries])
    after = np.array([[part.down.entries[entry] for entry in entries] for part in result.parts.values()])
    harmed = before - after > _UNCHANGED * (1 - before) + 1e-15
    (harmful,) = np.nonzero(harmed.any(axis=1))
    if not len(harmful):
        return []
    # Outages are chosen by their worst entry point, so one that stops a rare entry point is not left out.
    shown = np.sort(harmful[np.argsort((after - before)[harmful].min(axis=1), kind="stable")[:MOST_PARTS]])
    caption = "The share of each entry point's runs that fail while the part is down. Blank: no change."
    if result.untested:
        caption += " Untested calls count as fatal."
    if len(result.entries) > len(entries):
        caption += f" The {len(entries)} busiest of {len(result.entries):,} entry points are shown."
    if len(harmful) > len(shown):
        caption += f" Of {len(harmful):,} outages that harm them, the {len(shown)} worst are shown."
    elif len(parts) > len(shown):
        caption += " Parts whose outage changes nothing are left out."
    values = np.where(harmed, 1 - after, np.nan)[shown]
    return [HeatMap("Outages against entry points", [parts[p] for p in shown], entries, values, caption)]
