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
    """The total time of some `modules` that share a law, in the runs that reach any of them."""

    modules: list[int]
    reach: float  # the share of the runs that do
    mean: float
    variance: float = 0.0
    least: float = 0.0
    is_called: bool = False  # if so, the variance and the least time are not computed


def sojourns(model: Architecture, modules: Iterable[int]) -> list[Sojourn]:
    """One for each law among these modules. The operations that take their law from one module age together."""
    sharing: dict[int, list[int]] = {}
    for module in modules:
        sharing.setdefault(model.hierarchy.source(module, "law"), []).append(module)
    use, called = usage(model), call_graph(model).called
    return [
        (_in_calls if called[group].any() else _in_chain)(model, use, group) for group in sharing.values()
    ]


def _in_chain(model: Architecture, use: Usage, modules: list[int]) -> Sojourn:
    chain = model.chain
    inside = np.isin(chain.module, modules)
    time = np.where(inside, chain.time, 0.0)
    ahead = use.solver.values(time)
    total, square = float(use.state_visits @ time), float(use.state_visits @ (time * (2 * ahead - time)))
    if not total > 0:
        return Sojourn(modules, 0.0, 0.0)
    reach = (
        total / float(ahead[inside][0])
        if inside.sum() == 1
        else _reach(model, (~inside).astype(float), inside.astype(float))
    )
    mean = total / reach
    return Sojourn(modules, reach, mean, max(square / reach - mean**2, 0.0), float(time[inside].min()))


def _in_calls(model: Architecture, use: Usage, modules: list[int]) -> Sojourn:
    """A fallback is never called when nothing fails, so it counts as one call."""
    if not (total := float(use.time[modules].sum())) > 0:
        return Sojourn(modules, 0.0, float(np.nan_to_num(model.time[modules]).max()), is_called=True)
    missed, reached = chance_of_no_call(call_graph(model), modules)
    reach = _reach(model, missed[model.chain.module], reached[model.chain.module])
    return Sojourn(modules, reach, total / reach, is_called=True)


def _reach(model: Architecture, missed: Floats, reached: Floats) -> float:
    """The chance that a run reaches the modules, given the chances that a visit to each state does not and does."""
    chain = model.chain
    moves = with_data(chain.moves, chain.moves.data * missed[chain.origin])
    return float(Absorbing(moves, reached + missed * chain.end).visits(chain.start) @ reached)
