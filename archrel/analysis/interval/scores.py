"""A cheap score of how bad each draw is. It only ranks the draws, and exact solutions check the ranking.

A small chain is solved for all draws at once, as competing risks. Any other model is scored to first order,
which ranks less well where poorly known inputs multiply.
"""

from __future__ import annotations

import numpy as np

from archrel.analysis.interval.draws import Block, End
from archrel.analysis.interval.solutions import log_odds
from archrel.arrays import Floats
from archrel.markov.batch import Batch
from archrel.solve.absorbing import interface_chances
from archrel.solve.averaging.rates import (
    mean_rates,
)
from archrel.solve.competing_risks import visit_ends

_WORK = 2e7  # operations on a block of draws: about the time of the few dozen solutions that follow


def scores(end: End, block: Block) -> Floats:
    evidence, model = end.evidence, end.evidence.model
    each = model.chain.pattern.cost + len(model.modules) + len(evidence.steps.row)
    if end.only is None and model.is_plain_chain and model.chain.size and each * len(block.counts) <= _WORK:
        return _competing_risks(end, block)
    parts, steps, fits = end.varying
    total = (block.failures / (block.failures + block.successes)) @ end.slopes.parts[parts]
    total += end.means[fits, block.curves] @ end.slopes.fits[fits]
    if len(steps):
        firsts = np.flatnonzero(np.diff(evidence.row_of[steps], prepend=-1))
        weighted = np.add.reduceat(block.counts * end.slopes.steps[steps], firsts, axis=1)
        total += (weighted / np.add.reduceat(block.counts, firsts, axis=1)).sum(axis=1)
    return np.asarray(total)


def _competing_risks(end: End, block: Block) -> Floats:
    """The log odds of failing before END or the horizon. Arrays have a column for each draw."""
    evidence, model = end.evidence, end.evidence.model
    chain, size, (parts, _, fits) = model.chain, len(model.modules), end.varying

    def columns(values: Floats) -> Floats:
        return np.repeat(values[:, None], len(block.counts), axis=1)

    # By part, and last for a move without an interface.
    lost = columns(np.concatenate([model.laws.probability, interface_chances(model)[0], [0.0]]))
    lost[evidence.parts[parts]] = (block.failures / (block.failures + block.successes)).T
    rates = columns(mean_rates(model, end.time))
    rates[np.array(evidence.fitted, dtype=int)] = end.means[fits, block.curves].T
    moves, ending, start = evidence.flow_with(block.counts.T)

    source, time = evidence.source[chain.module], np.nan_to_num(chain.time)[:, None]
    completed, struck, expired = visit_ends(rates[source], time, time, end.time)
    survival = completed * (1 - lost[source])
    crossing = np.full(chain.moves.nnz, -1) if chain.interface is None else chain.interface
    moves = moves * survival[chain.origin]
    dropped, failing = (
        moves * lost[np.where(crossing < 0, -1, size + crossing)],
        struck + completed * lost[source],
    )
    np.add.at(failing, chain.origin, dropped)
    finished = survival * ending
    solver = Batch(chain.pattern, moves - dropped, failing + expired + finished)
    stops = end.time is None or model.on_end == "stop"
    censored = (start[:-1] * solver.values(expired + stops * finished)).sum(axis=0) + stops * start[-1]
    return log_odds(censored, (start[:-1] * solver.values(failing)).sum(axis=0))
