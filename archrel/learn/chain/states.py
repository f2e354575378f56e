"""Assigns each visit its state: the longest of the chosen histories that is a suffix of the run so far."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Ints
from archrel.errors import InputError
from archrel.learn.chain.contexts import VisitSequence
from archrel.model.chain import MAX_KEY_NAMES
from archrel.model.flow import START_CODE, History
from archrel.traces.grouping import groups, pair_keys

_BLOCK = 1 << 20  # the number of visits that are looked up at a time, which limits memory


def check_size(names: int) -> None:
    """Refuse histories that together hold more module names than a model may have in its keys."""
    if names > MAX_KEY_NAMES // 2:  # the other half is reserved for the keys of `times`
        raise InputError(
            f"the histories would hold more than {MAX_KEY_NAMES // 2:,} names. "
            f"Lower {argument('order')} or {argument('max_order')}."
        )


def fixed_states(sequence: VisitSequence, order: int) -> tuple[list[History], Ints]:
    """Return the histories of this order that occur, and the index of the one at each position."""
    histories: list[History] = []
    state = np.empty(len(sequence.symbol), dtype=np.int32)
    positions = sequence.positions(np.ones(len(state), dtype=bool))
    context: Ints = np.zeros(len(positions), dtype=np.int32)
    size, names = 1, 0
    for length in range(1, order + 1):
        oldest = sequence.symbol[positions - (length - 1)]
        keys, context = groups(pair_keys(context, oldest, sequence.width), size * sequence.width)
        size = len(keys)
        check_size(names + size * length)
        complete = (keys % sequence.width == sequence.boundary) | (length == order)
        example = np.empty(size, dtype=positions.dtype)
        example[context] = positions
        done = complete[context]
        state[positions[done]] = (len(histories) + np.cumsum(complete) - 1)[context[done]]
        histories += [sequence.history(position, length) for position in example[complete].tolist()]
        names += length * int(complete.sum())
        positions, context = positions[~done], context[~done]
    return histories, state


def variable_states(sequence: VisitSequence, contexts: Iterable[History]) -> tuple[list[History], Ints]:
    """Return the histories of a variable-order chain, and the index of the one at each position.

    The histories are `contexts`, which are the leaves of a pruned tree, and every substring of each. With the
    prefixes of the contexts among the states, a state and the next module decide the next state. The counts
    into and out of each state then balance, so the model's expected visits equal the observed means.
    """
    histories: list[History] = [*((code,) for code in range(sequence.boundary)), (START_CODE,)]
    parts, pending, names = set(histories), list(contexts), 0
    while pending:
        history = pending.pop()
        if history not in parts:
            parts.add(history)
            check_size(names := names + len(history))
            pending += [history[1:], history[:-1]]
    histories += sorted((part for part in parts if len(part) > 1), key=lambda part: (len(part), part))
    number = {history: index for index, history in enumerate(histories)}
    # The index of each history, keyed by the pair of the history without its oldest module and that module.
    longer = {
        number[history[1:]] * sequence.width + history[0] % sequence.width: index
        for history, index in number.items()
        if len(history) > 1
    }
    state = sequence.symbol.astype(np.int32)
    if longer:
        keys, child = np.array(sorted(longer.items())).T.copy()
        # Each position starts at its own module, and moves to a longer history for as long as one matches.
        has_longer = np.bincount(keys // sequence.width, minlength=len(histories)) > 0
        for first in range(0, len(state), _BLOCK):
            positions, back = first + np.flatnonzero(has_longer[state[first : first + _BLOCK]]), 1
            while len(positions):
                wanted = pair_keys(state[positions], sequence.symbol[positions - back], sequence.width)
                slot = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
                hit = keys[slot] == wanted
                positions, reached = positions[hit], child[slot[hit]]
                state[positions] = reached
                positions, back = positions[has_longer[reached]], back + 1
    return histories, state
