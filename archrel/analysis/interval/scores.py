"""A cheap score of how unreliable each draw of the inputs makes the system.

The score only ranks the draws, and exact solutions then check the ranking. A small chain without calls or
outages is solved for all draws at once, as competing risks. Any other model is scored by a linear
approximation, which ranks less well where poorly known inputs are multiplied together.
"""

from __future__ import annotations

import numpy as np

from archrel.analysis.interval.draws import DrawBlock, LimitDistribution
from archrel.analysis.interval.solutions import log_odds
from archrel.arrays import Floats
from archrel.markov.batch import Batch
from archrel.solve.absorbing import interface_chances
from archrel.solve.averaging.rates import mean_rates
from archrel.solve.competing_risks import visit_ends

# The most arithmetic operations to spend on solving the chain for a block of draws. They take about as long
# as the few dozen exact solutions that follow.
_MAX_WORK = 2e7


def scores(limit: LimitDistribution, block: DrawBlock) -> Floats:
    """Return a score for each draw of the block. A higher score means a lower reliability."""
    evidence, model = limit.evidence, limit.evidence.model
    cost_per_draw = model.chain.pattern.cost + len(model.modules) + len(evidence.transitions.row)
    if (
        limit.sole_input is None
        and model.is_plain_chain
        and model.chain.size
        and cost_per_draw * len(block.counts) <= _MAX_WORK
    ):
        return _competing_risks(limit, block)
    parts, transitions, fits = limit.varying
    total = (block.failures / (block.failures + block.successes)) @ limit.slopes.parts[parts]
    total += limit.means[fits, block.curves] @ limit.slopes.fits[fits]
    if len(transitions):
        row_starts = np.flatnonzero(np.diff(evidence.row_of[transitions], prepend=-1))
        weighted = np.add.reduceat(block.counts * limit.slopes.transitions[transitions], row_starts, axis=1)
        total += (weighted / np.add.reduceat(block.counts, row_starts, axis=1)).sum(axis=1)
    return np.asarray(total)


def _competing_risks(limit: LimitDistribution, block: DrawBlock) -> Floats:
    """Return the log odds that each draw fails within one run, or in service before a random horizon.

    The horizon is exponentially distributed with the mean `limit.time`, so that one linear solve gives the
    answer. The arrays here have a column for each draw.
    """
    evidence, model = limit.evidence, limit.evidence.model
    chain, size, (parts, _, fits) = model.chain, len(model.modules), limit.varying

    def columns(values: Floats) -> Floats:
        return np.repeat(values[:, None], len(block.counts), axis=1)

    # The failure probability of each module and then of each interface. The last row is 0, and serves the
    # moves that cross no interface.
    p_failure = columns(np.concatenate([model.laws.probability, interface_chances(model)[0], [0.0]]))
    p_failure[evidence.parts[parts]] = (block.failures / (block.failures + block.successes)).T
    rates = columns(mean_rates(model, limit.time))
    rates[np.array(evidence.fitted, dtype=int)] = limit.means[fits, block.curves].T
    moves, ending, start = evidence.flow_with(block.counts.T)

    source, time = evidence.law_source[chain.module], np.nan_to_num(chain.time)[:, None]
    # A visit is completed, or is cut short by a failure from its module's rate, or by the horizon.
    completed, rate_failure, expired = visit_ends(rates[source], time, time, limit.time)
    survival = completed * (1 - p_failure[source])
    crossing = np.full(chain.moves.nnz, -1) if chain.interface is None else chain.interface
    moves = moves * survival[chain.origin]
    interface_failure, failing = (
        moves * p_failure[np.where(crossing < 0, -1, size + crossing)],
        rate_failure + completed * p_failure[source],
    )
    np.add.at(failing, chain.origin, interface_failure)
    finished = survival * ending
    solver = Batch(chain.pattern, moves - interface_failure, failing + expired + finished)
    stops = limit.time is None or model.on_end == "stop"
    censored = (start[:-1] * solver.values(expired + stops * finished)).sum(axis=0) + stops * start[-1]
    return log_odds(censored, (start[:-1] * solver.values(failing)).sum(axis=0))
