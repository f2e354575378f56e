"""A heuristic failure probability for an interface, from its data coupling: q = 1 - exp(-theta m).

The size m counts 1 for the call itself and 1 for each argument, averaged over the interface's call sites.
Each of these is taken to fail independently, with the same small hazard theta.
"""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from archrel.model.flow import ARROW
from archrel.source.module_names import prefixes
from archrel.source.scanning import Scan


def match_modules(scanned: Collection[str], modules: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Return the model's name for each scanned module that has one, and the model's ambiguous names.

    A model may use the dotted name, or a suffix of it that only one module has (`db` for `shop.db`). A package
    stands for all that it holds, unless the model names something inside it.
    """
    by_suffix: dict[str, set[str]] = defaultdict(set)
    for parts in (name.split(".") for name in scanned):
        for end in range(1, len(parts) + 1):
            for first in range(end):
                by_suffix[".".join(parts[first:end])].add(".".join(parts[:end]))
    candidates = {name: {name} & by_suffix[name] or by_suffix[name] for name in modules}
    model_names = {
        full: name
        for name in sorted(modules, key=len)
        if len(candidates[name]) == 1
        for full in candidates[name]
    }
    split_packages = {prefix for full in model_names for prefix in _packages_of(full)}
    matched = {}
    for name in scanned:
        owner = next((p for p in (name, *_packages_of(name)) if p in model_names), None)
        if owner == name or (owner is not None and owner not in split_packages):
            matched[name] = model_names[owner or name]
    return matched, [name for name in modules if len(candidates[name]) > 1]


def _packages_of(name: str) -> list[str]:
    """Return the packages that contain a module, the innermost first."""
    return prefixes(name.split(".")[:-1])[::-1]


def interface_sizes(scan: Scan, names: Mapping[str, str]) -> dict[tuple[str, str], float]:
    """Return m = 1 + arguments / call_sites for each (caller, callee). `names` is from `match_modules`."""
    totals: dict[tuple[str, str], tuple[int, int]] = {}
    for key, interface in scan.interfaces.items():
        caller, _, callee = key.partition(f" {ARROW} ")
        if caller in names and callee in names and names[caller] != names[callee]:
            sites, arguments = totals.get(pair := (names[caller], names[callee]), (0, 0))
            totals[pair] = sites + interface.call_sites, arguments + interface.arguments
    return {pair: 1 + arguments / sites for pair, (sites, arguments) in totals.items()}


def fit_theta(evidence: Sequence[tuple[float, float, float]]) -> float:
    """Return the maximum-likelihood theta, from the (m, failures, visits) of some interfaces.

    The model is binomial, with a complementary log-log link. For f failures in n visits, the derivative of
    the log-likelihood is sum f m / (exp(theta m) - 1) - sum (n - f) m. It falls steadily from infinity, so it
    has one root.
    """
    from scipy.optimize import brentq

    size, failures, visits = np.array(evidence, dtype=float).T
    failed, survived = failures.sum(), ((visits - failures) * size).sum()
    if not (failed and survived):
        return math.inf if failed else 0.0

    def score(log_theta: float) -> float:
        hazard = math.exp(log_theta) * size
        return float((failures * size * np.exp(-hazard) / -np.expm1(-hazard)).sum() - survived)

    # The bounds 1/x - 1/2 < 1/(exp(x) - 1) < 1/x bracket the root. Each end is moved out by a factor of 2, so
    # that rounding cannot put the root outside.
    low, high = failed / (survived + (failures * size).sum() / 2) / 2, 2 * failed / survived
    logging.getLogger(__name__).info("interface_failure: maximum likelihood by Brent's method")
    return math.exp(brentq(score, math.log(low), math.log(high), xtol=1e-14))
