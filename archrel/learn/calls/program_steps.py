"""Writes a program that was fitted to an operation's calls as the steps of a model file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from archrel.learn.calls.programs import FittedProgram, PartPath, Program
from archrel.learn.calls.steps import in_turn, one_of, survived
from archrel.model.calls import UNKNOWN, Step


def program_steps(fitted: FittedProgram, call: Callable[[int], Step]) -> tuple[Step, ...]:
    """Return the program's steps. `call` gives the step that calls a target."""

    def outer(program: Program, path: PartPath) -> list[Step]:
        """Return the steps of a part at the top level, where a failure that is not handled is fatal.

        Each such step records how often it was seen to fail, as the evidence that the caller does not survive
        it.
        """
        parts = [(part, (*path, number)) for number, part in enumerate(program.parts)]
        if program.kind == "calls":
            return [step for part in parts for step in outer(*part)]
        if program.kind == "one_of":
            options = [in_turn(outer(*part)) for part in parts]
            return [one_of(list(zip(program.weights, options, strict=True)))]
        step, failures = inner(program, path), fitted.failures.get(path, 0)
        return [
            step
            if program.kind == "optional"
            else replace(step, handled=survived(0, failures) if failures else UNKNOWN)
        ]

    def inner(program: Program, path: PartPath) -> Step:
        """Return the single step for a part, leaving its failure to whatever encloses it."""
        parts = [inner(part, (*path, number)) for number, part in enumerate(program.parts)]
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
                return replace(_ready_for(parts[0], "attempts"), attempts=program.number)
            case "optional":
                failures = fitted.failures.get((*path, 0), 0)
                return replace(
                    _ready_for(parts[0], "handled"),
                    handled=survived(failures, failures) if failures else UNKNOWN,
                )
        last = parts[-1]  # the remaining kind is "fallback"
        for earlier in reversed(parts[:-1]):
            last = replace(_ready_for(earlier, "fallback"), fallback=last)
        return last

    return tuple(outer(fitted.program, ()))


def _ready_for(step: Step, key: str) -> Step:
    """Return the step in a form on which `key` can be set so that it applies to the whole step.

    The keys apply from the inside out in the order below. So a step that already has this key, or a later
    one, is wrapped in another step.
    """
    taken = {
        "attempts": step.attempts > 1,
        "fallback": step.fallback is not None,
        "handled": step.handled is not None,
    }
    return Step(calls=(step,)) if any(list(taken.values())[list(taken).index(key) :]) else step
