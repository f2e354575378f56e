"""The report of `archrel advise`: which model to use and why, all four models, and what to collect next."""

from __future__ import annotations

import math
from functools import partial

from archrel.analysis.advise import Advice
from archrel.report.blocks import Block, Column, Headline, Later, Table, Text
from archrel.report.document import Document, model_settings
from archrel.report.numbers import duration, nines, number, pair_nines
from archrel.report.views.growth import charts
from archrel.report.views.growth_text import range_text


def view(result: Advice) -> Document:
    span = duration(result.time, result.time_unit)
    if result.one_run:
        span = "one run" + (f" ({span})" if math.isfinite(result.time) else "")
    blocks: list[Block] = [Headline("Recommended model", result.recommended)]
    if prediction := result.result:
        detail = f"unreliability {number(prediction.unreliability)}"
        blocks.append(
            Headline(
                f"Reliability over {span}", nines(prediction.reliability, prediction.unreliability), detail
            )
        )
        if if_handled := result.if_handled:
            blocks.append(Headline("If handled", nines(if_handled.reliability, if_handled.unreliability)))
    else:
        blocks.append(Headline(f"Reliability over {span}", "unknown", "the model lacks evidence; see below"))
    if result.s_interval:
        detail = f"95% interval {range_text(result.s_interval)}; {result.complexity}"
        blocks.append(Headline("Complexity index", number(result.s), detail))
    predictions = list(result.models.values())
    pairs = [each and (each.reliability, each.unreliability) for each in predictions]
    columns = [
        Column("model", "Model", list(result.models)),
        Column(
            "reliability",
            "Reliability",
            [each and each.reliability for each in predictions],
            pair_nines,
            pairs,
        ),
        Column("unreliability", "Unreliability", [each and each.unreliability for each in predictions]),
    ]
    blocks += [Text(result.reason), Table("models", f"Each model over {span}", columns)]
    if result.next_evidence:
        blocks.append(Text("Evidence to collect next:"))
        blocks += [Text(f"{step}. {line}") for step, line in enumerate(result.next_evidence, 1)]
    blocks.append(Later(partial(charts, result.growth)))
    return Document(result.model.name or "Advice", blocks, model_settings(result.model))
