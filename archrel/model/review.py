"""What a user should know about a model before trusting its figures."""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Bools
from archrel.errors import InputError, listing, quote
from archrel.model.architecture import Architecture
from archrel.model.laws import PerVisit

_NAMED = 6


def named_modules(model: Architecture, chosen: Bools) -> str:
    """`'a', 'b' and 4 more`, without making a million names."""
    (numbers,) = np.nonzero(chosen)
    more = f" and {len(numbers) - _NAMED:,} more" if len(numbers) > _NAMED else ""
    return listing(model.named(numbers[:_NAMED].tolist())) + more


def untimed(model: Architecture) -> Bools:
    """The modules with a reachable visit whose time is not given."""
    chain = model.chain
    return np.bincount(chain.module[np.isnan(chain.time)], minlength=len(model.modules)) > 0


def needs_time(model: Architecture) -> Bools:
    """The modules that fail by execution time but have none."""
    by_time = model.laws.rate > 0
    by_time[list(model.laws.varying)] = True
    return by_time & untimed(model)


def needs_time_message(modules: str) -> str:
    return f"{modules}: a failure rate needs the time that a visit takes. Add one, as in 'time: 5 ms'."


def review(model: Architecture) -> list[str]:
    """The notices that every result for this model carries. Raises if it cannot be analysed."""
    chain, notices = model.chain, list(model.notices)
    if (missing := needs_time(model)).any():
        raise InputError(needs_time_message(named_modules(model, missing)))
    reached = np.bincount(chain.module, minlength=len(model.modules)) > 0
    if (lawless := reached & ~model.laws.stated).any():
        notices.append(f"No failure law for {named_modules(model, lawless)}: taken never to fail.")
    notices += _evidence_notices(model)
    if not reached.all():
        notices.append(f"No run reaches {named_modules(model, ~reached)}.")
    if chain.automaton is not None and chain.node is not None:
        seen = chain.automaton.occurring(chain.node.tolist())
        idle = [key for key, node in chain.automaton.nodes.items() if len(key) > 1 and node not in seen]
        if idle:
            notices.append(f"These histories never occur, so their keys are idle: {_labels(model, idle)}.")
    if chain.interface is not None:
        used = np.bincount(chain.interface + 1, minlength=len(model.interfaces) + 1)[1:]
        if unused := [pair for pair, count in zip(model.interfaces, used, strict=True) if not count]:
            notices.append(f"Control never passes over the interfaces {_labels(model, unused)}.")
    return notices


def zero_failure_bound(visits: float, confidence: float = 0.95) -> float:
    """The largest failure probability that `visits` without a failure support (exact binomial)."""
    return -math.expm1(math.log1p(-confidence) / visits)


def _evidence_notices(model: Architecture) -> list[str]:
    unfailing = {
        module: law.visits
        for module, law in model.laws.written.items()
        if isinstance(law, PerVisit) and law.failures == 0 and law.visits
    }
    if not unfailing:
        return []
    least = min(unfailing, key=unfailing.__getitem__)
    return [
        f"Never seen to fail, and so taken never to fail: {listing(model.named(list(unfailing)))}. That is "
        f"optimistic: the {unfailing[least]:,.0f} visits to {quote(model.modules[least])} only bound its failure "
        f"probability by {zero_failure_bound(unfailing[least]):.2g} (95%). 'analyze --interval' allows for this."
    ]


def _labels(model: Architecture, histories: list[tuple[int, ...]] | list[tuple[int, int]]) -> str:
    more = f" and {len(histories) - _NAMED:,} more" if len(histories) > _NAMED else ""
    return ", ".join(quote(model.label(history)) for history in histories[:_NAMED]) + more
