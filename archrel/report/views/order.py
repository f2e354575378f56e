"""The report of `archrel order`: the best Markov order, then the scores of each order."""

from __future__ import annotations

from archrel.learn.chain.order import CRITERIA, OrderSelection, Score
from archrel.report.blocks import Block, Chart, Column, Headline, Series, Table, Text
from archrel.report.document import Document
from archrel.report.numbers import counted

_ALWAYS_SHOWN = 6  # the table keeps this many orders even if their rows are the same
_CLOSE_UP = 5  # the second chart shows this many orders beyond the best


def view(result: OrderSelection) -> Document:
    criterion, variable, orders = result.criterion, result.variable, list(result.orders)
    name, best = criterion.upper(), orders[result.best - 1]
    # Once a longer history tells no more runs apart, every row is the same.
    while len(orders) > max(result.best + 1, _ALWAYS_SHOWN) and _figures(orders[-1]) == _figures(orders[-2]):
        orders.pop()
    rows, numbers = [*orders, variable], [score.order for score in orders]
    columns = [
        Column("order", "Order", [*map(str, numbers), "variable"]),
        Column("log_likelihood", "Log-likelihood", [score.log_likelihood for score in rows], _score),
        Column("parameters", "Parameters", [score.parameters for score in rows]),
        *(Column(key, key.upper(), [score.by(key) for score in rows], _score) for key in sorted(CRITERIA)),
    ]

    def chart(title: str, span: slice) -> Chart:
        shown = numbers[span]
        series = [
            *(
                Series(key.upper(), shown, [score.by(key) for score in orders[span]])
                for key in sorted(CRITERIA)
            ),
            Series(f"Variable order, {name}", [shown[0], shown[-1]], [variable.by(criterion)] * 2, "dashed"),
            Series(f"Best by {name}", [best.order], [best.by(criterion)], "points"),
        ]
        return Chart(title, "Order", "Score", series)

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
        chart("Criteria by order", slice(None)),
    ]
    if 1 < best.order < len(orders):  # the fall to the best order dwarfs the rise after it
        blocks.append(chart("From the best order on", slice(best.order - 1, best.order + _CLOSE_UP)))
    blocks.append(Table("orders", "Scores by order", columns, most=len(rows)))
    if len(orders) < len(result.orders):
        blocks.append(
            Text(f"Higher orders, up to {len(result.orders)}, score the same as order {len(orders)}.")
        )
    method = "Runs are independent, and every order is scored on the same transitions."
    return Document("Order of the control flow", blocks, {"Method": method, "Criterion": name})


def _figures(score: Score) -> tuple[int, str]:
    """What must be equal for two orders to count as the same row."""
    return score.parameters, _score(score.log_likelihood)


def _score(value: float) -> str:
    return f"{value + 0.0:,.1f}"
