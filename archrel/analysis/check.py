"""`check`: the size of a valid model and any warnings about it, without solving it."""

from __future__ import annotations

from dataclasses import dataclass

from archrel.model.architecture import Architecture
from archrel.results import Result
from archrel.solve.review import named_modules, review, untimed


@dataclass(frozen=True)
class Check(Result):
    """The result of `check`.

    `modules` does not count operations. `order` is the order of the Markov chain, and `states` is the number
    of states of the equivalent first-order chain.
    """

    view = "check"

    kind: str
    modules: int
    order: int
    states: int
    time_unit: str | None
    notices: tuple[str, ...]


def check(model: Architecture) -> Check:
    notices = review(model)
    if (missing := untimed(model)).any():
        notices.append(f"No time for {named_modules(model, missing)}: results in service need one.")
    return Check(
        "architecture", len(model.owners), model.order, model.chain.size, model.time_unit, tuple(notices)
    )
