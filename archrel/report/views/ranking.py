"""The report of `archrel rank`: what to fix first, then the importance of parts and transitions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from archrel.analysis.rank import Importance, Ranking
from archrel.arrays import Floats
from archrel.report.blocks import Bars, Block, Column, Headline, Later, Table, Text
from archrel.report.document import Document, model_settings
from archrel.report.numbers import nines, number, percent, with_unit
from archrel.results import Records

_BARS = 15  # the limit on the bars in a chart


def view(result: Ranking) -> Document:
    by_run = result.reliability is not None
    key = "gain_if_perfect" if by_run else "failure_share"
    importance = np.nan_to_num(np.append(result.modules.columns[key], result.interfaces.columns[key]))
    top = [part for part in np.argsort(-importance, kind="stable")[:_BARS].tolist() if importance[part] > 0]
    blocks: list[Block] = []
    if top:
        first = number(importance[top[0]]) if by_run else percent(importance[top[0]])
        detail = (
            f"reliability would rise by {first} if it never failed" if by_run else f"{first} of the failures"
        )
        blocks.append(Headline("Fix first", _name(result, top[0]), detail))
    if result.reliability is None:
        blocks.append(
            Headline(with_unit("Long-run intensity", result.time_unit, per=True), number(result.intensity))
        )
    else:
        detail = f"{result.method}; unreliability {number(result.unreliability)}"
        blocks.append(
            Headline("Reliability of one run", nines(result.reliability, result.unreliability), detail)
        )
    if result.gains_if_handled and result.reliability_if_handled is not None:
        unreliability = result.unreliability_if_handled
        blocks.append(
            Headline(
                "If handled",
                nines(result.reliability_if_handled, unreliability),
                f"unreliability {number(unreliability)}",
            )
        )
    if not top:
        blocks.append(Text("No one module or interface would raise it by never failing."))
    transitions = result.transitions
    blocks += [
        _table("module", result.modules, key, by_run, 25, result.gains_if_handled),
        _table("operation", result.operations, key, by_run, 10),
        _table("interface", result.interfaces, key, by_run, 10),
        *_redundancy(result),
        Table(
            "transitions",
            "Transitions, most sensitive first",
            [
                Column("transition", "Transition", transitions.names),
                Column("probability", "Probability", transitions.columns["probability"]),
                Column("sensitivity", "dR/dp", transitions.columns["sensitivity"]),
            ],
            most=10,
        ),
        Later(partial(_bars, result, top, importance)),
    ]
    return Document(result.model.name or "What limits reliability", blocks, model_settings(result.model))


def _name(result: Ranking, part: int) -> str:
    """The name of a part, where the modules are numbered first and the interfaces after them."""
    count = len(result.modules)
    return result.modules.names[part] if part < count else result.interfaces.names[part - count]


def _table(
    kind: str,
    parts: Records[Importance],
    key: str,
    by_run: bool,
    most: int,
    if_handled: Mapping[str, float | None] | None = None,
) -> Table:
    figures = parts.columns
    columns = [
        Column(kind, kind.title(), parts.names),
        Column("gain_if_perfect", "Gain if perfect", figures["gain_if_perfect"]),
        Column("failure_share", "Share of failures", figures["failure_share"], percent),
        Column("birnbaum", "Birnbaum", figures["birnbaum"]),
    ]
    if if_handled:
        columns.insert(2, Column("gain_if_handled", "Gain if perfect and handled", list(if_handled.values())))
    plural = "Operations and cases" if kind == "operation" else f"{kind.title()}s"
    title = f"{plural}, {'largest gain' if by_run else 'weakest'} first"
    return Table(
        f"{kind}s", title, columns if by_run else columns[::2], np.argsort(-figures[key], kind="stable"), most
    )


def _redundancy(result: Ranking) -> list[Table]:
    """The tables of what one more attempt, and one more replica, would gain."""
    attempts, replicas = result.attempts.columns, result.replicas.columns
    retrying = [
        Column("call", "Call", result.attempts.names),
        Column("attempts", "Attempts now", attempts["attempts"]),
        Column("gain", "Gain", attempts["gain"]),
    ]
    replicating = [
        Column("module", "Module", result.replicas.names),
        Column("replicas", "Replicas now", replicas["replicas"]),
        Column("gain", "Gain", replicas["gain"]),
        *([Column("on", "Best on", replicas["on"])] if any(replicas["on"]) else []),
        Column("gain_if_always_up", "Gain if always up", replicas["gain_if_always_up"]),
    ]
    return [
        Table("attempts", "One more attempt, where the call is safe to repeat", retrying, most=10),
        Table("replicas", "One more replica", replicating, most=10),
    ]


def _bars(result: Ranking, top: list[int], importance: Floats) -> list[Block]:
    axis = "Share of failures" if result.reliability is None else "Gain in reliability if perfect"
    return (
        [Bars("What limits reliability", axis, [_name(result, part) for part in top], importance[top])]
        if top
        else []
    )
