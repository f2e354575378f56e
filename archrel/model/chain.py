"""Reduce control flow of any order to a first-order Markov chain.

A history is a sequence of visited modules, newest last. A state of the chain is the part of a run's history
that can still affect it, together with the values of the variables. Only reachable states are built. A move
is a transition between two states.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Ints, Sparse, with_data
from archrel.errors import MAX_FAULTS, Fault, InputError, listing, quote
from archrel.markov.batch import Pattern
from archrel.markov.graph import reachable, rows_of
from archrel.model.flow import START_CODE, Flow, History
from archrel.model.histories import EMPTY, Histories
from archrel.model.module import Hierarchy, Variable
from archrel.model.variable_states import MAX_VARIABLE_STATES, Valuations, Values

MAX_STATES = 20_000_000  # the modules of a model, each of which is a state of a first-order chain
MAX_KEY_NAMES = 2_000_000  # the total length of the histories in a model, which bounds its states
MAX_HISTORY_MOVES = 10_000_000  # the moves of a chain that has histories or variables


class ControlFlow(Protocol):
    """The attributes of an `Architecture` that the reduction reads."""

    @property
    def modules(self) -> Sequence[str]: ...
    @property
    def flow(self) -> Flow: ...
    @property
    def time(self) -> Floats: ...
    @property
    def times(self) -> Mapping[History, float]: ...
    @property
    def interfaces(self) -> Collection[tuple[int, int]]: ...
    @property
    def variables(self) -> Mapping[str, Variable]: ...
    @property
    def hierarchy(self) -> Hierarchy: ...
    @property
    def order(self) -> int: ...
    def named(self, history: Sequence[int]) -> tuple[str, ...]: ...
    def label(self, history: Sequence[int]) -> str: ...


class FlowError(InputError):
    """A reachable history has no row, or a loop never reaches END.

    `histories` has the history that each fault is about, from which the file's reader finds the line.
    """

    histories: tuple[History, ...] = ()


@dataclass(frozen=True, eq=False)
class Chain:
    """The Markov chain of a run in which nothing fails.

    START and END are not states, and only moves of positive probability are stored.
    """

    module: Ints  # for each state, the module or `when` entry whose failure law applies
    moves: Sparse  # the transition matrix, self-loops included
    end: Floats  # for each state, the probability that END comes next
    start: Floats  # the initial distribution
    empty: float  # the probability of a run with no visit at all; `start` sums to 1 minus this
    time: Floats  # the mean time of a visit to each state; NaN where it is not given
    row: Ints  # the row of the model's flow that each state follows
    interface: Ints | None = None  # for each stored move, its index in the model's `interfaces`, or -1
    automaton: Histories | None = None  # None for a first-order model that tracks no variables
    node: Ints | None = None  # each state's node in `automaton`
    variables: tuple[str, ...] = ()  # those that some module tests or uses
    values: Ints | None = None  # [state, variable]: the index of the variable's class on entering the state
    # A visit may set variables at random, so one transition of the flow can lead to several states. For each
    # stored move, this is the probability of its target's values, given that transition.
    split: Floats | None = None

    @property
    def size(self) -> int:
        return len(self.module)

    @property
    def has_end(self) -> bool:
        return bool(self.empty or self.end.any())

    @property
    def visited(self) -> Ints:
        """The module that each state visits. Unlike `module`, it is never a `when` entry."""
        if self.values is None or self.automaton is None:
            return self.module
        return np.asarray(np.array(self.automaton.last)[self.node])

    @cached_property
    def pattern(self) -> Pattern:
        """The sparsity pattern of `moves`, for solving many chains that share it in one batch."""
        return Pattern(self.moves)

    @property
    def origin(self) -> Ints:
        """The state that each stored move leaves."""
        return rows_of(self.moves)

    def history(self, state: int) -> History:
        if self.automaton is None or self.node is None:
            return (int(self.module[state]),)
        return self.automaton.history(int(self.node[state]))


def reduce(model: ControlFlow) -> Chain:
    """Return the model's first-order chain. Raises FlowError if the flow is incomplete."""
    if len(model.modules) > MAX_STATES:
        raise InputError(f"the model has more than {MAX_STATES:,} states. Merge some modules.")
    with_row = {key[0] for key in model.flow.keys or () if len(key) == 1} if model.variables else ()
    valuations = Valuations(model.variables, model.hierarchy, with_row) if model.variables else None
    if valuations and not valuations.tracked:
        valuations = None
    chain = _first_order(model) if model.order == 1 and not valuations else _explored(model, valuations)
    _check(model, chain)
    return replace(chain, interface=_interfaces(model, chain)) if model.interfaces else chain


def _first_order(model: ControlFlow) -> Chain:
    """Build the chain whose states are the reachable modules, with array operations only."""
    size, flow = len(model.modules), model.flow
    rows, row = flow.probabilities, np.arange(size)
    if flow.keys is not None:
        row = np.full(size, -1)
        row[[key[0] for key in flow.keys]] = np.arange(len(flow.keys))
        # Index -1 picks this added empty row, for the modules that have none.
        padded = (rows.data, rows.indices, np.append(rows.indptr, rows.indptr[-1]))
        rows = csr_array(padded, shape=(rows.shape[0] + 1, size + 1))[row]
    start = flow.start / flow.start.sum()
    time = model.time.copy()
    for (module,), value in model.times.items():
        time[module] = value
    kept, moves, end = _reached_part(rows, start > 0)
    return Chain(kept, moves, end, start[kept], float(start[size]), time[kept], row[kept])


def _reached_part(rows: Sparse, initial: Bools) -> tuple[Ints, Sparse, Floats]:
    """Return the modules reachable from `initial`, the moves among them, and their probabilities of END.

    END is the last column of `rows`.
    """
    size = rows.shape[0]
    graph = csr_array(
        (rows.data, rows.indices, np.append(rows.indptr, rows.indptr[-1:])), (size + 1, size + 1)
    )
    (kept,) = np.nonzero(reachable(graph, initial)[:size])
    rows = rows[kept]  # this makes a copy, which the next lines change in place
    end = rows @ np.eye(1, size + 1, size)[0]
    rows.data *= rows.indices != size
    rows.eliminate_zeros()
    if len(kept) < size:
        number = np.zeros(size, dtype=rows.indices.dtype)
        number[kept] = np.arange(len(kept))
        rows.indices = number[rows.indices]
    return kept, csr_array((rows.data, rows.indices, rows.indptr), (len(kept), len(kept))), end


def _explored(model: ControlFlow, valuations: Valuations | None) -> Chain:
    """Build the chain by breadth-first search over pairs of a history and the values of the variables."""
    size, flow = len(model.modules), model.flow
    keys = [flow.key(row) for row in range(flow.weights.shape[0])]
    if sum(map(len, [*keys, *model.times])) > MAX_KEY_NAMES:
        raise InputError(f"the histories hold more than {MAX_KEY_NAMES:,} names in all. Lower the order.")
    automaton = Histories([*keys, *model.times], size)
    row_of = automaton.longest({key: row for row, key in enumerate(keys)})
    rows = flow.probabilities
    bounds, targets, chances = rows.indptr.tolist(), rows.indices.tolist(), rows.data.tolist()

    # A state is coded as the integer `node + width * number`, where `valuation[number]` holds its values.
    width, numbers, valuation = len(automaton.last), dict[Values, int](), list[Values]()

    def coded(outcomes: list[tuple[Values, float]]) -> list[tuple[int, float]]:
        """Replace the values of each outcome with `width * number`, numbering those that are new."""
        for values, _ in outcomes:
            if values not in numbers:
                numbers[values] = len(valuation)
                valuation.append(values)
        return [(width * numbers[values], share) for values, share in outcomes]

    outcomes = coded(valuations.initial() if valuations else [((), 1.0)])
    start_node, first = automaton.step(EMPTY, START_CODE), np.flatnonzero(flow.start[:size])
    states = [
        automaton.step(start_node, module) + offset for module in first.tolist() for offset, _ in outcomes
    ]
    start_chances = np.outer(flow.start[first] / flow.start.sum(), [share for _, share in outcomes]).ravel()
    state_of = {state: number for number, state in enumerate(states)}
    data: list[float] = []
    split: list[float] = []
    indices: list[int] = []
    indptr, end, modules, followed, step = [0], [], [], [], automaton.step
    for state in states:  # grows as new states are reached
        number, node = divmod(state, width)
        module, row = automaton.last[node], row_of[node]
        if valuations:
            module, case, after = valuations.visit(module, valuation[number])
            row, outcomes = row if case is None else row_of[step(EMPTY, case)], coded(after)
        modules.append(module)
        followed.append(row)
        end.append(0.0)
        for offset, share in outcomes:
            for entry in range(bounds[row], bounds[row + 1]) if row >= 0 else ():
                if targets[entry] == size:
                    end[-1] = chances[entry]
                elif chances[entry]:
                    following = step(node, targets[entry]) + offset
                    if following not in state_of:
                        state_of[following] = len(states)
                        states.append(following)
                    indices.append(state_of[following])
                    data.append(chances[entry])
            if valuations:
                split += [share] * (len(data) - len(split))
        indptr.append(len(data))
        if valuations and (len(states) > MAX_VARIABLE_STATES or len(data) > MAX_HISTORY_MOVES):
            classes_seen = zip(valuations.tracked, zip(*numbers, strict=True), strict=True)
            raise valuations.too_many({name: len(set(classes)) for name, classes in classes_seen})
        if len(data) > MAX_HISTORY_MOVES:
            raise InputError(f"the histories need more than {MAX_HISTORY_MOVES:,} moves. Lower the order.")

    def matrix(entries: list[float]) -> Sparse:
        arrays = np.array(entries, dtype=float), np.array(indices, np.int32), np.array(indptr, np.int32)
        return csr_array(arrays, shape=(len(states), len(states))).sorted_indices()

    (numbered, nodes), module_of = np.divmod(np.array(states, dtype=int), width), np.array(modules, dtype=int)
    start = np.append(start_chances, np.zeros(len(states) - len(start_chances)))
    time_index = np.array(automaton.longest({key: index for index, key in enumerate(model.times)}))[nodes]
    time = np.where(
        time_index >= 0, np.array([*model.times.values(), np.nan])[time_index], model.time[module_of]
    )
    empty = float(flow.start[size] / flow.start.sum())
    rows_followed = np.array(followed, dtype=int)
    chain = Chain(
        module_of, matrix(data), np.array(end), start, empty, time, rows_followed, None, automaton, nodes
    )
    if not valuations:
        return chain
    classes, shares = np.array(valuation, dtype=int)[numbered], matrix(split).data
    moves = with_data(chain.moves, chain.moves.data * shares)
    return replace(chain, moves=moves, variables=tuple(valuations.tracked), values=classes, split=shares)


def _interfaces(model: ControlFlow, chain: Chain) -> Ints:
    """Return the index in `model.interfaces` of the interface that each stored move crosses, or -1."""
    size = len(model.modules)
    move_codes = chain.module[chain.origin].astype(np.int64) * size + chain.module[chain.moves.indices]
    if model.hierarchy.parents:
        index_of = {pair: index for index, pair in enumerate(model.interfaces)}
        pairs, pair_of = np.unique(move_codes, return_inverse=True)
        pair_interfaces = [
            model.hierarchy.interface(index_of, *divmod(pair, size)) for pair in pairs.tolist()
        ]
        return np.array(pair_interfaces, dtype=int)[pair_of]
    codes = np.array([a * size + b for a, b in model.interfaces])
    order = np.argsort(codes)
    index = order[np.minimum(np.searchsorted(codes, move_codes, sorter=order), len(codes) - 1)]
    return np.where(codes[index] == move_codes, index, -1)


def _check(model: ControlFlow, chain: Chain) -> None:
    """Raise FlowError for states without a row and, if the flow has an END, for loops that never reach it."""
    faults: list[tuple[str, History]] = []
    rowless = (np.diff(chain.moves.indptr) == 0) & (chain.end == 0)
    for state in np.flatnonzero(rowless)[:MAX_FAULTS]:
        history = chain.history(state)
        last = model.label(history[-1:])
        message = f"a run can reach {quote(model.label(history))}, but no row says what comes next."
        faults.append((f"{message} Add one, such as '{last}: END'.", history))
    if model.flow.has_end and not ((chain.end > 0) | rowless).all():
        trapped = ~reachable(chain.moves.T.tocsr(), (chain.end > 0) | rowless)
        for loop in _closed_loops(chain, np.flatnonzero(trapped)):
            names = listing(model.named(np.unique(chain.module[loop]).tolist()))
            message = f"a run that enters the loop of {names} can never reach END."
            faults.append((f"{message} Give one of its rows a way out.", model.flow.key(chain.row[loop[0]])))
    if faults:
        error = FlowError([Fault(message) for message, _ in faults])
        error.histories = tuple(history for _, history in faults)
        raise error


def _closed_loops(chain: Chain, trapped: Ints) -> list[Ints]:
    """Return the closed communicating classes among the `trapped` states, which cannot reach END."""
    if not len(trapped):
        return []
    from scipy.sparse.csgraph import connected_components

    moves = chain.moves[trapped][:, trapped].tocoo()
    _, component = connected_components(moves, connection="strong")
    with_exit = component[moves.row][component[moves.row] != component[moves.col]]
    return [trapped[component == closed] for closed in np.setdiff1d(component, with_exit)[:MAX_FAULTS]]
