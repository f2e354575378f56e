"""Write an architecture in the PRISM language, as a Markov chain in which success and failure absorb."""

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
from archrel.solve.averaging.rates import is_constant
from archrel.solve.outages.copies import outage_copies
from archrel.solve.service.flattening import flattened
from archrel.solve.service.generator import in_service
from archrel.solve.solver import Solver

_CALLS_SOLVED = (
    "PRISM has no calls, so they are solved here: a state's chance of failing includes all that it calls."
)
# PRISM cannot express a failure at time 0. Such failures instead come at this many times the chain's fastest
# rate.
_TIME_ZERO_SPEEDUP = 1000


def prism(model: Architecture, *, continuous: bool) -> tuple[str, list[str]]:
    """Return the text of a CTMC if `continuous`, or else of the DTMC of one run; and the notices."""
    text, notices = _continuous(model) if continuous else _discrete(model)
    return text, [_CALLS_SOLVED] * model.has_calls + notices


def _discrete(model: Architecture) -> tuple[str, list[str]]:
    """Return the DTMC of one run, with a copy of the chain for each outage state; and the notices."""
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
    """Return the CTMC of the system in service, and the notices."""
    if not is_constant(model):
        raise InputError(
            f"the intensity of {listing(model.named(list(model.laws.varying)))} varies in time, which PRISM cannot "
            "express. Add 'frozen: true' to hold it at its present value."
        )
    flat = flattened(model)
    model, notices = flat.model, list(flat.notices)
    chain = model.chain
    timed = in_service(model, chain, math.inf)[1]
    # With 'on_end: stop', END is the last state of the chain, and it becomes PRISM's state of success.
    # Otherwise that state is never reached, and gets an empty column.
    stops_at_end = chain.has_end and model.on_end == "stop"
    size = len(timed.states) - stops_at_end
    rates = timed.chain.rates()
    rates = rates if stops_at_end else hstack([rates, csr_array((size, 1))])
    rows = csr_array(hstack([rates, csr_array(timed.chain.exits[:, None])]))[:size]
    start = np.append(timed.start, [timed.lost] if stops_at_end else [0.0, timed.lost])
    if (chain.time == 0).any():
        notices.append("Visits of time 0 are folded into the moves that lead to them.")
    if np.append(chain.time == 0, not stops_at_end)[timed.states].any():
        notices.append(
            "Some states that take no time are too well connected to fold in: they are very fast states."
        )
    unit = f", with T in {model.time_unit}" if model.time_unit else ""
    question = f'The unreliability by time T is P=? [ F<=T "failure" ]{unit}'
    if np.count_nonzero(start) > 1:
        start = _initial_rates(rows, start, timed, notices)
    return _text(model, "ctmc", question, rows, _names(model, timed.states[:size].tolist()), start), notices


def _initial_rates(rows: Sparse, start: Floats, timed: RewardChain, notices: list[str]) -> Floats:
    """Return the rates out of an extra initial state that replaces the distribution `start`.

    PRISM has no initial distributions. If the chain with generator Q is uniformized at rate q, nothing
    happens until the first event of a Poisson process with that rate, and the distribution is then start (I +
    Q / q). So a state that waits for that event gives the exact distribution of the time to failure, unless a
    run can fail at time 0.
    """
    exit_rates = np.append(rows.sum(axis=1), [0.0, 0.0])
    uniform_rate = float(exit_rates.max()) or 1.0
    if timed.lost:
        uniform_rate *= _TIME_ZERO_SPEEDUP
        notices.append(
            f"A run can fail at time 0, which PRISM cannot express. Those failures come at rate {uniform_rate:.3g} "
            f"instead, so the unreliability by time T is too low by {timed.lost:.3g} exp(-{uniform_rate:.3g} T)."
        )
    rates: Floats = start * (uniform_rate - exit_rates) + start[:-2] @ rows
    return rates


def _names(model: Architecture, states: Sequence[int]) -> list[str]:
    chain = model.chain
    return [model.state_label(state) if state < chain.size else END for state in states]


def _text(
    model: Architecture, kind: str, question: str, rows: Sparse, names: list[str], start: Floats
) -> str:
    """Return the PRISM text of a chain of the given `kind`, "dtmc" or "ctmc".

    `rows` and `start` have a column for each of `names`, and two more for success and failure. If `start` has
    several entries above 0, it becomes the row of an extra initial state. `question` is a comment that tells
    the user which property to check.
    """
    success, failure = len(names), len(names) + 1
    states, first = list(range(len(names))), int(start.argmax())
    if np.count_nonzero(start) > 1:
        first = failure + 1
        rows, states, names = vstack([csr_array(start[None, :]), rows]), [first, *states], [START, *names]
    rows = csr_array(rows)
    rows.eliminate_zeros()
    updates = [f"{p!r}:(s'={s})" for p, s in zip(rows.data.tolist(), rows.indices.tolist(), strict=True)]
    lines = [f"// {_comment(model.name)}"] if model.name else []
    lines += [
        f"// {question}",
        kind,
        "",
        "module architecture",
        f"  s : [0..{max(first, failure)}] init {first};",
    ]
    for row, (state, name) in enumerate(zip(states, names, strict=True)):
        update = " + ".join(updates[rows.indptr[row] : rows.indptr[row + 1]]) or "1:true"
        lines.append(f"  [] s={state} -> {update}; // {_comment(name)}")
    lines += [f"  [] s={state} -> 1:true;" for state in (success, failure)]
    lines += ["endmodule", "", f'label "success" = s={success};', f'label "failure" = s={failure};', ""]
    return "\n".join(lines)


def _comment(text: str) -> str:
    """Return the text on one line and in ASCII, because Storm's parser accepts nothing else in a comment."""
    return printable(text).encode("ascii", "backslashreplace").decode()
