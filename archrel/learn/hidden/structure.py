"""Builds the states of a hidden Markov model of a given order from the transitions that a template allows.

A state is a history: the last few modules of a run. A context is the suffix of a history on which its
transition probabilities depend.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.model.chain import Chain
from archrel.model.flow import START_CODE, History

END_STATE = -1


@dataclass(frozen=True, eq=False)
class States:
    """The hidden states and the allowed transitions between them. State 0 is START."""

    histories: Sequence[History]
    shortest: Sequence[int]  # the length of the suffix of each history that is a state of the template itself
    module: Ints  # the last module of each history, or START_CODE
    # The rest have an entry for each allowed transition.
    source: Ints
    target: Ints  # END_STATE for END
    following: Ints  # the target's module; for END, the number of modules
    guess: Floats  # the probability in the template


class Rows:
    """The rows of transition probabilities. States with the same context share a row (parameter tying).

    `contexts` gives each state's context. An entry is one probability in one row. The attribute `entry` holds
    the entry of each transition, and `row` and `following` hold the row and the next module of each entry.
    """

    def __init__(self, states: States, contexts: Sequence[History]) -> None:
        number = {context: row for row, context in enumerate(dict.fromkeys(contexts))}
        width = int(states.following.max()) + 1
        row = np.array([number[context] for context in contexts])[states.source]
        self.contexts = list(number)
        keys, self.entry = np.unique(row * width + states.following, return_inverse=True)
        self.row, self.following = np.divmod(keys, width)

    def pooled(self, by_move: Floats) -> Floats:
        """Sum values that are given by transition into values by entry."""
        return np.bincount(self.entry, by_move, len(self.row)).astype(float)


def expand(chain: Chain, modules: int, order: int, limit: int) -> States | None:
    """Split each state of the template's chain by the last `order` modules of the run.

    Return None if that gives more than `limit` states.
    """
    histories: list[History] = [(START_CODE,)]
    origins, shortest, number = [-1], [1], {histories[0]: 0}
    moves: list[tuple[int, int, int, float]] = []
    # This is a breadth-first search: the loop appends to both lists. An origin is a state of `chain`.
    for state, (history, origin) in enumerate(zip(histories, origins, strict=True)):
        if origin < 0:
            targets = np.flatnonzero(chain.start)
            chances = chain.start[targets]
        else:
            entries = slice(*chain.moves.indptr[origin : origin + 2])
            targets, chances = chain.moves.indices[entries], chain.moves.data[entries]
            if chain.end[origin]:
                moves.append((state, END_STATE, modules, float(chain.end[origin])))
        for target, chance in zip(targets.tolist(), chances.tolist(), strict=True):
            written = chain.history(target)
            longer = max(written, (*history, written[-1])[-order:], key=len)
            if longer not in number:
                number[longer] = len(histories)
                histories.append(longer)
                origins.append(target)
                shortest.append(len(written))
            moves.append((state, number[longer], written[-1], chance))
        if len(histories) > limit:
            return None
    module = np.array([history[-1] for history in histories])
    return States(histories, shortest, module, *map(np.array, zip(*moves, strict=True)))


def prune(states: States, counts: Floats, penalty: float) -> list[History]:
    """Return each state's best-scoring context, taking the expected `counts` of transitions as observed.

    This is the pruning of a context tree. Expected counts overrate long contexts, so the caller checks the
    result by fitting it.
    """
    rows: dict[History, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    fixed: set[History] = set()  # the template's own contexts are never merged
    for state, following, count in zip(states.source, states.following, counts.tolist(), strict=True):
        history = states.histories[state]
        for length in range(1, len(history) + 1):
            rows[history[-length:]][following] += count
            if length < states.shortest[state]:
                fixed.add(history[-length:])
    below: dict[History, float] = defaultdict(float)
    full_histories = set(states.histories)
    split = set()
    for context in sorted(rows, key=len, reverse=True):
        seen = np.array([count for count in rows[context].values() if count > 0])
        as_leaf = penalty * (len(rows[context]) - 1) - 2 * float(
            seen @ (np.log(seen) - np.log(seen.sum() or 1))
        )
        if context in fixed or (context not in full_histories and below[context] < as_leaf):
            split.add(context)
        below[context[1:]] += below[context] if context in split else as_leaf
    suffixes = ([history[-length:] for length in range(1, len(history) + 1)] for history in states.histories)
    return [next((suffix for suffix in each if suffix not in split), each[-1]) for each in suffixes]
