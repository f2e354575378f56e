"""The report of `archrel learn --hidden`: the fit, the expected visits, and the learned transitions."""

from __future__ import annotations

import numpy as np

from archrel.learn.hidden.estimation import HiddenLearning
from archrel.model.flow import ARROW, START
from archrel.report.blocks import Block, Column, Headline, Table
from archrel.report.document import Document, model_settings
from archrel.report.numbers import counted


def view(result: HiddenLearning) -> Document:
    model, modules = result.model, result.modules.columns
    rows = [((START,), model.start_weights()), *model.rows()]
    moves = [(f" {ARROW} ".join(key), target, share) for key, row in rows for target, share in row.items()]
    sources, targets, shares = zip(*moves, strict=True)
    blocks: list[Block] = [
        Headline("Runs", f"{result.runs:,}", f"{result.failed_runs:,} failed"),
        Headline(
            "Model",
            f"{counted(len(model.modules), 'module')}, order {result.order}",
            counted(result.contexts, "context"),
        ),
        Headline("Log-likelihood", f"{result.log_likelihood:,.1f}"),
        Table(
            "modules",
            "Modules, most failures first",
            [
                Column("module", "Module", model.modules),
                Column("visits", "Expected visits", modules["visits"], "{:,.1f}".format),
                Column("failures", "Expected failures", modules["failures"], "{:,.1f}".format),
            ],
            np.lexsort((-modules["visits"], -modules["failures"])),
        ),
        Table(
            "transitions",
            "Transitions",
            [
                Column("from", "From", sources),
                Column("to", "To", targets),
                Column("probability", "Probability", np.array(shares)),
            ],
        ),
    ]
    return Document("Learned model", blocks, model_settings(model))
