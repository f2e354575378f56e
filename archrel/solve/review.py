"""Check a model before it is analysed, and word the notices that a user needs before trusting its figures."""

from __future__ import annotations

import math

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Bools
from archrel.errors import InputError, listing, quote
from archrel.model.architecture import Architecture
from archrel.model.calls import UNKNOWN, walk
from archrel.solve.calls.graph import call_graph, operations_called
from archrel.solve.outages.deployment import Deployment

_NAMED = 6  # the most modules or histories that a shortened list names


def named_modules(model: Architecture, chosen: Bools) -> str:
    """The chosen modules for a message, as in `'a', 'b' and 4 more`. It stays fast with a million modules."""
    (numbers,) = np.nonzero(chosen)
    more = f" and {len(numbers) - _NAMED:,} more" if len(numbers) > _NAMED else ""
    return listing(model.named(numbers[:_NAMED].tolist())) + more


def reached_modules(model: Architecture) -> Bools:
    """For each module, whether a run can visit or call it."""
    return call_graph(model).reached


def untimed(model: Architecture) -> Bools:
    """For each module, whether a run can visit or call it but the model gives no time for that."""
    return call_graph(model).untimed


def needs_time(model: Architecture) -> Bools:
    """For each module, whether its law is a rate per unit of execution time but that time is missing."""
    return model.laws.by_time & untimed(model)


def needs_time_message(modules: str) -> str:
    return f"{modules}: a failure rate needs the time that a visit takes. Add one, as in 'time: 5 ms'."


def untimed_message(modules: str) -> str:
    return (
        f"continuous time needs the time of every visit, and there is none for {modules}. "
        "Add one, as in 'time: 5 ms'; 'time: 0' passes through at once."
    )


def review(model: Architecture) -> list[str]:
    """The notices that every result for this model carries. Raises if it cannot be analysed."""
    chain, notices = model.chain, list(model.notices)
    if (missing := needs_time(model)).any():
        raise InputError(needs_time_message(named_modules(model, missing)))
    reached = reached_modules(model)
    lawless = reached & ~model.laws.stated
    # A module that only calls others, or only has outages, is described in full without a law.
    for module in np.flatnonzero(lawless).tolist() if model.records else ():
        owner = model.records.get(model.hierarchy.owner(module))
        lawless[module] = not (model.hierarchy.calls(module) or (owner and owner.can_be_down))
    if lawless.any():
        notices.append(f"No failure law for {named_modules(model, lawless)}: taken never to fail.")
    notices += _evidence_notices(model)
    if not reached.all():
        notices += _unreached_notices(model, reached)
    notices += _operation_notices(model, reached) + _handling_notices(model, reached) + _unused_notices(model)
    notices += [
        f"Caveat on {quote(model.modules[module])}: {record.caveat}"
        for module, record in model.records.items()
        if record.caveat and not any(record.caveat in notice for notice in model.notices)
    ]
    if chain.automaton is not None and chain.node is not None:
        seen = chain.automaton.occurring(chain.node.tolist())
        absent = [key for key, node in chain.automaton.nodes.items() if len(key) > 1 and node not in seen]
        if absent:
            notices.append(f"These histories never occur, so their keys are idle: {_labels(model, absent)}.")
    if chain.interface is not None:
        used = np.bincount(chain.interface + 1, minlength=len(model.interfaces) + 1)[1:]
        used[list(call_graph(model).interfaces())] = 1
        if unused := [pair for pair, count in zip(model.interfaces, used, strict=True) if not count]:
            notices.append(f"Control never passes over the interfaces {_labels(model, unused)}.")
    return notices


def zero_failure_bound(visits: float, confidence: float = 0.95) -> float:
    """The exact binomial upper bound on a failure probability, after `visits` without a failure."""
    return -math.expm1(math.log1p(-confidence) / visits)


def _unreached_notices(model: Architecture, reached: Bools) -> list[str]:
    """Name the modules that no run reaches. A module is reached if one of its operations is."""
    hierarchy, chain, entered = model.hierarchy, model.chain, reached.copy()
    for module in hierarchy.parents:
        if reached[module]:
            entered[list(hierarchy.lineage(module))] = True
    # A `when` entry without a law never appears in `chain.module`. To tell whether a run reaches it, test its
    # condition against the values of the variables in each state.
    for module, record in model.records.items() if chain.values is not None else ():
        if record.condition is not None and not entered[module]:
            holds = chain.visited == hierarchy.parents[module]
            for name, classes in record.condition.items():
                numbers = [model.variables[name].classes.index(value) for value in classes]
                holds &= np.isin(np.asarray(chain.values)[:, chain.variables.index(name)], numbers)
            entered[module] = holds.any()
    return [] if entered.all() else [f"No run reaches {named_modules(model, ~entered)}."]


def _operation_notices(model: Architecture, reached: Bools) -> list[str]:
    """Name the operations that make no calls although their module does, since calls are not inherited."""
    hierarchy = model.hierarchy
    bare = [
        m
        for m in model.operations
        if reached[m] and not hierarchy.calls(m) and hierarchy.calls(hierarchy.owner(m))
    ]
    if not bare:
        return []
    return [
        f"No calls for {listing(model.named(bare))}: an operation takes its module's law, but not its 'calls'. "
        "List them under each operation that makes them."
    ]


def _handling_notices(model: Architecture, reached: Bools) -> list[str]:
    unknown = {
        (model.hierarchy.base(module), operations_called(model, step.target))
        for module, record in model.records.items()
        if reached[module]
        for step in walk(record.calls)
        if step.handled == UNKNOWN
    }
    if not unknown:
        return []
    calls = "1 call is" if len(unknown) == 1 else f"{len(unknown):,} calls is"
    return [
        f"The handling of {calls} unknown. Figures take a failure there as fatal, and those marked 'if handled' "
        "as survived. 'archrel impact' ranks these calls as the experiments worth running."
    ]


def _unused_notices(model: Architecture) -> list[str]:
    used = Deployment(model, np.ones(len(model.modules), dtype=bool)).used if model.resources else []
    notices = []
    if unused := [name for name in model.resources if name not in used]:
        notices.append(f"No module runs on the resources {listing(unused)}.")
    if unread := [name for name in model.variables if name not in model.chain.variables]:
        notices.append(f"No module tests or uses the variables {listing(unread)}, so they change nothing.")
    return notices


def _evidence_notices(model: Architecture) -> list[str]:
    """Warn of the laws that are 0 only because no failure was observed."""
    unfailing = {
        module: law.visits
        for module, law in model.laws.counted.items()
        if law.failures == 0 and law.visits and model.hierarchy.source(module, "law") == module
    }
    if not unfailing:
        return []
    least = min(unfailing, key=unfailing.__getitem__)
    return [
        f"Never seen to fail, and so taken never to fail: {listing(model.named(list(unfailing)))}. That is "
        f"optimistic: the {unfailing[least]:,.0f} visits to {quote(model.modules[least])} only bound its failure "
        f"probability by {zero_failure_bound(unfailing[least]):.2g} (95%). {argument('interval')} allows for this."
    ]


def _labels(model: Architecture, histories: list[tuple[int, ...]] | list[tuple[int, int]]) -> str:
    more = f" and {len(histories) - _NAMED:,} more" if len(histories) > _NAMED else ""
    return ", ".join(quote(model.label(history)) for history in histories[:_NAMED]) + more
