"""The sojourn time of a module: the total time that it executes in a run that reaches it, when nothing fails."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, with_data
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.reach import chance_of_no_call
from archrel.solve.usage import Usage, usage


@dataclass(frozen=True)
class Sojourn:
    """The total time of some `modules` that share a law, over the runs that reach any of them."""

    modules: list[int]
    reach: float  # the chance that a run reaches any of them
    mean: float
    variance: float = 0.0
    least: float = 0.0  # a lower bound on the time: that of the shortest visit
    is_called: bool = False  # whether a call reaches any of them; `variance` and `least` are then left 0


def sojourns(model: Architecture, modules: Iterable[int]) -> list[Sojourn]:
    """A `Sojourn` for each law among these modules.

    The operations that take their law from one module age together, so they share a `Sojourn`.
    The result is cached, since the mean rates and their error bound both need it and it takes several solves.
    """
    return model.derived(_sojourns, tuple(modules))


def _sojourns(model: Architecture, modules: tuple[int, ...]) -> list[Sojourn]:
    sharing: dict[int, list[int]] = {}
    for module in modules:
        sharing.setdefault(model.hierarchy.source(module, "law"), []).append(module)
    use, called = usage(model), call_graph(model).called
    return [
        (_in_calls if called[group].any() else _in_chain)(model, use, group) for group in sharing.values()
    ]


def _in_chain(model: Architecture, use: Usage, modules: list[int]) -> Sojourn:
    """The sojourn of modules that are never called, from the moments of a reward in an absorbing chain."""
    chain = model.chain
    inside = np.isin(chain.module, modules)
    time = np.where(inside, chain.time, 0.0)
    time_ahead = use.solver.values(time)
    total, second_moment = (
        float(use.state_visits @ time),
        float(use.state_visits @ (time * (2 * time_ahead - time))),
    )
    if not total > 0:
        return Sojourn(modules, 0.0, 0.0)
    reach = (
        total / float(time_ahead[inside][0])
        if inside.sum() == 1
        else _reach(model, (~inside).astype(float), inside.astype(float))
    )
    mean = total / reach
    return Sojourn(modules, reach, mean, max(second_moment / reach - mean**2, 0.0), float(time[inside].min()))


def _in_calls(model: Architecture, use: Usage, modules: list[int]) -> Sojourn:
    """The sojourn of modules of which some are called.

    A module that is only a fallback is never called when nothing fails, so it gets the time of one call.
    """
    if not (total := float(use.time[modules].sum())) > 0:
        return Sojourn(modules, 0.0, float(np.nan_to_num(model.time[modules]).max()), is_called=True)
    missed, reached = chance_of_no_call(call_graph(model), modules)
    reach = _reach(model, missed[model.chain.module], reached[model.chain.module])
    return Sojourn(modules, reach, total / reach, is_called=True)


def _reach(model: Architecture, missed: Floats, reached: Floats) -> float:
    """The chance that a run reaches some modules.

    For each state, `reached` is the chance that a visit to it calls one of them or is one, and `missed` is
    the complement.
    """
    chain = model.chain
    moves = with_data(chain.moves, chain.moves.data * missed[chain.origin])
    return float(Absorbing(moves, reached + missed * chain.end).visits(chain.start) @ reached)
