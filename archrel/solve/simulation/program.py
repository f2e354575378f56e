"""A model's calls as instructions for a stack machine, each with a jump for success and one for failure.

The solver turns the same steps into an expression of probabilities. The two share only the lowering of the
steps into nodes, so that a simulation checks the solver.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple, assert_never

import numpy as np
from scipy.sparse import csr_array, identity

from archrel.arrays import Floats, Ints
from archrel.markov.graph import reachable
from archrel.model.architecture import Architecture
from archrel.model.call_sites import callees, mean_calls
from archrel.model.calls import (
    Call,
    Choice,
    Fallback,
    Handler,
    Node,
    Quorum,
    Repeat,
    Retry,
    Series,
    chance_of_handling,
    lower,
)
from archrel.solve.simulation.categorical import Categorical


class Op(IntEnum):
    RETURN = 0  # to the caller's jump for success or failure
    CALL = 1  # the module `operand`, over the interface `detail`
    CHOOSE = 2  # a jump from the row `operand` of `choices`
    HANDLE = 3  # carry on with the chance `handled[operand]`
    PUSH = 4  # a frame whose counter starts at `operand`
    POP = 5
    RETRY = 6  # count down; "success" is the way to another try
    REPEAT = 7  # count down; "success" is the way to another repetition
    TALLY = 8  # count a failed member of an `any`
    QUORUM = 9  # succeed if at most `operand` members failed


SUCCEEDED, FAILED = 0, 1  # the places of the two RETURN instructions


class _Instruction(NamedTuple):
    op: Op
    on_success: int
    on_failure: int
    operand: int = 0
    detail: int = -1


class Program:
    """`entry[module]` is where a module's steps begin: SUCCEEDED if it has none, as for START at the end."""

    def __init__(self, model: Architecture) -> None:
        self._model, self._caller = model, 0
        self._code = [_Instruction(Op.RETURN, 0, 0), _Instruction(Op.RETURN, 0, 0)]
        self._rows: list[list[tuple[int, float]]] = []
        self._handled: list[float] = []
        self.entry: Ints = np.full(len(model.modules) + 1, SUCCEEDED)
        for self._caller, record in model.records.items():
            self.entry[self._caller] = self._compile(lower(record.calls), SUCCEEDED, FAILED)
        columns: list[Ints] = list(np.array(self._code).T.copy())
        self.op, self.on_success, self.on_failure, self.operand, self.detail = columns
        self.choices = Categorical.of(self._rows)
        self.handled: Floats = np.array(self._handled)  # NaN where it is unknown

    def _add(self, op: Op, on_success: int, on_failure: int, operand: int = 0, detail: int = -1) -> int:
        self._code.append(_Instruction(op, on_success, on_failure, operand, detail))
        return len(self._code) - 1

    def _then(self, op: Op, following: int, operand: int = 0) -> int:
        return self._add(op, following, following, operand)

    def _choose(self, row: list[tuple[int, float]]) -> int:
        if len(row) == 1:
            return row[0][0]
        self._rows.append(row)
        return self._add(Op.CHOOSE, 0, 0, len(self._rows) - 1)

    def _compile(self, node: Node, succeeded: int, failed: int) -> int:
        """Add the instructions for a tree of steps, and return the address of the first.

        They go on at the address `succeeded` if the steps succeed, and at `failed` if they fail.
        """
        match node:
            case Call():
                callee = self._model.number(node.callee)
                return self._add(
                    Op.CALL, succeeded, failed, callee, self._model.interface(self._caller, callee)
                )
            case Series():
                for member in reversed(node.members):
                    succeeded = self._compile(member, succeeded, failed)
                return succeeded
            case Choice():
                options = [self._compile(option, succeeded, failed) for option in node.options]
                return self._choose(list(zip(options, node.shares, strict=True)))
            case Repeat():
                begin = self._repeat(node, succeeded, failed)
                if node.probability is None:
                    return begin
                return self._choose(list(zip((begin, succeeded), node.probability, strict=True)))
            case Quorum():
                ends = self._then(Op.POP, succeeded), self._then(Op.POP, failed)
                following = self._add(Op.QUORUM, *ends, len(node.members) - node.need)
                for member in reversed(node.members):
                    following = self._compile(member, following, self._then(Op.TALLY, following))
                return self._then(Op.PUSH, following)
            case Retry():
                retry = self._add(Op.RETRY, 0, self._then(Op.POP, failed))
                body = self._compile(node.body, self._then(Op.POP, succeeded), retry)
                self._code[retry] = self._code[retry]._replace(on_success=body)
                return self._then(Op.PUSH, body, node.attempts)
            case Fallback():
                return self._compile(node.body, succeeded, self._compile(node.fallback, succeeded, failed))
            case Handler():
                chance = chance_of_handling(node.handling)
                self._handled.append(math.nan if chance is None else chance.value)
                handle = self._add(Op.HANDLE, succeeded, failed, len(self._handled) - 1)
                return self._compile(node.body, succeeded, handle)
            case _:
                assert_never(node)

    def _repeat(self, node: Repeat[Node], succeeded: int, failed: int) -> int:
        """Draw a count, and run the body that often."""
        counts = node.counts
        if max(counts) <= 1:
            body = self._compile(node.body, succeeded, failed)
            return self._choose([(body if count else succeeded, p) for count, p in counts.items()])
        repeat = self._add(Op.REPEAT, 0, self._then(Op.POP, succeeded))
        body = self._compile(node.body, repeat, self._then(Op.POP, failed))
        self._code[repeat] = self._code[repeat]._replace(on_success=body)
        return self._choose(
            [(self._then(Op.PUSH, body, n) if n else succeeded, p) for n, p in counts.items()]
        )


def call_depth(model: Architecture) -> int:
    """The length of the longest chain of calls, in which a recursion counts once."""
    below = {m: [*map(model.number, callees(lower(record.calls)))] for m, record in model.records.items()}
    depth: dict[int, int] = {}
    pending = [(module, False) for module in below]
    while pending:
        module, expanded = pending.pop()
        if expanded:
            depth[module] = 1 + max((depth[callee] for callee in below.get(module, ())), default=0)
        elif module not in depth:
            depth[module] = 0
            pending += [(module, True), *((callee, False) for callee in below.get(module, ()))]
    return max(depth.values(), default=0)


def time_in_calls(model: Architecture) -> Floats:
    """For a visit to each module, and last to START, the mean time of its calls when nothing fails."""
    from scipy.sparse.linalg import spsolve

    size = len(model.modules)
    made = [
        (caller, model.number(name), mean)
        for caller, record in model.records.items()
        for name, mean in mean_calls(lower(record.calls))
        if mean
    ]
    callers, called, means = np.array(made, dtype=float).reshape(-1, 3).T
    calls = csr_array((means, (callers.astype(int), called.astype(int))), shape=(size, size))
    # A recursion that no run reaches may be endless.
    (used,) = np.nonzero(reachable(calls, np.bincount(model.chain.visited, minlength=size) > 0))
    calls, total = calls[used][:, used], np.zeros(size + 1)
    if calls.nnz:
        total[used] = spsolve((identity(len(used)) - calls).tocsc(), calls @ np.nan_to_num(model.time[used]))
    return np.maximum(total, 0.0)
