"""Checks a system without solving it: the size of its state space, and notices of likely mistakes."""

from __future__ import annotations

from dataclasses import dataclass

from archrel.availability.states import StateSpace, generate
from archrel.availability.system import System
from archrel.results import Result


@dataclass(frozen=True)
class SystemCheck(Result):
    """What `archrel check` reports for an availability file: its sizes and its notices."""

    view = "system_check"

    kind: str
    variables: int
    events: int
    states: int
    up_states: int
    time_unit: str | None
    notices: tuple[str, ...]


def check_system(system: System) -> SystemCheck:
    """Check a system. This generates its states, since a rule can be wrong in only some of them."""
    space = generate(system)
    counts = len(system.state), len(system.events), space.size, int(space.up.sum())
    return SystemCheck("availability", *counts, system.time_unit, tuple(review_system(system, space)))


def review_system(system: System, space: StateSpace) -> list[str]:
    """The notices that every result for a system has: from its file, its states and its 'up' condition."""
    notices = [*system.notices, *space.notices]
    if space.up.all():
        notices.append("'up' holds in every reachable state, so the system never fails.")
    elif not space.up.any():
        notices.append("'up' holds in no reachable state, so the system never works.")
    elif not space.up[0]:
        notices.append("The system starts in a down state, so its MTTF and R(t) are 0.")
    return notices
