"""One run under laws that vary in time: each counts at its mean intensity, and the chain stays exact.

The mean is over the time that the module spends in a run that reaches it. That is exact where this time is
the same in every such run. Elsewhere the error in the reliability is at most the sum, over the varying laws,
of E|exp(-rate T) - exp(-Lambda(T))|, with T the module's time and Lambda the integral of its intensity. For a module
that is called, it is bracketed by two more solves.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from archrel.arrays import Floats, with_data
from archrel.errors import listing
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.model.laws import Intensity, Rate
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.reach import chance_of_no_call, most_calls
from archrel.solve.review import reached_modules
from archrel.solve.usage import Usage, usage
from archrel.solve.what_ifs import RunSolver

NOTICED_DOUBT = 0.01  # of the unreliability
# Only the mean and variance of T are computed, and a gamma distribution stands in for the rest. That can
# understate the error, so this factor is a margin, not a proven bound.
_SAFETY = 2.0
_LONG_RUN = 10.0  # times the mean number of calls; a loop makes more about once in e^10 runs
_MOST_CALLS = 1e9
_BINS = np.append(0.0, np.geomspace(1e-4, 40, 80))  # of T above its least, in units of its spread


@dataclass(frozen=True)
class Sojourn:
    """A module's total time in the runs that reach it."""

    reach: float
    mean: float
    variance: float
    least: float


def is_constant(model: Architecture) -> bool:
    """Whether every visit and call has a fixed chance of failing."""
    return not _varying(model)


def at_mean_rates(model: Architecture, use: Usage | None = None) -> tuple[Architecture, float]:
    """The model with each varying law held at its mean, and how far that may put its reliability off."""
    if not (varying := _varying(model)):
        return model, 0.0
    use, clocks = use or usage(model), _clocks(model, varying)
    rates, doubt = dict[int, Rate](), 0.0
    for members in clocks:
        law, stay = varying[members[0]], _sojourn(model, use, members)
        rate = float(law.cumulative(0.0, stay.mean)) / stay.mean if stay.mean > 0 else 0.0
        rates |= dict.fromkeys(members, Rate(rate))
        doubt += _SAFETY * stay.reach * _mean_gap(law, rate, stay)
    held = model.with_arrays(model.laws.replace(rates))
    return held, doubt + _doubt_in_calls(model, held, use, [c for c in clocks if _is_called(model, c)])


def sojourn_times(model: Architecture, modules: Iterable[int]) -> Floats:
    """The mean time of each of these modules, with all that share its law, in a run that reaches it."""
    use, wanted = usage(model), list(modules)
    clocks = _clocks(
        model, {*wanted, *np.flatnonzero(reached_modules(model)).tolist()} if model.records else wanted
    )
    sharing = {module: members for members in clocks for module in members}
    return np.array([_sojourn(model, use, sharing[module]).mean for module in wanted])


def varying_notices(model: Architecture, doubt: float, unreliability: float) -> list[str]:
    """What a result for one run says of its varying laws."""
    if not (varying := _varying(model)):
        return []
    notice = (
        f"The intensity of {listing(model.named(list(varying)))} varies in time. In one run it counts at its "
        "mean over the module's time in a run that reaches it."
    )
    if doubt > NOTICED_DOUBT * unreliability:
        share = f" ({100 * doubt / unreliability:.2g}% of it)" if doubt < unreliability else ""
        notice += (
            f" The unreliability may be off by up to {min(doubt, 1.0):.2g}{share}; "
            "'archrel simulate' gives an unbiased figure."
        )
    return [notice]


def _varying(model: Architecture) -> dict[int, Intensity]:
    if not model.laws.varying:
        return {}
    reached = reached_modules(model)
    return {module: law for module, law in model.laws.varying.items() if reached[module]}


def _clocks(model: Architecture, modules: Iterable[int]) -> list[list[int]]:
    """The operations that take their law from one module age together."""
    clocks: dict[int, list[int]] = {}
    for module in modules:
        clocks.setdefault(model.hierarchy.source(module, "law"), []).append(module)
    return list(clocks.values())


def _is_called(model: Architecture, members: list[int]) -> bool:
    return bool(call_graph(model).called[members].any())


def _sojourn(model: Architecture, use: Usage, members: list[int]) -> Sojourn:
    if _is_called(model, members):
        return _in_calls(model, use, members)
    chain = model.chain
    inside = np.isin(chain.module, members)
    time = np.where(inside, chain.time, 0.0)
    ahead = use.solver.values(time)
    total, square = float(use.state_visits @ time), float(use.state_visits @ (time * (2 * ahead - time)))
    if not total > 0:
        return Sojourn(0.0, 0.0, 0.0, 0.0)
    reach = (
        total / float(ahead[inside][0]) if inside.sum() == 1 else _reach(model, np.where(inside, 0.0, 1.0))
    )
    mean = total / reach
    return Sojourn(reach, mean, max(square / reach - mean**2, 0.0), float(time[inside].min()))


def _in_calls(model: Architecture, use: Usage, members: list[int]) -> Sojourn:
    """Only the mean. A fallback, which no flawless run calls, counts one call."""
    if not (mean := float(use.time[members].sum())) > 0:
        return Sojourn(0.0, float(np.nan_to_num(model.time[members]).max()), 0.0, 0.0)
    missed, reached = chance_of_no_call(call_graph(model), members)
    reach = _reach(model, missed[model.chain.module], reached[model.chain.module])
    return Sojourn(reach, mean / reach, 0.0, 0.0)


def _doubt_in_calls(model: Architecture, held: Architecture, use: Usage, clocks: list[list[int]]) -> float:
    """Retries and fallbacks make a callee's time depend on its failures. But reliability falls with every rate, so
    it lies between those at the least and at the most intensity that a call can meet.
    """
    if not clocks:
        return 0.0
    chain, ends = model.chain, (dict[int, Rate](), dict[int, Rate]())
    components = connected_components(chain.moves, connection="strong")[0]
    has_loop = components < chain.size or chain.moves.diagonal().any()
    for members in clocks:
        law, each = model.laws.varying[members[0]], float(np.nan_to_num(model.time[members]).max())
        if not each:
            continue
        in_visit = most_calls(call_graph(model), members)[chain.module]
        if has_loop:
            calls = _LONG_RUN * float(use.solver.values(in_visit).max())
        else:
            calls = float(in_visit.sum() if chain.moves.nnz else in_visit.max())
        ages = np.linspace(0, max(min(calls, _MOST_CALLS) - 1, 0) * each, 200)
        rates = law.cumulative(ages, np.full(len(ages), each)) / each
        for end, rate in zip(ends, (rates.min(), rates.max()), strict=True):
            end |= dict.fromkeys(members, Rate(float(rate)))
    least, found, most = (
        float(RunSolver(held.with_arrays(held.laws.replace(laws))).solve().unreliability[0])
        for laws in (ends[0], {}, ends[1])
    )
    return max(most - found, found - least, 0.0)


def _reach(model: Architecture, missed: Floats, reached: Floats | None = None) -> float:
    """The chance that some visit of a run reaches the module, given that of each state's visit."""
    chain, reached = model.chain, 1 - missed if reached is None else reached
    moves = with_data(chain.moves, chain.moves.data * missed[chain.origin])
    return float(Absorbing(moves, reached + missed * chain.end).visits(chain.start) @ reached)


def _mean_gap(law: Intensity, rate: float, stay: Sojourn) -> float:
    """E|exp(-rate T) - exp(-Lambda(T))|, for T - least with a gamma distribution."""
    excess = stay.mean - stay.least
    if not (excess > 1e-12 * stay.mean and stay.variance > 1e-12 * excess**2):
        return 0.0
    from scipy.special import gammaincc

    shape, scale = excess**2 / stay.variance, stay.variance / excess
    edges = _BINS if shape < 1 else np.linspace(max(shape - 8 * shape**0.5, 0), shape + 20 * shape**0.5, 200)
    times = stay.least + scale * (edges[1:] + edges[:-1]) / 2
    held, true = rate * times, law.cumulative(np.zeros(len(times)), times)
    gap = np.exp(-np.minimum(held, true)) * -np.expm1(-np.abs(held - true))
    return float(-np.diff(gammaincc(shape, edges)) @ gap)
