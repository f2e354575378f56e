"""Turns UML's combined fragments (`alt`, `opt`, `loop` and groups) into choices and loops.

The probabilities and counts come from the guards. Where a guard gives none, a default is used and reported.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from archrel.design.interaction import Choice, FileLocation, Loop, Steps
from archrel.design.readers import guards, loop_counts
from archrel.design.readers.drawn import Operand, fault
from archrel.design.readers.guards import GuardValue
from archrel.errors import InputError, quote
from archrel.expressions import Scope, complement
from archrel.model.flow import ROW_NOTICE, ROW_TOLERANCE

MAX_PASSES = 1e9  # the limit on the count of one loop

# A label that starts with one of these words suggests that its block does not always run.
_CONDITIONAL = re.compile(r"\W*+(?:opt|optional|optionally|alt|if)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Fragments:
    """Builds the steps of a fragment from its guards and its resolved bodies.

    Guards are evaluated in `scope`. Each assumption is reported by calling `assume(notice, location)`.
    """

    scope: Scope
    assume: Callable[[str, FileLocation], None]

    def group_count(self, operand: Operand) -> GuardValue | None:
        """The number of passes if the label of a group makes it a loop, or else None.

        A label is free text, so the count must be unambiguous or the label must start with a word for a loop:
        `group retry 3 times` is a loop, but `group failed 3 times` is not.
        """
        label = operand.guard[: guards.MAX_GUARD]
        loop = loop_counts.names_a_loop(label)
        if loop:  # `loop (3)` needs no `times`
            label = re.sub(r"(?i)^\s*+loop\b", "", label)
        count = loop_counts.passes(label, self.scope.parameters, bare=loop)
        return count if count and (count.unambiguous or loop) else None

    def part(self, operand: Operand, body: Steps) -> Steps:
        """The steps of a group, or of a branch of `par`.

        It runs exactly once, unless its label states a count or a probability.
        """
        label, location = operand.guard[: guards.MAX_GUARD], operand.location
        if count := self.group_count(operand):
            return (self.loop(operand, body, count),)
        if guards.setting(operand.guard, "p") is not None:
            return (self.choice([operand], [body], optional=True),)
        counted = loop_counts.names_a_loop(label) or loop_counts.passes(
            label, self.scope.parameters, bare=False
        )
        if body and counted:
            self.assume("the block runs once, whatever its label says. Add a count, as in [n=3].", location)
        elif body and (_CONDITIONAL.match(label) or guards.probability(label)):
            self.assume(
                "the block always runs, whatever its label says. Add a probability, as in [p=0.9].", location
            )
        return body

    def choice(self, operands: Sequence[Operand], bodies: Sequence[Steps], *, optional: bool) -> Choice:
        """The choice among these branches. Those without a probability share equally what the others leave.

        If `optional`, there is one more branch, which is empty and has no guard.
        """
        location = operands[0].location
        stated = [self._probability(guards.probability(o.guard), o) for o in operands]
        for operand in operands:
            if re.search(r"\[\s*+n\s*+=(?!=)", operand.guard):
                self.assume(
                    "a count on a branch is not used. Put a 'loop' block inside it.", operand.location
                )
        if optional:
            stated, bodies = [*stated, None], [*bodies, ()]
        total, unstated = sum((p for p in stated if p is not None), Decimal(0)), stated.count(None)
        if total > 1 + ROW_TOLERANCE or (not unstated and total < 1 - ROW_TOLERANCE):
            remedy = "Make them sum to 1" + (", or add an empty 'else' for the rest." if total < 1 else ".")
            raise InputError(f"the probabilities of these branches sum to {float(total):.10g}. {remedy}")
        rest = max(float(complement(total)), 0.0) if unstated else 0.0
        if abs(float(total) + rest - 1) > ROW_NOTICE:
            self.assume("the probabilities of the branches are rescaled to sum to 1.", location)
        if unstated > 1 and any(bodies):
            if optional and len(operands) == 1:
                self.assume(
                    "no probability, so the block runs half of the time. Add one, as in [p=0.9].", location
                )
            else:
                self.assume(
                    "branches with no probability get equal shares. Add some, as in [p=0.9].", location
                )
        elif unstated and not rest and not optional:
            self.assume("the other branches sum to 1, so the one with no probability never runs.", location)
        chances = [(rest / unstated if p is None else float(p)) / (float(total) + rest) for p in stated]
        return Choice(tuple(zip(chances, bodies, strict=True)))

    def _probability(self, stated: GuardValue | None, operand: Operand) -> Decimal | None:
        """Evaluate the probability that a guard states, and check its range."""
        if stated is None:
            return None
        try:
            value = self.scope.exact(stated.text)
        except InputError as error:
            raise fault(str(error), operand.location) from None
        if not 0 <= value <= 1:
            message = f"{quote(stated.text)} is not a probability. Give a value from 0 to 1, as in [p=0.9]."
            raise fault(message, operand.location)
        if not stated.unambiguous:
            self.assume("a percentage in a guard is read as the probability of its branch.", operand.location)
        return value

    def loop(self, operand: Operand, body: Steps, count: GuardValue | None) -> Loop:
        """The loop with this count, and with the probability of each pass if the guard states one.

        A range of counts is replaced by its midpoint. With a probability and no count, the number of passes
        is geometric. With neither, there is one pass.
        """
        guard, location = operand.guard, operand.location
        # In a header such as `p = 0; p < 5; p++`, p is the index and not a probability.
        is_for_loop = loop_counts.has_index(guard) and not re.search(r"\[\s*+p\s*+=[^;,<>\]]*+\]", guard)
        enter = None if is_for_loop else self._probability(guards.stated_probability(guard), operand)
        if count is not None:
            ends = [self._count(text) for text in (count.least or count.text, count.text)]
            passes = sum(ends) / 2
            if count.least or not count.unambiguous:
                self.assume(
                    f"{quote(guard.strip())} is taken as {passes:g} passes. State the mean, as in [n=2].",
                    location,
                )
        elif enter is None:
            passes = 1
            if body:
                self.assume("no count, so the loop makes one pass. Add one, as in 'loop 3 times'.", location)
        elif enter == 1:
            raise InputError("a loop that goes on with probability 1 never ends. Lower it, or add a count.")
        else:
            passes = math.inf
        if enter is None:
            return Loop(body, passes)
        self.assume("the probability of a loop is tested before every pass, the first too.", location)
        return Loop(body, passes, float(enter), float(complement(enter)))

    def _count(self, text: str) -> float:
        count = self.scope.value(text)
        if not 0 <= count <= MAX_PASSES:
            raise InputError(
                f"a loop cannot make {quote(text)} passes. Give a count from 0 to {MAX_PASSES:,.0f}."
            )
        return count
