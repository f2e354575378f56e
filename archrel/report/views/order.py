"""`archrel order`: the best order, then every order's scores with the variable-order model last."""

from __future__ import annotations

from archrel.report.blocks import Block, Chart, Column, Headline, Series, Table, Text
from archrel.report.document import Document
from archrel.report.numbers import counted
from archrel.usage.order import CRITERIA, OrderSelection


def view(result: OrderSelection) -> Document:
    criterion, variable, orders = result.criterion, result.variable, result.orders
    name, best = criterion.upper(), orders[result.best - 1]
    rows, numbers = [*orders, variable], [score.order for score in orders]
    columns = [
        Column("order", "Order", [*map(str, numbers), "variable"]),
        Column("log_likelihood", "Log-likelihood", [score.log_likelihood for score in rows], _score),
        Column("parameters", "Parameters", [score.parameters for score in rows]),
        *(Column(key, key.upper(), [score.by(key) for score in rows], _score) for key in sorted(CRITERIA)),
    ]
    curves = [Series(key.upper(), numbers, [score.by(key) for score in orders]) for key in sorted(CRITERIA)]
    marks = [
        Series(f"Best by {name}", [best.order], [best.by(criterion)], "points"),
        Series(f"Variable order, {name}", [1, numbers[-1]], [variable.by(criterion)] * 2, "dashed"),
    ]
    blocks: list[Block] = [
        Headline("Best fixed order", str(best.order), f"{name} {_score(best.by(criterion))}"),
        Headline(
            "Variable order",
            f"up to {variable.order}",
            f"{name} {_score(variable.by(criterion))}; {counted(variable.contexts, 'context')}",
        ),
        Text(
            f"{counted(result.runs, 'run')}, {counted(result.transitions, 'transition')}. The lowest score wins."
        ),
        Table("orders", "Scores by order", columns, most=len(rows)),
        Chart("Criteria by order", "Order", "Score", curves + marks),
    ]
    return Document("Order of the control flow", blocks, {"Criterion": name})


def _score(value: float) -> str:
    return f"{value + 0.0:,.1f}"
