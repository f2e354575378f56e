"""Reads a scenario that is given as counts of its transitions, such as `{START -> a: 1, a -> END: 1}`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

from archrel.design.expected import ExpectedCounts
from archrel.errors import listing, quote
from archrel.files.reader import Reader
from archrel.files.yaml_tree import Node
from archrel.model.flow import ARROW, END, ROW_TOLERANCE, START

_Counts = dict[tuple[str, str], float]


def read_counts(reader: Reader, node: Node, where: str) -> tuple[ExpectedCounts, list[str]]:
    """Return the counts, scaled to one run, and the modules that they name."""
    counts: _Counts = {}
    faults = len(reader.faults.found)
    for key, value in reader.mapping(node, where).items():
        with reader.faults.catching():
            first, _, second = (name.strip() for name in key.partition(ARROW))
            if not (first and second) or ARROW in second or first == END or second == START:
                remedy = "Write it as 'START -> a', 'a -> b' or 'b -> END'."
                reader.refuse(value, where, f"{quote(key)} is not a transition. {remedy}")
            if (first, second) in counts:
                reader.refuse(value, where, f"the key {quote(key)} is repeated. Keep one.")
            counts[first, second] = reader.number(value, f"{where}.{key}")
    if len(reader.faults.found) > faults:
        reader.faults.check()
    modules = [
        name for name in dict.fromkeys(name for pair in counts for name in pair) if name not in (START, END)
    ]
    counts = {pair: count for pair, count in counts.items() if count}
    runs = sum(count for (first, _), count in counts.items() if first == START)
    if not runs or not math.isfinite(sum(counts.values()) / runs):
        reader.refuse(node, where, "nothing says where a run starts. Add a count such as 'START -> web: 1'.")
    _check_paths(reader, counts, node, where)
    if abs(runs - 1) > 1e-9:
        reader.notices.append(f"{where}: START is left {runs:g} times, so the counts are divided by that.")
    # The surplus of a name is how much more often it is entered than left.
    expected, surplus = ExpectedCounts(), dict.fromkeys((*modules, START, END), 0.0)
    for (first, second), count in counts.items():
        expected.count((first,), second, count / runs)
        surplus[first] -= count / runs
        surplus[second] += count / runs
    if uneven := [name for name in modules if abs(surplus[name]) > ROW_TOLERANCE]:
        reader.notices.append(
            f"{where}: {listing(uneven)} is not left as often as it is entered, so the visits will differ "
            "from these counts. Check for a missing return."
        )
    return expected, modules


def _check_paths(reader: Reader, counts: _Counts, node: Node, where: str) -> None:
    """Refuse the counts unless every module in them can be reached from START and can reach END."""
    used = dict.fromkeys(name for pair in counts for name in pair)
    from_start, to_end = _reached(START, counts), _reached(END, (pair[::-1] for pair in counts))
    if stuck := [name for name in used if name not in to_end and name != START]:
        reader.refuse(node, where, f"no count leads from {listing(stuck)} to END. Add the missing ones.")
    if unreachable := [name for name in used if name not in from_start]:
        reader.refuse(
            node, where, f"no count leads from START to {listing(unreachable)}. Add the missing ones."
        )


def _reached(origin: str, pairs: Iterable[tuple[str, str]]) -> set[str]:
    """The names that can be reached from `origin` along the edges in `pairs`, including `origin`."""
    following = defaultdict(list)
    for first, second in pairs:
        following[first].append(second)
    reached, waiting = {origin}, [origin]
    while waiting:
        new = set(following[waiting.pop()]) - reached
        reached |= new
        waiting += new
    return reached
