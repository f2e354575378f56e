"""The report of `archrel validate` on a model of calls: failed runs, then calls that contradict it."""

from __future__ import annotations

from archrel.analysis.validate.calls import CallValidation
from archrel.report.blocks import Block, Column, Headline, Table, Text
from archrel.report.document import Document
from archrel.report.numbers import counted


def view(result: CallValidation) -> Document:
    unreliability, entries, surprises = result.unreliability, result.entries.values(), result.surprises
    handling_matters = any(
        e.unreliability.predicted_if_handled < e.unreliability.predicted - 1e-12 for e in entries
    )
    at_best = (
        f", or {_share(unreliability.predicted_if_handled)} if the untested calls are handled"
        if handling_matters
        else ""
    )
    learned = (
        f", against a model learned from {result.training_runs:,} others" if result.training_runs else ""
    )
    blocks: list[Block] = [
        Headline(
            "Failed runs",
            f"{_share(unreliability.observed)} observed, {_share(unreliability.predicted)} predicted{at_best}",
            "within noise" if result.agrees else "more than noise can explain",
        ),
        Text(f"{counted(result.runs, 'run')}, of which {result.failed_runs:,} failed{learned}."),
        Table(
            "faults",
            "Failure probabilities that differ from the model's, as measured in the traces",
            [
                Column("part", "Part", list(result.faults)),
                Column("probability", "Failed on", list(result.faults.values()), _share),
            ],
        ),
        Table(
            "entries",
            "Failed runs by entry point",
            [
                Column("entry", "Entry point", list(result.entries)),
                Column("runs", "Runs", [entry.runs for entry in entries]),
                *(
                    Column(key, heading, [getattr(entry.unreliability, key) for entry in entries], _share)
                    for key, heading in _FIGURES.items()
                    if handling_matters or key != "predicted_if_handled"
                ),
                Column("agrees", "Agrees", ["yes" if entry.agrees else "no" for entry in entries]),
            ],
        ),
        Table(
            "surprises",
            "Calls that behaved otherwise than the model says",
            [
                Column("caller", "Caller", [surprise.caller or "any" for surprise in surprises]),
                Column("callee", "Callee", [surprise.callee for surprise in surprises]),
                Column("model", "In the model", [surprise.model for surprise in surprises]),
                Column("observed", "In the traces", [surprise.observed for surprise in surprises]),
            ],
        ),
    ]
    if not surprises:
        blocks.append(Text("Every call behaved as the model says."))
    return Document("Validation", blocks)


_FIGURES = {
    "observed": "Observed",
    "standard_error": "Noise",
    "predicted": "Predicted",
    "predicted_if_handled": "If handled",
}


def _share(share: float) -> str:
    return f"{100 * share:.3g}%" if 0 < share < 0.01 else f"{share:.1%}"
