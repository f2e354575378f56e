"""How far the reliability of the first run may be off when each varying law counts at its mean.

The mean is exact where the module's sojourn time T is the same in every run that reaches it. Elsewhere the error is
at most the sum, over the varying laws, of E|exp(-rate T) - exp(-Lambda(T))|, with Lambda the integral of the
intensity. For a module that is called, two more solves bracket the error.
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
_LONG_RUN = 10.0  # a loop makes more than this many times its mean number of calls about once in e^10 runs
_MOST_CALLS = 1e9  # the limit on the calls in a run over which a law's range is searched
_BINS = np.append(0.0, np.geomspace(1e-4, 40, 80))  # of T above its least, in units of the gamma's scale


def error_bound(stated: Architecture, averaged: Architecture) -> float:
    """On the reliability of `averaged`, which is `stated` with its laws at their means over the first run."""
    times = sojourns(stated, varying_modules(stated))
    in_chain = sum(_SAFETY * t.reach * _mean_gap(stated.laws.varying[t.modules[0]], t) for t in times)
    return in_chain + _error_in_calls(stated, averaged, [t.modules for t in times if t.is_called])


def _error_in_calls(stated: Architecture, averaged: Architecture, sharing: list[list[int]]) -> float:
    """Retries and fallbacks make a callee's time depend on its failures. But reliability falls with every rate, so
    it lies between the figures at the least and at the most intensity that a call can meet.
    """
    if not sharing:
        return 0.0
    from scipy.sparse.csgraph import connected_components

    chain, ends = stated.chain, (dict[int, Rate](), dict[int, Rate]())
    components = connected_components(chain.moves, connection="strong")[0]
    has_loop, use = components < chain.size or chain.moves.diagonal().any(), usage(stated)
    for modules in sharing:
        law, each = stated.laws.varying[modules[0]], float(np.nan_to_num(stated.time[modules]).max())
        if not each:
            continue
        in_visit = most_calls(call_graph(stated), modules)[chain.module]
        if has_loop:
            calls = _LONG_RUN * float(use.solver.values(in_visit).max())
        else:
            calls = float(in_visit.sum() if chain.moves.nnz else in_visit.max())
        ages = np.linspace(0, max(min(calls, _MOST_CALLS) - 1, 0) * each, 200)
        rates = law.cumulative(ages, np.full(len(ages), each)) / each
        for end, rate in zip(ends, (rates.min(), rates.max()), strict=True):
            end |= dict.fromkeys(modules, Rate(float(rate)))
    least, mean, most = (
        float(WhatIfSolver(averaged.with_arrays(averaged.laws.replace(laws))).solve().unreliability[0])
        for laws in (ends[0], {}, ends[1])
    )
    return max(most - mean, mean - least, 0.0)


def _mean_gap(law: Intensity, sojourn: Sojourn) -> float:
    """E|exp(-rate T) - exp(-Lambda(T))|, where T less its least value has a gamma distribution."""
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
