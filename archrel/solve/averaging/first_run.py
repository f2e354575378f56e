"""How far the reliability of the first run may be off when each varying law counts at its mean.

A module's sojourn time T is the total time that it executes in a run. The mean is exact where T is the same
in every run that reaches the module. Elsewhere the error is at most the sum, over the varying laws, of
E|exp(-rate T) - exp(-Lambda(T))|, with Lambda the integral of the intensity. For the modules that are called,
two more solves bracket the error.
"""

from __future__ import annotations

import numpy as np

from archrel.model.architecture import Architecture
from archrel.model.laws import Intensity, Rate
from archrel.solve.averaging.rates import mean_rate, varying_modules
from archrel.solve.averaging.sojourn import Sojourn, sojourns
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.reach import most_calls
from archrel.solve.usage import usage
from archrel.solve.what_ifs import WhatIfSolver

# Only the mean and variance of T are computed, and a gamma distribution stands in for the rest. That can
# understate the error, so this factor is a margin, not a proven bound.
_SAFETY = 2.0
# In a flow with a loop, a run is taken to make at most this many times the mean number of calls. About one
# run in e^10 makes more.
_LONG_RUN = 10.0
# The limit on the calls in one run over which a law's lowest and highest intensity are searched for.
_MOST_CALLS = 1e9
# The bin edges for integrating over a gamma distribution whose shape is below 1, in units of its scale.
_BINS = np.append(0.0, np.geomspace(1e-4, 40, 80))


def error_bound(stated: Architecture, averaged: Architecture) -> float:
    """An estimate of the most that the reliability of `averaged` can differ from that of `stated`.

    `averaged` is `stated` with each varying law at its mean over the first run.
    """
    times = sojourns(stated, varying_modules(stated))
    in_chain = sum(_SAFETY * t.reach * _mean_gap(stated.laws.varying[t.modules[0]], t) for t in times)
    return in_chain + _error_in_calls(stated, averaged, [t.modules for t in times if t.is_called])


def _error_in_calls(stated: Architecture, averaged: Architecture, groups: list[list[int]]) -> float:
    """The error that comes from called modules. The modules in each of `groups` share a law.

    Retries and fallbacks make a callee's time depend on its failures, so its distribution is not known. But
    the reliability falls as any rate rises, so it lies between the figures at the lowest and at the highest
    intensity that a call can meet.
    """
    if not groups:
        return 0.0
    from scipy.sparse.csgraph import connected_components

    chain, extremes = stated.chain, (dict[int, Rate](), dict[int, Rate]())
    components = connected_components(chain.moves, connection="strong")[0]
    has_loop = components < chain.size or chain.moves.diagonal().any()
    use = usage(stated) if has_loop else None
    for modules in groups:
        law, call_time = stated.laws.varying[modules[0]], float(np.nan_to_num(stated.time[modules]).max())
        if not call_time:
            continue
        in_visit = most_calls(call_graph(stated), modules)[chain.module]
        if use:
            calls = _LONG_RUN * float(use.solver.values(in_visit).max())
        else:
            calls = float(in_visit.sum() if chain.moves.nnz else in_visit.max())
        ages = np.linspace(0, max(min(calls, _MOST_CALLS) - 1, 0) * call_time, 200)
        rates = law.cumulative(ages, np.full(len(ages), call_time)) / call_time
        for extreme, rate in zip(extremes, (rates.min(), rates.max()), strict=True):
            extreme |= dict.fromkeys(modules, Rate(float(rate)))
    least, mean, most = (
        float(WhatIfSolver(averaged.with_arrays(averaged.laws.replace(laws))).solve().unreliability[0])
        for laws in (extremes[0], {}, extremes[1])
    )
    return max(most - mean, mean - least, 0.0)


def _mean_gap(law: Intensity, sojourn: Sojourn) -> float:
    """E|exp(-rate T) - exp(-Lambda(T))|, where T minus its least value has a gamma distribution."""
    excess = sojourn.mean - sojourn.least
    if not (excess > 1e-12 * sojourn.mean and sojourn.variance > 1e-12 * excess**2):
        return 0.0
    from scipy.special import gammaincc

    shape, scale = excess**2 / sojourn.variance, sojourn.variance / excess
    edges = _BINS if shape < 1 else np.linspace(max(shape - 8 * shape**0.5, 0), shape + 20 * shape**0.5, 200)
    times = sojourn.least + scale * (edges[1:] + edges[:-1]) / 2
    averaged, true = mean_rate(law, sojourn.mean) * times, law.cumulative(np.zeros(len(times)), times)
    gap = np.exp(-np.minimum(averaged, true)) * -np.expm1(-np.abs(averaged - true))
    return float(-np.diff(gammaincc(shape, edges)) @ gap)
