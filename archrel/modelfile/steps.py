"""Read a module's `calls` in a model file. Each item is a step: one call, or a group of steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from archrel.errors import listing
from archrel.files.reader import keyword
from archrel.files.yaml_tree import Node
from archrel.frozen import FrozenDict
from archrel.model.calls import UNKNOWN, Handling, Step, Survived
from archrel.model.laws import Chance
from archrel.modelfile.fields import ModelContext

TARGETS = ("call", "calls", "any", "one_of")  # these keys say what a step does
# These keys say how often a step is taken, and what happens when it fails.
POLICIES = ("attempts", "fallback", "handled", "optional", "count", "probability")
KEYS = (*TARGETS, "need", *POLICIES, "weight")
MAX_ATTEMPTS = 1000  # the largest `attempts` of a step
MAX_COUNT = 1_000_000_000  # the largest `count` of a step


def read_steps(context: ModelContext, node: Node, where: str, *, weighted: bool = False) -> tuple[Step, ...]:
    """Read a list of steps, or a single one. An invalid step is reported and replaced with an empty one.

    `weighted` allows the key `weight`, for the options of a `one_of`.
    """
    if node.is_empty:
        return ()
    steps = []
    for number, item in enumerate(node.value if isinstance(node.value, list) else [node], 1):
        steps.append(Step())
        with context.faults.catching():
            steps[-1] = _step(context, item, f"{where}[{number}]", weighted)
    return tuple(steps)


def _step(context: ModelContext, node: Node, where: str, weighted: bool = False) -> Step:
    reader = context.reader
    if isinstance(node.value, list):
        return Step(calls=read_steps(context, node, where), where=where)
    if isinstance(node.value, str):
        return Step(call=_callee(context, node, where), where=where)
    if "retries" in map(keyword, node.value):
        reader.refuse(node, where, "'retries' is not a key. Give 'attempts', which counts the first try too.")
    fields = reader.fields(node, where, KEYS)
    targets = [key for key in TARGETS if key in fields]
    if len(targets) > 1:
        reader.refuse(
            node, where, f"{listing(targets)} are different steps. Keep one, and list the other beside it."
        )
    if not targets and not (weighted and fields.keys() == {"weight"}):
        reader.refuse(node, where, f"say what the step does, with one of {listing(TARGETS)}.")
    if "weight" in fields and not weighted:
        reader.refuse(
            node, where, "'weight' goes with the options of a 'one_of'. Here, give a 'probability'."
        )
    if "need" in fields and "any" not in fields:
        reader.refuse(node, where, "'need' goes with 'any'. Remove it.")
    if "optional" in fields and "handled" in fields:
        reader.refuse(node, where, "'optional: true' is 'handled: 1'. Keep one.")
    values: dict[str, Any] = {}
    for key, value in fields.items():
        with context.faults.catching():
            values["handled" if key == "optional" else key] = _READERS[key](context, value, f"{where}.{key}")
            if key in ("handled", "probability", "weight") and values[key] != UNKNOWN:
                context.keep_formula(value, "step", where, key)
    step = Step(**values, where=where)
    if step.any and step.need > len(step.any):
        message = f"{step.need} of {len(step.any)} can never succeed. Give {len(step.any)} or fewer."
        reader.refuse(fields["need"], f"{where}.need", message)
    return step


def _callee(context: ModelContext, node: Node, where: str) -> str:
    name = context.reader.text(node, where)
    if not context.is_module(name):
        context.reader.refuse(node, where, context.unknown_module(name))
    return name


def _members(context: ModelContext, node: Node, where: str, *, weighted: bool = False) -> tuple[Step, ...]:
    if not context.reader.sequence(node, where):
        context.reader.refuse(node, where, "the list is empty. Name the steps, or remove it.")
    return read_steps(context, node, where, weighted=weighted)


def _options(context: ModelContext, node: Node, where: str) -> tuple[Step, ...]:
    """Read the options of a `one_of`. Either all have a weight or none has."""
    faults = len(context.faults.found)
    options = _members(context, node, where, weighted=True)
    weights = [option.weight for option in options if option.weight is not None]
    if len(context.faults.found) > faults:
        return ()
    if not weights:
        context.reader.notices.append(
            f"{where}: no option has a 'weight', so all are taken as equally likely."
        )
    elif len(weights) < len(options):
        context.reader.refuse(node, where, "only some options have a 'weight'. Give each one.")
    elif not 0 < sum(weights) < math.inf:
        context.reader.refuse(node, where, f"the weights sum to {sum(weights):g}. Give a finite sum above 0.")
    return options


def _attempts(context: ModelContext, node: Node, where: str) -> int:
    attempts = context.reader.whole_number(node, where, least=None)
    if not 1 <= attempts <= MAX_ATTEMPTS:
        message = f"{attempts} is out of range. Give 1 to {MAX_ATTEMPTS:,}: attempts count the first try too."
        context.reader.refuse(node, where, message)
    return attempts


def _handled(context: ModelContext, node: Node, where: str) -> Handling:
    """Read the probability that the caller survives a failure of the step, or the counts that estimate it."""
    reader = context.reader
    if isinstance(node.value, str) and keyword(node.value) == UNKNOWN:
        return UNKNOWN
    if isinstance(node.value, str) and keyword(node.value) in ("true", "false"):
        return Chance(1.0, 0.0) if reader.flag(node, where) else Chance(0.0, 1.0)
    if not isinstance(node.value, dict):
        return Chance(*reader.probability(node, where))
    fields = reader.fields(node, where, ("survived", "of"))
    if len(fields) < 2:
        reader.refuse(node, where, "give both figures, as in {survived: 47, of: 48}.")
    survived, of = (reader.number(fields[key], f"{where}.{key}") for key in ("survived", "of"))
    if of == 0 or survived > of:
        remedy = "Write 'unknown' if the call never failed." if of == 0 else "Give no more than there were."
        reader.refuse(node, where, f"{survived:g} survived of {of:g} failures is no ratio. {remedy}")
    return Survived(survived, of)


def _count(context: ModelContext, node: Node, where: str) -> int | Mapping[int, float]:
    """Read how many times a step is taken: a whole number, or a weight for each possible number."""
    reader = context.reader

    def read_count(value: Node) -> int:
        count = reader.number(value, where)
        if not count.is_integer() or count > MAX_COUNT:
            remedy = f"Give a whole number up to {MAX_COUNT:,}, or weights of counts, as in {{2: 1, 3: 1}}."
            reader.refuse(value, where, f"{count:.10g} is not a count. {remedy}")
        return int(count)

    if not isinstance(node.value, dict):
        return read_count(node)
    weights: dict[int, float] = {}
    for written, value in node.value.items():
        if (count := read_count(Node(written, value.line))) in weights:
            reader.refuse(value, where, f"the count {count} is repeated. Keep one.")
        weights[count] = reader.number(value, f"{where}.{written}")
        context.keep_formula(value, "step", where.removesuffix(".count"), "count", str(count))
    if not 0 < sum(weights.values()) < math.inf:
        reader.refuse(
            node, where, f"the weights sum to {sum(weights.values()):g}. Give a finite sum above 0."
        )
    return FrozenDict(weights)


_READERS: dict[str, Callable[[ModelContext, Node, str], Any]] = {
    "call": _callee,
    "calls": read_steps,
    "any": _members,
    "one_of": _options,
    "need": lambda context, node, where: context.reader.whole_number(node, where, least=1),
    "attempts": _attempts,
    "fallback": _step,
    "handled": _handled,
    "optional": lambda context, node, where: Chance(1.0, 0.0) if context.reader.flag(node, where) else None,
    "count": _count,
    "probability": lambda context, node, where: Chance(*context.reader.probability(node, where)),
    "weight": lambda context, node, where: context.reader.number(node, where),
}
