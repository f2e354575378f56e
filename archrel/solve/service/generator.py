"""Build the continuous-time Markov chain of the system in service.

A visit lasts for an exponentially distributed time whose mean is the visit's time. A visit of time 0 is a
vanishing state, and is eliminated. After END, the system starts another run or stops, as `on_end` says.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Sparse, with_data
from archrel.errors import InputError
from archrel.markov.generator import Generator, without_diagonal
from archrel.markov.graph import reachable
from archrel.markov.vanishing import RewardChain, pass_through
from archrel.model.architecture import Architecture
from archrel.model.chain import Chain
from archrel.solve.absorbing import failing_rates
from archrel.solve.review import named_modules, untimed_message


def check_times(model: Architecture, chain: Chain, *, restart: bool) -> None:
    """Refuse a model in which a visit has no time, or in which control can loop for ever in no time."""

    def names(states: Bools) -> str:
        return named_modules(model, np.bincount(chain.module[states], minlength=len(model.modules)) > 0)

    if (missing := np.isnan(chain.time)).any():
        raise InputError(untimed_message(names(missing)))
    timed = chain.time > 0
    if not chain.has_end:
        stuck = ~reachable(chain.moves.T.tocsr(), timed)
    elif restart and not chain.size:
        raise InputError("every run goes straight from START to END, so no time passes. Start in a module.")
    else:
        stuck = np.full(chain.size, restart and not timed.any())
    if stuck.any():
        raise InputError(
            f"control goes round {names(stuck)} for ever in no time, since all these visits have time 0. "
            "Give one of them a time above 0."
        )


def in_service(model: Architecture, chain: Chain, shortest: float) -> tuple[RewardChain, RewardChain]:
    """Return two chains: one that ignores failures, and one in which a failure is absorbing.

    The reward (`gain`) of a state is its failure intensity by the laws that are constant in time. With
    `on_end: stop` there is a last state, numbered `chain.size`, in which the system stays after END.
    `shortest` is the first time after 0 at which results are wanted.
    """
    assert model.is_plain_chain, "flatten the model first"
    restart, vanishing = model.on_end == "restart", chain.time == 0
    check_times(model, chain, restart=restart)
    ending, failing, at_end = failing_rates(model)
    if not ending.max(initial=0) < 1e250:
        raise InputError(
            f"a visit time of {chain.time[~vanishing].min():g} is too short to compute with. Write 0."
        )

    def build(leaving: Floats, handed: Sparse, exits: Floats) -> RewardChain:
        """The chain with these rates of moving on, transition probabilities and failure rates."""
        moves = with_data(handed, handed.data * np.repeat(leaving, np.diff(handed.indptr)))
        rates = Generator(without_diagonal(moves), exits, leaving * chain.end, np.zeros(chain.size))
        run = RewardChain(np.arange(chain.size), rates, failing, chain.start, ended=chain.empty)
        run = pass_through(run, vanishing, shortest=shortest)
        if not chain.has_end:
            return run
        return _restarting(run) if restart else _resting(run, chain.size)

    return build(ending, chain.moves, np.zeros(chain.size)), build(
        ending * at_end.survival, at_end.handed, failing
    )


def _restarting(run: RewardChain) -> RewardChain:
    """Turn the chain of one run into that of runs that follow one another.

    A run that reaches END in no time is followed by another at once. So the start of the next run is
    conditioned on a run that either takes time or fails.
    """
    timed = float(run.start.sum())
    if not timed + run.lost:
        raise InputError("no run takes any time. Give a module that is visited a time above 0.")
    begun, lost, gained = (share / (timed + run.lost) for share in (timed, run.lost, run.gained))
    entry, ends = run.start / (timed or 1), run.chain.ends
    chain = Generator(run.chain.moves, run.chain.exits + ends * lost, ends * begun, entry)
    return RewardChain(run.states, chain, run.gain + ends * gained, entry * begun, lost, gained)


def _resting(run: RewardChain, end: int) -> RewardChain:
    """Extend the chain of one run with the state `end`, which the system enters at END and never leaves."""
    chain, size = run.chain, run.chain.size + 1
    arrays = chain.moves.data, chain.moves.indices, np.append(chain.moves.indptr, chain.moves.indptr[-1:])
    moves, entry = csr_array(arrays, shape=(size, size)), np.append(np.zeros(size - 1), 1.0)
    chain = Generator(moves, np.append(chain.exits, 0.0), np.append(chain.ends, 0.0), entry)
    states, start = np.append(run.states, end), np.append(run.start, run.ended)
    return RewardChain(states, chain, np.append(run.gain, 0.0), start, run.lost, run.gained)
