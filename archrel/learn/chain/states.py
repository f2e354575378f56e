"""The state of every visit: the longest history of a chosen set that is a suffix of the run so far."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Ints
from archrel.errors import InputError
from archrel.learn.chain.contexts import Steps
from archrel.model.chain import MAX_KEY_NAMES
from archrel.model.flow import START_CODE, History
from archrel.traces.grouping import groups, pair_keys

_BLOCK = 1 << 20  # visits looked up at a time


def check_size(names: int) -> None:
    if names > MAX_KEY_NAMES // 2:  # as many again may go to the keys of `times`
        raise InputError(
            f"the histories would hold more than {MAX_KEY_NAMES // 2:,} names. "
            f"Lower {argument('order')} or {argument('max_order')}."
        )


def fixed_states(steps: Steps, order: int) -> tuple[list[History], Ints]:
    """The histories of this order that occur, and for each place of `steps` the one that it has."""
    histories: list[History] = []
    state = np.empty(len(steps.symbol), dtype=np.int32)
    places = steps.places(np.ones(len(state), dtype=bool))
    context: Ints = np.zeros(len(places), dtype=np.int32)
    size, names = 1, 0
    for length in range(1, order + 1):
        oldest = steps.symbol[places - (length - 1)]
        keys, context = groups(pair_keys(context, oldest, steps.width), size * steps.width)
        size = len(keys)
        check_size(names + size * length)
        complete = (keys % steps.width == steps.edge) | (length == order)
        example = np.empty(size, dtype=places.dtype)
        example[context] = places
        done = complete[context]
        state[places[done]] = (len(histories) + np.cumsum(complete) - 1)[context[done]]
        histories += [steps.history(place, length) for place in example[complete].tolist()]
        names += length * int(complete.sum())
        places, context = places[~done], context[~done]
    return histories, state


def variable_states(steps: Steps, contexts: Iterable[History]) -> tuple[list[History], Ints]:
    """The same for the leaves of a pruned tree, together with every substring of each.

    With the prefixes of the contexts among the states, a state and the next name decide the next state.
    Rows counted by state then balance as the runs do, so the model's visits are the observed means.
    """
    histories: list[History] = [*((code,) for code in range(steps.edge)), (START_CODE,)]
    parts, pending, names = set(histories), list(contexts), 0
    while pending:
        history = pending.pop()
        if history not in parts:
            parts.add(history)
            check_size(names := names + len(history))
            pending += [history[1:], history[:-1]]
    histories += sorted((part for part in parts if len(part) > 1), key=lambda part: (len(part), part))
    number = {history: place for place, history in enumerate(histories)}
    longer = {
        number[history[1:]] * steps.width + history[0] % steps.width: place
        for history, place in number.items()
        if len(history) > 1
    }
    state = steps.symbol.astype(np.int32)
    if longer:
        keys, child = np.array(sorted(longer.items())).T.copy()
        inner = np.bincount(keys // steps.width, minlength=len(histories)) > 0
        for first in range(0, len(state), _BLOCK):
            places, back = first + np.flatnonzero(inner[state[first : first + _BLOCK]]), 1
            while len(places):
                wanted = pair_keys(state[places], steps.symbol[places - back], steps.width)
                found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
                hit = keys[found] == wanted
                places, reached = places[hit], child[found[hit]]
                state[places] = reached
                places, back = places[inner[reached]], back + 1
    return histories, state
