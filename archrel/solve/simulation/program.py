"""Compiles a model's calls into instructions for the stack machine of `machine.py`.

Each instruction has an address to go to on success and one on failure. The solver turns the same steps into
an expression of probabilities. The two share only `lower`, which turns the written steps into a tree of
nodes, so that a simulation checks the solver.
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
    """The operations. `operand` and `detail` are fields of the instruction."""

    RETURN = 0  # leave the callee, and go on at the CALL's address for success or for failure
    CALL = 1  # call the module `operand` over the interface `detail`, which is -1 if there is none
    CHOOSE = 2  # jump to an address drawn from the row `operand` of `choices`
    HANDLE = 3  # survive a failure with the chance `handled[operand]`
    PUSH = 4  # push a frame whose counter starts at `operand`
    POP = 5  # drop the top frame
    RETRY = 6  # count down, and go to `on_success` if another attempt is left
    REPEAT = 7  # count down, and go to `on_success` if another repetition is left
    TALLY = 8  # count a failed member of a quorum, which a model file writes as `any`
    QUORUM = 9  # succeed if at most `operand` members failed


SUCCEEDED, FAILED = 0, 1  # the addresses of the two RETURN instructions


class _Instruction(NamedTuple):
    op: Op
    on_success: int
    on_failure: int
    operand: int = 0
    detail: int = -1


class CallProgram:
    """The instructions, as an array for each field. An address is an index into those arrays.

    `entry[module]` is the address at which the module's steps begin, or SUCCEEDED if it has none. One more
    entry at the end is for START, which has none.
    """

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
        self.handled: Floats = np.array(self._handled)  # NaN where the handling is unknown

    def _add(self, op: Op, on_success: int, on_failure: int, operand: int = 0, detail: int = -1) -> int:
        self._code.append(_Instruction(op, on_success, on_failure, operand, detail))
        return len(self._code) - 1

    def _then(self, op: Op, following: int, operand: int = 0) -> int:
        """Add an instruction that always goes on at `following`, and return its address."""
        return self._add(op, following, following, operand)

    def _choose(self, row: list[tuple[int, float]]) -> int:
        """The address of a random jump among these (address, chance) pairs. One pair needs no jump."""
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
        """Add instructions that draw a count and run the body that often. Return the first address."""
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
    """The mean time of all the calls that a visit to each module leads to, when nothing fails.

    One more entry at the end, which is 0, is for START.
    """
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
    # Only the modules that runs reach are solved, since a recursion among the others may be endless.
    (used,) = np.nonzero(reachable(calls, np.bincount(model.chain.visited, minlength=size) > 0))
    calls, total = calls[used][:, used], np.zeros(size + 1)
    if calls.nnz:
        total[used] = spsolve((identity(len(used)) - calls).tocsc(), calls @ np.nan_to_num(model.time[used]))
    return np.maximum(total, 0.0)
