"""Reads the operational profile from the key `profile` of a model file.

A profile is made of blocks: one for the actors and one for each actor's use cases, or a single one for the
use cases if there are no actors. A block gives its weights directly, as ratings on a scale, or as pairwise
judgments for the analytic hierarchy process (AHP).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from archrel.design import ahp
from archrel.design.ahp import Judgment
from archrel.design.profile import ACTORS, USE_CASES, Priorities, Profile, use_case_probabilities
from archrel.errors import listing, quote, suggest
from archrel.files.io import StrPath, expect_path
from archrel.files.reader import Overrides, Reader, keyword
from archrel.files.yaml_tree import Node
from archrel.modelfile.keys import KEYS

_PAIRWISE = ("names", "compare", "matrix")  # the keys of a block of pairwise judgments
_BLOCK_KEYS = (*_PAIRWISE, "weights", "ratings", "scale")
_EXAMPLE = "{compare: [[a, b, 3]]}, {weights: {a: 3, b: 1}} or, to be asked, {names: [a, b]}"


@dataclass
class PairwiseBlock:
    """The names and pairwise judgments of one block. Some pairs may have no judgment yet."""

    names: dict[str, None] = field(default_factory=dict)  # an ordered set
    judgments: dict[frozenset[str], Judgment] = field(default_factory=dict)


def profile(path: StrPath, *, parameters: Overrides | None = None) -> Profile:
    """The operational profile: how often each use case runs, by the analytic hierarchy process (AHP).

    Parameters
    ----------
    path
        A model file, or a file that holds nothing but a `profile` block.
    parameters
        Values that replace the file's parameters, by name: numbers or expressions.

    Returns
    -------
    Profile
        The probability of each use case, and the weights and consistency ratios behind them.

    Examples
    --------
    >>> import archrel
    >>> round(archrel.profile("models/bookshop.yaml").use_cases["browse"], 3)
    0.676
    """
    expect_path(path)
    reader = Reader(path)
    root = reader.open()
    top = read_top(reader, root, parameters or {})
    if "profile" not in top:
        reader.report(
            root, "", "the file has no 'profile'. Add one, or let 'archrel profile --ask' write it."
        )
        reader.faults.check()
    comparisons = read_profile(reader, top["profile"])
    reader.faults.check()
    notices = tuple(dict.fromkeys((*reader.notices, *reader.scope.notices)))
    return Profile(use_case_probabilities(comparisons), comparisons, notices)


def read_top(reader: Reader, root: Node, parameters: Overrides) -> dict[str, Node]:
    """Check the format version, read the unit of time and the parameters, and return the top-level keys."""
    reader.check_version(root)
    top = reader.fields(root, "", KEYS)
    reader.header(top, parameters)
    return top


def read_profile(reader: Reader, node: Node) -> dict[str, Priorities]:
    """The weights of each block, by the block's name.

    Faults are collected in `reader.faults`, and the result is complete only if there were none.
    """
    comparisons: dict[str, Priorities] = {}
    with reader.faults.catching():
        parts = reader.fields(node, "profile", (ACTORS, USE_CASES))
        if USE_CASES not in parts:
            reader.refuse(node, "profile", f"'use_cases' is missing. Add it, as in {_EXAMPLE}.")
        for name, block, path in blocks(reader, parts):
            with reader.faults.catching():
                comparisons[name] = _read_block(reader, block, ".".join(path))
        if ACTORS in comparisons:
            actors, written = comparisons[ACTORS].weights, reader.mapping(parts[USE_CASES], "")
            check_actors(reader, parts[USE_CASES], actors)
            if missing := [actor for actor in actors if actor not in written]:
                message = f"the use cases of {listing(missing)} are missing. Add a block for each actor."
                reader.report(parts[USE_CASES], "profile.use_cases", message)
    return comparisons


def check_actors(reader: Reader, use_cases: Node, actors: Collection[str]) -> None:
    """Report each key under `use_cases` that is not one of the actors."""
    for name, block in reader.mapping(use_cases, "profile.use_cases").items():
        if name not in actors:
            message = f"{quote(name)} is not among the actors. {suggest(name, actors)}"
            reader.report(block, "profile.use_cases", message)


def blocks(reader: Reader, parts: dict[str, Node]) -> Iterator[tuple[str, Node, tuple[str, ...]]]:
    """Yield each block of a profile as (its name in the result, its node, the keys that lead to it)."""
    node = parts.get(USE_CASES, Node({}))
    if ACTORS not in parts:
        cases = node.value if isinstance(node.value, dict) else {}
        if cases and all(
            isinstance(v.value, dict) and keyword(k) not in _BLOCK_KEYS for k, v in cases.items()
        ):
            message = f"{listing(cases)} look like actors, but 'actors' is missing. Say how frequent each is."
            reader.refuse(parts[USE_CASES], "profile.use_cases", message)
        if USE_CASES in parts:
            yield USE_CASES, parts[USE_CASES], ("profile", USE_CASES)
        return
    yield ACTORS, parts[ACTORS], ("profile", ACTORS)
    for actor, block in reader.mapping(node, "profile.use_cases").items():
        if actor == ACTORS:
            reader.refuse(block, "profile.use_cases", "an actor cannot be named 'actors'. Rename it.")
        yield actor, block, ("profile", USE_CASES, actor)


def block_fields(reader: Reader, node: Node, where: str) -> dict[str, Node]:
    """The keys of a block, checked to give the weights in only one way."""
    if isinstance(node.value, list):
        reader.refuse(node, where, f"found a bare list. Say what it is, as in {_EXAMPLE}.")
    fields = reader.fields(node, where, _BLOCK_KEYS)
    ways = [keys for keys in (_PAIRWISE, ("weights",), ("ratings", "scale")) if fields.keys() & keys]
    if len(ways) > 1:
        reader.refuse(node, where, f"{listing(fields)} give the weights in two ways. Keep one.")
    if ("ratings" in fields) != ("scale" in fields):
        reader.refuse(node, where, "'ratings' and 'scale' go together. Add the other.")
    return fields


def _read_block(reader: Reader, node: Node, where: str) -> Priorities:
    fields = block_fields(reader, node, where)
    if "weights" in fields:
        written = reader.mapping(fields["weights"], f"{where}.weights")
        weights = {name: reader.number(value, f"{where}.weights.{name}") for name, value in written.items()}
        total = sum(weights.values())
        if 0 < max(weights.values(), default=0) < 1 and abs(total - 1) > 1e-9:
            reader.notices.append(f"{where}.weights sum to {total:.10g}, and are rescaled to sum to 1.")
        return Priorities(_normalised(reader, weights, node, where), None)
    if "ratings" in fields:
        scale, weights = _read_block(reader, fields["scale"], f"{where}.scale"), {}
        for name, value in reader.mapping(fields["ratings"], f"{where}.ratings").items():
            grade = reader.text(value, f"{where}.ratings.{name}")
            if grade not in scale.weights:
                message = f"{quote(grade)} is not on the scale. {suggest(grade, scale.weights)}"
                reader.report(value, f"{where}.ratings.{name}", message)
            weights[name] = scale.weights.get(grade, 1.0)
        return Priorities(_normalised(reader, weights, node, where), scale.consistency_ratio)
    return _judged(reader, read_pairs(reader, fields, where), node, where)


def _normalised(reader: Reader, weights: dict[str, float], node: Node, where: str) -> dict[str, float]:
    total = sum(weights.values())
    if not 0 < total < math.inf:
        reader.refuse(node, where, f"the weights sum to {total:g}. Give a finite sum above 0.")
    return {name: weight / total for name, weight in weights.items()}


def _judged(reader: Reader, pairs: PairwiseBlock | None, node: Node, where: str) -> Priorities:
    """The AHP weights of a block, with notices for missing and inconsistent judgments.

    `pairs` is None if the block had faults, which are then raised.
    """
    if pairs is None:
        reader.faults.check()
    if not (pairs and pairs.names):
        reader.refuse(node, where, f"there is nothing to weigh. Write it as in {_EXAMPLE}.")
    names, judgments = list(pairs.names), list(pairs.judgments.values())
    with reader.locating(node, where):
        weights, ratio = ahp.weigh(names, judgments)
    if len(judgments) < (all_pairs := math.comb(len(names), 2)):
        check = "no judgment checks another" if len(judgments) < len(names) else "the ratio checks only those"
        reader.notices.append(
            f"{where}: {len(judgments)} of {all_pairs} pairs are compared. The rest are inferred, and {check}."
        )
    if ratio > ahp.ACCEPTABLE:
        worst = ahp.most_inconsistent(names, judgments)
        judgment = worst.judgment
        line = f" (line {judgment.line})" if judgment.line else ""
        reader.notices.append(
            f"{where}: the consistency ratio is {ratio:.3g}, above {ahp.ACCEPTABLE}. Look again at "
            f"{quote(judgment.first)} against {quote(judgment.second)}{line}: it is given as "
            f"{ratio_text(judgment.ratio)}, and the other judgments imply {ratio_text(worst.implied)}."
            + " Changing another judgment could mend it equally well."
            * worst.tied
        )
    elif cycle := ahp.intransitive_cycle(judgments):
        circle = " over ".join(map(quote, [*cycle, cycle[0]]))
        reader.notices.append(
            f"{where}: the judgments go round in a circle: {circle}. They cannot all hold, though the "
            f"consistency ratio is only {ratio:.3g}. Look again at these pairs."
        )
    return Priorities(weights, ratio)


def ratio_text(ratio: float) -> str:
    """A ratio as people write it, such as `3` or `1/3`."""
    return f"{ratio:.3g}" if ratio > 0.999 else f"1/{1 / ratio:.3g}"


def read_pairs(reader: Reader, fields: dict[str, Node], where: str) -> PairwiseBlock | None:
    """Read the names and judgments of a block. Return None if a fault was reported in any of them."""
    pairs, faults = PairwiseBlock(), len(reader.faults.found)
    for item in reader.sequence(fields["names"], f"{where}.names") if "names" in fields else ():
        name = reader.text(item, f"{where}.names")
        if name in pairs.names:
            reader.refuse(item, f"{where}.names", f"{quote(name)} is repeated. Keep one.")
        pairs.names[name] = None
    listed = list(pairs.names)
    for first, second, value, at in (
        *_matrix_entries(reader, fields, listed, where),
        *_compare_entries(reader, fields, where),
    ):
        with reader.faults.catching():
            for name in (first, second):
                if listed and name not in pairs.names:
                    reader.refuse(value, at, f"{quote(name)} is not among the names. {suggest(name, listed)}")
                pairs.names[name] = None
            _add_judgment(
                reader, pairs, Judgment(first, second, read_ratio(reader, value, at), value.line), at
            )
    if len(pairs.names) > ahp.MAX_NAMES:
        message = f"more than {ahp.MAX_NAMES} names are compared. Use 'ratings' or 'weights'."
        reader.refuse(next(iter(fields.values())), where, message)
    return pairs if len(reader.faults.found) == faults else None


def read_ratio(reader: Reader, node: Node, where: str) -> float:
    ratio = reader.number(node, where, least=None)
    if not 1 / ahp.MAX_RATIO <= ratio <= ahp.MAX_RATIO:
        remedy = "Give a ratio from 1e-6 to 1e6, such as 3, or 1/3 for a third as frequent."
        reader.refuse(node, where, f"{quote(node.value)} is out of range. {remedy}")
    return ratio


_WrittenJudgment = tuple[str, str, Node, str]  # the two names, the ratio's node, and the key path for errors


def _compare_entries(reader: Reader, fields: dict[str, Node], where: str) -> Iterator[_WrittenJudgment]:
    """Yield the judgments in the list under `compare`."""
    node, where = fields.get("compare", Node("")), f"{where}.compare"
    for item in () if node.is_empty else reader.sequence(node, where):
        if not isinstance(item.value, list) or len(item.value) != 3:
            message = "a comparison has two names and a ratio. Write [a, b, 3] if a is 3 times as frequent"
            reader.report(item, where, f"{message}, with decimals as in 0.5.")
            continue
        first, second = (reader.text(name, where) for name in item.value[:2])
        yield first, second, item.value[2], where


def _matrix_entries(
    reader: Reader, fields: dict[str, Node], names: list[str], where: str
) -> Iterator[_WrittenJudgment]:
    """Yield the judgments in the `matrix`, row against column. Gaps are skipped."""
    if "matrix" not in fields:
        return
    node, where = fields["matrix"], f"{where}.matrix"
    rows = reader.sequence(node, where)
    if len(rows) != len(names):
        message = f"it has {len(rows)} rows for {len(names)} names. List one name for each row under 'names'."
        reader.refuse(node, where, message)
    for first, row in zip(names, rows, strict=True):
        cells = reader.sequence(row, where)
        if len(cells) != len(names):
            message = (
                f"the row of {quote(first)} has {len(cells)} entries. Give {len(names)}, with ~ for a gap."
            )
            reader.report(row, where, message)
            continue
        for second, cell in zip(names, cells, strict=True):
            if not cell.is_empty and cell.value not in ("-", "?"):
                yield first, second, cell, where


def _add_judgment(reader: Reader, pairs: PairwiseBlock, new: Judgment, where: str) -> None:
    """Add a judgment to the block, and refuse it if it contradicts an earlier one of the same pair."""
    node = Node("", new.line)
    if new.first == new.second:
        if new.ratio != 1:
            message = f"{quote(new.first)} cannot be {new.ratio:g} times as frequent as itself. Write 1."
            reader.refuse(node, where, message)
        return
    key = frozenset((new.first, new.second))
    old = pairs.judgments.setdefault(key, new)
    small, large = sorted((old, new), key=lambda judgment: judgment.ratio)
    if old.first == new.first:
        agree = math.isclose(old.ratio, new.ratio)
    else:  # a reciprocal may be rounded to two decimals: 0.33 for 1/3, or 0.13 for 1/8
        agree = abs(small.ratio - 1 / large.ratio) <= min(0.00501, 0.05 / large.ratio)
    if not agree:
        line = f" on line {old.line}" if old.line else ""
        reader.refuse(
            node,
            where,
            f"[{new.first}, {new.second}, {ratio_text(new.ratio)}] contradicts "
            f"[{old.first}, {old.second}, {ratio_text(old.ratio)}]{line}. Keep one of them.",
        )
    pairs.judgments[key] = large  # of 3 and 0.33, the larger is the one that was not rounded
