"""The report of `archrel profile`: the use cases by frequency, then the comparisons behind them."""

from __future__ import annotations

from archrel.design.ahp import ACCEPTABLE
from archrel.design.profile import Profile
from archrel.report.blocks import Bars, Column, Headline, Table
from archrel.report.document import Document
from archrel.report.numbers import percent


def view(result: Profile) -> Document:
    names = sorted(result.use_cases, key=lambda name: -result.use_cases[name])
    shares = [result.use_cases[name] for name in names]
    ratios = {
        name: comparison.consistency_ratio
        for name, comparison in result.comparisons.items()
        if comparison.consistency_ratio is not None
    }
    headlines = [Headline("Most frequent use case", names[0], f"{percent(shares[0])} of runs")]
    if ratios:
        worst = max(ratios, key=ratios.__getitem__)
        verdict = (
            f"{worst}; above {ACCEPTABLE}"
            if ratios[worst] > ACCEPTABLE
            else f"up to {ACCEPTABLE} is acceptable"
        )
        headlines.append(Headline("Highest consistency ratio", f"{ratios[worst]:.3f}", verdict))
    rows = [
        (group, name, weight)
        for group, comparison in result.comparisons.items()
        for name, weight in comparison.weights.items()
    ]
    tables = [
        Table(
            "use_cases",
            "Use cases, most frequent first",
            [Column("use_case", "Use case", names), Column("probability", "Share of runs", shares, percent)],
        ),
        Table(
            "comparisons",
            "Weights",
            [
                Column("comparison", "Among", [row[0] for row in rows]),
                Column("name", "Name", [row[1] for row in rows]),
                Column("weight", "Weight", [row[2] for row in rows], percent),
                Column(
                    "consistency_ratio",
                    "Consistency ratio",
                    [ratios.get(row[0]) for row in rows],
                    "{:.3f}".format,
                ),
            ],
            most=60,
            terminal=len(result.comparisons) > 1,
        ),
    ]
    chart = Bars("Operational profile", "Share of runs", names[:25], shares[:25])
    return Document("Operational profile", [*headlines, *tables, chart])
