"""What a simulation would cost, estimated beforehand so that a hopeless one is refused at once.

The unit of cost is the time that it takes to simulate one visit. A batch of runs advances in steps, in each
of which every unfinished run makes one visit. The estimate comes from the solvers, and never enters a result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats, sums
from archrel.errors import InputError, bad_argument, quote
from archrel.model.architecture import Architecture
from archrel.model.call_sites import mean_calls
from archrel.model.calls import Repeat, walk
from archrel.model.laws import Laws
from archrel.solve.averaging.rates import mean_rates
from archrel.solve.calls.backward import by_slot
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.graph import CallGraph, call_graph
from archrel.solve.competing_risks import competing_risks
from archrel.solve.visit_calls import VisitCalls
from archrel.solve.what_ifs import WhatIfSolver, all_handled

MAX_VISITS = 1e9  # the limit on the visits of all runs together: about a minute
MAX_KEPT = 2e7  # the limit on the visits that are kept for output: some hundred megabytes
MAX_STEPS = 1_000_000  # the limit on the visits of one run: about a minute, however few runs are left
_CLUSTER_FACTOR = 100  # on a Dask cluster, MAX_VISITS is multiplied by this
_STEP_COST = 1000  # the fixed cost of one step of a batch, in visits, however few runs take it
_CALL_COST = 4  # the cost of one call, with its return, retry and choices, in visits
_LIKELY = 0.05  # what is expected to happen less often than this in the whole simulation is ignored


def need_end(model: Architecture, consequence: str) -> None:
    """Refuse a model without END. `consequence` completes the message."""
    if not model.chain.has_end:
        raise InputError(f"the model has no END, {consequence}")


def check_effort(
    model: Architecture,
    runs: int,
    batch: int,
    horizon: float | None,
    *,
    cluster: bool,
    keep: bool = False,
    failing: bool = True,
) -> None:
    """Refuse a simulation that would take too long, keep too many visits, or have a nearly endless run.

    `batch` is the number of runs that are simulated together. `horizon` is the end of the time in service, or
    None for single runs. `keep` says that the visits are kept, and `failing` is False for scenarios, in which
    nothing fails.
    """
    mean = longest = 1.0
    calls = most_calls = 0.0
    if model.chain.size:
        # A law that rises steeply has a large mean, yet lets runs go on for long before they fail. So each
        # law counts at the lowest of its means over the whole window and over two early parts of it.
        simulated = model if failing else _unfailing(model)
        rates = np.min([mean_rates(simulated, horizon, share) for share in (1, 1e-2, 1e-5)], axis=0)
        solver = None
        if failing and model.has_calls:
            solver = WhatIfSolver(model.with_arrays(replace(model.laws, rate=rates)))
        visit_calls = VisitCalls.of(_longest_runs(solver)) if solver else None
        visits, mean, longest = _lengths(
            simulated, rates, visit_calls or VisitCalls.none(model), runs, horizon
        )
        if longest > MAX_STEPS:
            problem = f"the longest run would take about {longest:.0e} visits, and the limit is {MAX_STEPS:,}"
            raise too_long(problem, horizon)
        if model.has_calls:
            spread = longest / mean if model.chain.moves.nnz or horizon is not None else 1.0
            calls, most_calls = _calls(model, solver, visits, runs, spread, horizon)
    steps = longest + _CALL_COST * most_calls
    each = mean + _CALL_COST * calls + _STEP_COST * steps / batch
    limits = [(each, MAX_VISITS * (_CLUSTER_FACTOR if cluster else 1), "walk")]
    if keep:
        limits.append((mean if failing else mean + calls, MAX_KEPT, "keep"))
    each, most, verb = max(limits, key=lambda limit: limit[0] / limit[1])
    if runs * each > most:
        affordable = float(f"{0.9 * most / each:.1e}")
        raise bad_argument(
            "runs" if failing else "count",
            f"{runs:,} runs cost about {runs * each:.2g} visits, and the most that a simulation will {verb} is "
            f"{most:.0e}. Ask for at most {affordable:,.0f}"
            f"{'' if horizon is None else ', or for an earlier time'}."
            + (" 'archrel analyze' solves the model without walking it." if failing else ""),
        )


def too_long(problem: str, horizon: float | None) -> InputError:
    if horizon is None:
        return InputError(
            f"a loop is nearly endless: {problem}. Give it a likelier way out, or use 'archrel analyze', "
            "whose cost does not grow with the length of a run."
        )
    return InputError(
        f"the time asked for is too long beside the visits' times: {problem}. Ask for an earlier time, "
        "or use 'archrel analyze', whose cost does not grow with the time."
    )


def too_many_calls(problem: str) -> InputError:
    return InputError(
        f"there are too many calls to execute: {problem}. Lower the counts and attempts, or use "
        "'archrel analyze', whose cost does not grow with the number of calls."
    )


def too_much_to_cover() -> InputError:
    return InputError(
        f"a covering set of scenarios needs more than {MAX_KEPT:,.0f} visits and calls. Lower the order or the "
        f"counts, or draw scenarios with {argument('count')}."
    )


def _lengths(
    model: Architecture, rates: Floats, calls: VisitCalls, runs: int, horizon: float | None
) -> tuple[Floats, float, float]:
    """Roughly: an average run's visits to each state, its number of steps, and that of the longest run."""
    run = competing_risks(model, rates, calls, horizon)
    # The chance that a run is the last. With restarts, most runs only lead to the next.
    ending = max(run.failure + run.censored, 1e-300)
    # Each restart takes a step too, even where the run is empty.
    mean = (float(run.visits.sum()) + 1) / ending
    visits_ahead = run.solver.values(np.ones(len(run.visits)))
    # A state's visits over the visits that lie ahead of it is a lower bound on the chance of reaching it. A
    # rare state from which runs are very long counts only if some run is likely to reach it.
    entering = runs * np.minimum(run.visits / visits_ahead / ending, 1.0)
    trapped = float(visits_ahead[entering > _LIKELY].max(initial=1.0))
    tail = 1 + math.log(runs)  # about the largest of `runs` exponential lengths, over their mean
    if horizon is not None:
        tail = min(tail, ending / max(run.censored, 1e-300))
    return run.visits / ending, mean, max(mean, trapped) * tail


def _calls(
    model: Architecture,
    solver: WhatIfSolver | None,
    visits: Floats,
    runs: int,
    spread: float,
    horizon: float | None,
) -> tuple[float, float]:
    """Roughly, the calls of an average run and of the longest, which has `spread` times as many visits.

    If `solver` is None, nothing fails. Raises InputError if one run could make too many calls.
    """
    graph, size = solver.graph if solver else call_graph(model), len(model.modules)
    flow_visits = sums(model.chain.module, visits, size)
    load = graph.calls_to(graph.visits(flow_visits))
    if solver:
        load, root_visits = np.zeros(size), {module: float(flow_visits[module]) for module in graph.roots}
        for slot, made in by_slot(_longest_runs(solver), "load", root_visits).items():
            if slot.kind in ("law", "retry"):
                load[slot.number] += made
    if solver and model.has_outages and horizon is None:  # an outage can set off a storm of retries
        load = np.maximum(load, WhatIfSolver(solver.model, work=0).load_and_blame().calls - flow_visits)
    calls = float(load.sum())
    most, worst = max([(calls * spread, -1), *_bursts(graph, runs * load)])
    if most * _CALL_COST > MAX_STEPS:
        who = "a run" if worst < 0 else f"a visit to {quote(model.modules[worst])}"
        problem = f"{who} can make about {most:.0e} calls, and the limit is {MAX_STEPS // _CALL_COST:,}"
        raise too_long(problem, horizon) if horizon is not None and worst < 0 else too_many_calls(problem)
    return calls, most


def _bursts(graph: CallGraph, load: Floats) -> Iterator[tuple[float, int]]:
    """For each step of a caller, yield the calls that it leads to at its largest count, and the caller.

    A mean would hide a rare step with a great many calls. `load` holds the expected calls to each module in
    the whole simulation, and a step is skipped if that shows it to be unlikely ever to run.
    """
    model = graph.model
    each = 1 + graph.beneath(np.ones(len(load)))
    for caller in graph.callers:
        for step in walk(model.hierarchy.calls(caller)):
            tree = step.tree
            largest = Repeat(tree.body, max(tree.counts)) if isinstance(tree, Repeat) else tree
            made = [(model.number(name), mean) for name, mean in mean_calls(largest)]
            if all(load[callee] > _LIKELY * mean for callee, mean in made):
                yield float(sum(mean * each[callee] for callee, mean in made)), caller


def _longest_runs(solver: WhatIfSolver) -> Forward:
    """The calls solved with everything up and all unknown handling working, which is when runs last longest."""
    handled = all_handled(solver.expression.handlings)
    return Forward(
        solver.expression, lambda slot: (1.0, 0.0) if slot in handled else solver.run_model.chances(slot)
    )


def _unfailing(model: Architecture) -> Architecture:
    """The model without any failure law."""
    return replace(model, laws=Laws.of([None] * len(model.modules)), interfaces={})
