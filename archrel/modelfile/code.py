"""Reads the key `code` of a model file, which derives the interfaces' failure laws from Python source."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping

from archrel.errors import listing
from archrel.files.reader import Reader
from archrel.files.yaml_tree import Node
from archrel.model.draft import Draft
from archrel.model.laws import PerVisit
from archrel.source.coupling import fit_theta, interface_sizes, match_modules
from archrel.source.scanning import scan

_Pair = tuple[str, str]


def add_interface_laws(reader: Reader, node: Node, draft: Draft) -> None:
    """Give a failure probability to each interface that is found in the source and has no law yet.

    The probability is q = 1 - exp(-theta m), where m is 1 plus the mean number of arguments of the
    interface's calls. The key `interface_failure` gives theta. Without it, theta is fitted to the interfaces
    that have evidence.
    """
    known = ("path", "interface_failure")
    fields = reader.fields(node, "code", known) if isinstance(node.value, dict) else {"path": node}
    if "path" not in fields:
        reader.refuse(node, "code", "'path' is missing. Add it, as in {path: src, interface_failure: 1e-6}.")
    stated = fields.get("interface_failure")
    theta = None if stated is None else reader.number(stated, "code.interface_failure")
    path = reader.path(fields["path"], "code.path")
    with reader.locating(fields["path"], "code.path"):
        scanned = reader.cached(("code", os.path.normpath(path)), lambda: scan(path))
    reader.notices += [f"code: {notice}" for notice in scanned.notices]
    # Operations and `when` entries inherit the interfaces of their module.
    modules = {name for name, module in draft.modules.items() if module.parent is None}
    names, ambiguous = match_modules(scanned.modules, modules)
    if ambiguous:
        message = f"several modules of the source could be {listing(ambiguous)}. Use the whole dotted name."
        reader.refuse(node, "code", message)
    if not names:
        message = (
            f"no module of the model is in the source. Name them as it does: {listing(scanned.modules)}."
        )
        reader.refuse(node, "code", message)
    if absent := sorted(modules.difference(names.values())):
        reader.notices.append(f"code: the source has no module {listing(absent)}, so it gives no law there.")
    sizes = interface_sizes(scanned, names)
    if theta is None:
        theta = _fitted_theta(reader, node, draft, sizes)
    without_law = [pair for pair in sizes if pair not in draft.interfaces]
    for pair in without_law:
        draft.interfaces[pair] = PerVisit(-math.expm1(-theta * sizes[pair]), math.exp(-theta * sizes[pair]))
    reader.notices.append(
        f"code: by a heuristic, each interface without a law ({len(without_law):,}) fails with probability "
        f"1 - exp(-{theta:.4g} m), where m is 1 plus the mean number of arguments of its calls. "
        "These figures are not measured, and add no width to an interval."
    )


def _fitted_theta(reader: Reader, node: Node, draft: Draft, sizes: Mapping[_Pair, float]) -> float:
    """Estimate theta by maximum likelihood, from the interfaces that have observed failures and visits.

    `sizes` has m for each (caller, callee). Evidence on an operation counts for the module that it belongs
    to.
    """
    evidence = []
    for ends, law in draft.interfaces.items():
        caller, callee = (list(draft.lineage(end))[-1] for end in ends)
        if (caller, callee) in sizes and law.failures is not None and law.visits:
            evidence.append((sizes[caller, callee], law.failures, law.visits))
    remedy = (
        "Give 'interface_failure', or more evidence under 'interfaces', as in {failures: 2, visits: 1000}."
    )
    if not evidence:
        reader.refuse(
            node, "code", f"no interface of the source has evidence to fit the heuristic to. {remedy}"
        )
    theta = fit_theta(evidence)
    if math.isinf(theta):
        reader.refuse(
            node, "code", f"the interfaces with evidence failed every time, which fits no law. {remedy}"
        )
    notice = f"code: interface_failure is fitted as {theta:.4g} to the interfaces with evidence ({len(evidence):,})."
    if not theta:
        notice += f" None of them failed, so the others are taken never to fail. {remedy}"
    elif draft.counted and all(failures for _, failures, _ in evidence):
        notice += " A learned model lists only the interfaces that failed, so this is likely too high."
    reader.notices.append(notice)
    return theta
