"""Reliability and visits as formulas in a model's parameters, or in the reliabilities of its modules."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import sympy

from archrel.analysis.formula.calls import CallTerms
from archrel.analysis.formula.elimination import StateElimination
from archrel.analysis.formula.forms import PresentValues, simplest, solve_chain, with_fractions
from archrel.analysis.formula.inputs import SymbolicInputs
from archrel.analysis.formula.notation import as_latex, as_text, evaluate, latex_name, spelling
from archrel.analysis.formula.outages import OutageIndicators
from archrel.analysis.formula.symbols import in_modules, in_parameters
from archrel.analysis.formula.terms import MAX_SIZE, ZERO, TooLarge
from archrel.analysis.formula.usage import expected_calls
from archrel.arguments import argument
from archrel.errors import AccuracyError, InputError, bad_argument, listing, quote, suggest
from archrel.model.architecture import Architecture, expect_model
from archrel.results import INTERNAL, Result
from archrel.solve.calls.graph import call_graph
from archrel.solve.outcome import ACCURACY, Outcome
from archrel.solve.review import review
from archrel.solve.solver import Solver

MAX_STATES, MAX_MOVES = 500, 5000  # the largest chain for which a formula is attempted
KINDS = ("parameters", "modules")  # the values of the argument `symbols`


@dataclass(frozen=True)
class Written:
    """A formula as text, in two notations."""

    expression: str  # in SymPy's syntax
    latex: str


@dataclass(frozen=True)
class Symbol(Written):
    """A symbol of the formula: how it is written, and the value that the model now gives it."""

    value: float


@dataclass(frozen=True, eq=False)
class Formula(Result):
    """The result of `formula`.

    Attributes
    ----------
    method : {"exact", "approximate", "estimated"}
        "approximate" if a law varies in time and is replaced by its mean, as in `analyze`. "estimated" if the
        law of a subsystem is an estimate.
    expression, latex : str
        The reliability of one run, in SymPy's syntax and in LaTeX.
    sympy : sympy.Expr
        The reliability as a SymPy object. A symbol's name is that of its parameter or module.
    reliability, unreliability : float
        The formula's value at the symbols' present values, and 1 minus that value.
    symbols : mapping of str to Symbol
        For each name, its `expression`, `latex` and present `value`.
    visits : mapping of str to Written
        For each module and operation, the `expression` and `latex` of its visits in a run without failures.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> result = archrel.formula(archrel.load("models/cheung.yaml"), symbols="modules")
    >>> len(result.symbols), round(result.reliability, 4)
    (10, 0.8299)
    """

    view = "formula"

    method: Literal["exact", "approximate", "estimated"]
    expression: str
    latex: str
    reliability: float
    unreliability: float
    symbols: Mapping[str, Symbol]
    visits: Mapping[str, Written]
    notices: tuple[str, ...]
    sympy: Any = field(metadata=INTERNAL, repr=False)
    model: Architecture = field(metadata=INTERNAL, repr=False)


def formula(model: Architecture, *, symbols: str = "parameters", keep: str | Iterable[str] = ()) -> Formula:
    """The reliability of one run, and each module's visits, in closed form.

    Parameters
    ----------
    model : Architecture
    symbols : {"parameters", "modules"}, default "parameters"
        What stays a symbol: the model's parameters, or each module's reliability per visit.
    keep : str or iterable of str, optional
        Keep only these as symbols. The others become numbers.

    Returns
    -------
    Formula

    Examples
    --------
    >>> import archrel
    >>> modules = {"web": {"calls": [{"call": "db", "attempts": 3}]}, "db": {"reliability": "r"}}
    >>> model = archrel.from_dict({"parameters": {"r": 0.9}, "modules": modules, "start": "web"})
    >>> archrel.formula(model).expression
    '1 - (1 - r)**3'
    """
    expect_model(model)
    if symbols not in KINDS:
        raise bad_argument("symbols", f"{quote(symbols)} is not known. {suggest(symbols, KINDS)}")
    notices, kept = review(model), [str(name) for name in ([keep] if isinstance(keep, str) else keep)]
    if not model.chain.has_end:
        raise InputError(
            "the model has no END, so there is no reliability of one run. Give a row a step to END."
        )
    _check_size(model)
    _refuse_recursion(model)
    solver = Solver(model)
    try:
        if symbols == "modules":
            inputs, values = in_modules(model, solver.model, kept, notices)
        else:
            inputs, values = in_parameters(model, kept, notices)
        _check_size(inputs.model)
        reliability, ambiguous = _solve(inputs, values)
    except (TooLarge, RecursionError):
        raise InputError(
            f"the formula would hold more than {MAX_SIZE:,} symbols and numbers, or take too long to find. "
            f"Keep fewer symbols with {argument('keep')}, merge modules, or use 'archrel sweep'."
        ) from None
    try:
        visits = _visits(inputs, values)
    except (TooLarge, RecursionError):
        visits = {}
        notices.append("The formulas of the visits are too large, and are left out.")
    run = solver.outcome
    value = _checked(reliability, values, run, ambiguous)
    notices += solver.averaged.notices(run.unreliability) + solver.notices
    used = set().union(reliability.free_symbols, *(term.free_symbols for term in visits.values()))
    names = {
        symbol: latex_name(symbol.name, module=symbols == "modules") for symbol in values if symbol in used
    }
    if not used and symbols == "parameters":
        notices.append(
            f"No parameter has a part in it, so the formula is a number. Try {argument('symbols', 'modules')}."
        )
    if any(term.has(sympy.Float) for term in (reliability, *visits.values())):
        notices.append("Fractions too long to read are written as decimals, to 17 digits or more.")
    return Formula(
        # Ask a new solver, because `solver` may have sampled outage states and the formula never does.
        Solver(inputs.model).method,
        as_text(reliability),
        as_latex(reliability, names),
        float(value),
        float(1 - value),
        {s.name: Symbol(spelling(s.name), latex, float(values[s])) for s, latex in names.items()},
        {name: Written(as_text(term), as_latex(term, names)) for name, term in visits.items()},
        tuple(notices),
        reliability,
        model,
    )


def _check_size(model: Architecture) -> None:
    chain = model.chain
    if chain.size > MAX_STATES or chain.moves.nnz > MAX_MOVES:
        raise InputError(
            f"the chain has {chain.size:,} states and {chain.moves.nnz:,} moves, and a formula takes "
            f"{MAX_STATES:,} and {MAX_MOVES:,} at most. Merge modules, lower the order, or use 'archrel sweep'."
        )


def _refuse_recursion(model: Architecture) -> None:
    graph = call_graph(model)
    for component in filter(graph.is_recursive, graph.components):
        raise InputError(
            f"the calls of {listing(model.named(component))} are recursive, so the reliability is a fixed point, "
            "which has no closed form in general. Use 'archrel sweep'."
        )


def _solve(inputs: SymbolicInputs, values: PresentValues) -> tuple[Any, list[str]]:
    """Return the formula of the reliability, and the locations of the ambiguous retries.

    Those are the retried groups in which the numerical solver may apply `failure_on_retry` while the formula
    does not.
    """
    model, modules = inputs.model, inputs.model.chain.module.tolist()
    outages = OutageIndicators(inputs)
    calls = CallTerms(inputs, outages)
    rows = inputs.rows(lambda state: inputs.survival(state) * calls.work(modules[state]))
    if not model.has_outages:
        return solve_chain(rows, None, values)[0].expression, calls.ambiguous_retries
    mean = outages.mean(StateElimination(rows, ZERO).reaching_end())
    return simplest(mean, values).expression, calls.ambiguous_retries


def _visits(inputs: SymbolicInputs, values: PresentValues) -> dict[str, Any]:
    """Return the formula of the expected visits to each module, and then to each operation."""
    model = inputs.model
    chain_visits = solve_chain(inputs.rows(), model.chain.module.tolist(), values)
    calls, visits = expected_calls(inputs, chain_visits), {}
    for module in [*range(len(model.owners)), *model.operations]:
        members = model.hierarchy.members(module)
        if members == [module] and module not in calls:
            total = chain_visits.get(module, ZERO)
        else:
            total = simplest(
                sum((with_fractions(chain_visits.get(m, ZERO)) + calls.get(m, ZERO) for m in members), ZERO),
                values,
            )
        visits[model.modules[module]] = total.expression
    return visits


def _checked(reliability: Any, values: PresentValues, run: Outcome, ambiguous: list[str]) -> Any:
    """Return the formula's value at the symbols' present values. Raise if the solver's result differs."""
    value = evaluate(reliability, values)
    pairs = ((value, run.reliability), (1 - value, run.unreliability))
    # If the solver sampled the outage states, its result is only known to lie within its bounds.
    tolerance = run.bounds[1] - run.bounds[0] if run.bounds else 1e-45
    if not (
        value.is_real and all(math.isclose(a, b, rel_tol=100 * ACCURACY, abs_tol=tolerance) for a, b in pairs)
    ):
        if ambiguous:
            raise InputError(
                f"{ambiguous[0]}: this retried group uses 'failure_on_retry' only while its choices are certain, as "
                "they are at present, so no one formula holds. Put 'attempts' on its calls."
            )
        raise AccuracyError(
            f"the formula gives {value.evalf(12)} at the present values, but the solver {run.reliability!r}."
        )
    return value
