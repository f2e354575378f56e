"""A fitted program as the steps of a model file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from archrel.learn.calls.programs import Fitted, Place, Program
from archrel.learn.calls.steps import in_turn, one_of, survived
from archrel.model.calls import UNKNOWN, Step


def program_steps(fitted: Fitted, call: Callable[[int], Step]) -> tuple[Step, ...]:
    """`call` gives the step that calls a target."""

    def outer(program: Program, place: Place) -> list[Step]:
        """The steps whose failure would end the caller each say how often that was seen."""
        parts = [(part, (*place, number)) for number, part in enumerate(program.parts)]
        if program.kind == "calls":
            return [step for part in parts for step in outer(*part)]
        if program.kind == "one_of":
            options = [in_turn(outer(*part)) for part in parts]
            return [one_of(list(zip(program.weights, options, strict=True)))]
        step, seen = inner(program, place), fitted.failures.get(place, 0)
        return [
            step
            if program.kind == "optional"
            else replace(step, handled=survived(0, seen) if seen else UNKNOWN)
        ]

    def inner(program: Program, place: Place) -> Step:
        parts = [inner(part, (*place, number)) for number, part in enumerate(program.parts)]
        match program.kind:
            case "call":
                return call(program.number)
            case "calls":
                return in_turn(parts)
            case "one_of":
                return one_of(list(zip(program.weights, parts, strict=True)))
            case "any":
                return Step(any=tuple(parts), need=program.number)
            case "retry":
                return replace(_open(parts[0], "attempts"), attempts=program.number)
            case "optional":
                seen = fitted.failures.get((*place, 0), 0)
                return replace(_open(parts[0], "handled"), handled=survived(seen, seen) if seen else UNKNOWN)
        last = parts[-1]
        for earlier in reversed(parts[:-1]):
            last = replace(_open(earlier, "fallback"), fallback=last)
        return last

    return tuple(outer(fitted.program, ()))


def _open(step: Step, key: str) -> Step:
    """The step, within another if it has this key already, or one that would apply after it."""
    taken = {
        "attempts": step.attempts > 1,
        "fallback": step.fallback is not None,
        "handled": step.handled is not None,
    }
    return Step(calls=(step,)) if any(list(taken.values())[list(taken).index(key) :]) else step
