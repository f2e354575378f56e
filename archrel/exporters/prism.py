"""An architecture in the PRISM language, as the Markov chain in which failures absorb."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack, vstack

from archrel.arrays import Floats, Sparse
from archrel.errors import InputError, listing, printable
from archrel.markov.vanishing import RewardChain
from archrel.model.architecture import Architecture
from archrel.model.flow import END, START
from archrel.solve.averaging.rates import (
    is_constant,
)
from archrel.solve.outages.copies import outage_copies
from archrel.solve.service.flattening import flattened
from archrel.solve.service.generator import in_service
from archrel.solve.solver import Solver

_CALLS_SOLVED = (
    "PRISM has no calls, so they are solved here: a state's chance of failing includes all that it calls."
)
_PROMPT = 1000  # times the fastest rate: the pace of failures that ought to come at time 0


def prism(model: Architecture, *, continuous: bool) -> tuple[str, list[str]]:
    """The text and the notices."""
    text, notices = _continuous(model) if continuous else _discrete(model)
    return text, [_CALLS_SOLVED] * model.has_calls + notices


def _discrete(model: Architecture) -> tuple[str, list[str]]:
    solver = Solver(model)
    notices = [] if is_constant(model) else solver.averaged.notices(solver.outcome.unreliability)
    copies = outage_copies(solver.model)
    chain, names = model.chain, _names(model, range(model.chain.size))
    moves = block_diag([copy.chain.moves for copy in copies], format="csr")
    exits = np.vstack([np.column_stack([copy.chain.finished, copy.chain.lost]) for copy in copies])
    start = np.outer([copy.probability for copy in copies], chain.start)
    names = [f"{name}, with {', '.join(c.down)} down" if c.down else name for c in copies for name in names]
    if len(copies) > 1:
        notices.append(
            f"The first step picks one of {len(copies):,} outage states, each a copy of the chain."
        )
    question = 'The reliability of one run is P=? [ F "success" ]'
    rows = hstack([moves, csr_array(exits)])
    return _text(model, "dtmc", question, rows, names, np.append(start, [chain.empty, 0.0])), notices


def _continuous(model: Architecture) -> tuple[str, list[str]]:
    if not is_constant(model):
        raise InputError(
            f"the intensity of {listing(model.named(list(model.laws.varying)))} varies in time, which PRISM cannot "
            "express. Add 'frozen: true' to hold it at its present value."
        )
    flat = flattened(model)
    model, notices = flat.model, list(flat.notices)
    chain = model.chain
    timed = in_service(model, chain, math.inf)[1]
    # With 'on_end: stop' END is a state of its own, the last: it becomes the state of success.
    rests = chain.has_end and model.on_end == "stop"
    size = len(timed.states) - rests
    rates = timed.chain.rates()
    rates = rates if rests else hstack([rates, csr_array((size, 1))])
    rows = csr_array(hstack([rates, csr_array(timed.chain.exits[:, None])]))[:size]
    start = np.append(timed.start, [timed.lost] if rests else [0.0, timed.lost])
    if (chain.time == 0).any():
        notices.append("Visits of time 0 are folded into the moves that lead to them.")
    if np.append(chain.time == 0, not rests)[timed.states].any():
        notices.append(
            "Some states that take no time are too well connected to fold in: they are very fast states."
        )
    unit = f", with T in {model.time_unit}" if model.time_unit else ""
    question = f'The unreliability by time T is P=? [ F<=T "failure" ]{unit}'
    if np.count_nonzero(start) > 1:
        start = _first_tick(rows, start, timed, notices)
    return _text(model, "ctmc", question, rows, _names(model, timed.states[:size].tolist()), start), notices


def _first_tick(rows: Sparse, start: Floats, timed: RewardChain, notices: list[str]) -> Floats:
    """The rates out of one initial state that stands for a start distribution, which PRISM lacks.

    In the chain uniformized at rate q, nothing happens until the first tick, and the distribution is then
    start (I + Q / q). A state that waits for that tick thus gives the exact time to failure.
    """
    leaving = np.append(rows.sum(axis=1), [0.0, 0.0])
    pace = float(leaving.max()) or 1.0
    if timed.lost:
        pace *= _PROMPT
        notices.append(
            f"A run can fail at time 0, which PRISM cannot express. Those failures come at rate {pace:.3g} "
            f"instead, so the unreliability by time T is too low by {timed.lost:.3g} exp(-{pace:.3g} T)."
        )
    rates: Floats = start * (pace - leaving) + start[:-2] @ rows
    return rates


def _names(model: Architecture, states: Sequence[int]) -> list[str]:
    chain = model.chain
    return [model.state_label(state) if state < chain.size else END for state in states]


def _text(
    model: Architecture, kind: str, question: str, rows: Sparse, names: list[str], start: Floats
) -> str:
    """`rows` and `start` have two last columns, for success and failure."""
    success, failure = len(names), len(names) + 1
    states, first = list(range(len(names))), int(start.argmax())
    if np.count_nonzero(start) > 1:
        first = failure + 1
        rows, states, names = vstack([csr_array(start[None, :]), rows]), [first, *states], [START, *names]
    rows = csr_array(rows)
    rows.eliminate_zeros()
    steps = [f"{p!r}:(s'={s})" for p, s in zip(rows.data.tolist(), rows.indices.tolist(), strict=True)]
    lines = [f"// {_comment(model.name)}"] if model.name else []
    lines += [
        f"// {question}",
        kind,
        "",
        "module architecture",
        f"  s : [0..{max(first, failure)}] init {first};",
    ]
    for row, (state, name) in enumerate(zip(states, names, strict=True)):
        update = " + ".join(steps[rows.indptr[row] : rows.indptr[row + 1]]) or "1:true"
        lines.append(f"  [] s={state} -> {update}; // {_comment(name)}")
    lines += [f"  [] s={state} -> 1:true;" for state in (success, failure)]
    lines += ["endmodule", "", f'label "success" = s={success};', f'label "failure" = s={failure};', ""]
    return "\n".join(lines)


def _comment(text: str) -> str:
    """On one line and in ASCII, which is all that Storm's parser takes."""
    return printable(text).encode("ascii", "backslashreplace").decode()
