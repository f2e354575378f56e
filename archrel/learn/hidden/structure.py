"""The states of a hidden Markov model of some order: the histories that a template allows."""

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
    """State 0 is START."""

    histories: Sequence[History]
    shortest: Sequence[int]  # how much of each history the template itself tells apart
    module: Ints  # START_CODE for START
    source: Ints  # this and the next three run over the allowed moves
    target: Ints  # END_STATE for END
    following: Ints  # the target's module; for END, the number of modules
    guess: Floats


class Rows:
    """The rows of transition probabilities. States with one context share a row (parameter tying)."""

    def __init__(self, states: States, contexts: Sequence[History]) -> None:
        number = {context: row for row, context in enumerate(dict.fromkeys(contexts))}
        width = int(states.following.max()) + 1
        row = np.array([number[context] for context in contexts])[states.source]
        self.contexts = list(number)
        keys, self.entry = np.unique(row * width + states.following, return_inverse=True)  # of each move
        self.row, self.following = np.divmod(keys, width)  # of each entry

    def pooled(self, by_move: Floats) -> Floats:
        return np.bincount(self.entry, by_move, len(self.row)).astype(float)


def expand(chain: Chain, modules: int, order: int, limit: int) -> States | None:
    """The template's chain with each state split by the last `order` modules. None past `limit` states."""
    histories: list[History] = [(START_CODE,)]
    origins, shortest, number = [-1], [1], {histories[0]: 0}
    moves: list[tuple[int, int, int, float]] = []
    for state, (history, origin) in enumerate(zip(histories, origins, strict=True)):  # both grow meanwhile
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
    """For each state the suffix of its history that scores best, if expected `counts` of moves were observed.

    This is the pruning of a context tree. It overrates long contexts, so the caller checks the result.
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
    whole = set(states.histories)
    split = set()
    for context in sorted(rows, key=len, reverse=True):
        seen = np.array([count for count in rows[context].values() if count > 0])
        own = penalty * (len(rows[context]) - 1) - 2 * float(seen @ (np.log(seen) - np.log(seen.sum() or 1)))
        if context in fixed or (context not in whole and below[context] < own):
            split.add(context)
        below[context[1:]] += below[context] if context in split else own
    suffixes = ([history[-length:] for length in range(1, len(history) + 1)] for history in states.histories)
    return [next((suffix for suffix in each if suffix not in split), each[-1]) for each in suffixes]
