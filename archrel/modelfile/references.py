"""Solve a file that a model file refers to: the architecture of a subsystem, or an availability file."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import archrel  # each kind of file may refer to the other, so importing their readers would be circular
from archrel.arguments import argument
from archrel.errors import Fault, InputError, quote
from archrel.expressions import TIME
from archrel.files.reader import Reader
from archrel.files.yaml_tree import Node
from archrel.model.architecture import Method, least_exact
from archrel.model.laws import Chance, PerVisit
from archrel.modelfile.fields import ModelContext

MAX_DEPTH = 20  # files in a chain of references
_MOST_NOTICES = 10  # notices that are passed on from each file that is referred to
Solution = TypeVar("Solution")

# The chain of references that is being followed, to detect a cycle.
_open_files: ContextVar[tuple[str, ...]] = ContextVar("open_files", default=())
# The solution of each file, so that a file that is referred to many times is solved once.
_solved: ContextVar[dict[tuple[str, object], object] | None] = ContextVar("solved", default=None)


class Subsystem(NamedTuple):
    """The result of one run of another model, which stands for one visit to a module."""

    law: PerVisit
    time: float | None  # of one run
    time_unit: str | None
    method: Method


def read_subsystem(context: ModelContext, node: Node, where: str) -> tuple[PerVisit, float | None]:
    """Solve the model that `node` names. Return the law and the mean time of one run.

    The time is in this file's unit. It is None if it is unknown, or if only one of the files has a unit.
    """
    reader = context.reader
    subsystem = _follow(reader, node, where, _subsystem)
    context.method = least_exact(context.method, subsystem.method)
    if subsystem.time is None or subsystem.time_unit is None or reader.scope.time_unit is None:
        return subsystem.law, subsystem.time if subsystem.time_unit == reader.scope.time_unit else None
    return subsystem.law, subsystem.time * reader.scope.value(f"1 {subsystem.time_unit}", TIME)


def read_system_availability(reader: Reader, node: Node, where: str) -> Chance:
    """The steady-state availability of the availability file that `node` names."""
    return _follow(reader, node, where, _availability)


def _follow(
    reader: Reader, node: Node, where: str, solve: Callable[[Path], tuple[Solution, list[str]]]
) -> Solution:
    """Apply `solve` to the file that `node` names, pass on its notices, and return its solution."""
    path = reader.path(node, where)
    here = () if reader.faults.file is None else (os.path.realpath(reader.faults.file),)
    chain, target = tuple(dict.fromkeys((*_open_files.get(), *here))), os.path.realpath(path)
    if target in chain:
        circle = " -> ".join(os.path.basename(file) for file in (*chain[chain.index(target) :], target))
        reader.refuse(node, where, f"the references go round in a circle ({circle}). Remove one of them.")
    if len(chain) > MAX_DEPTH:
        reader.refuse(node, where, f"references nest more than {MAX_DEPTH} files deep. Merge some of them.")
    solved = {} if (outer := _solved.get()) is None else outer
    tokens = _open_files.set((*chain, target)), _solved.set(solved)
    try:
        with reader.locating(node, where):
            if (target, solve) not in solved:
                solved[target, solve] = reader.cached((target, solve), lambda: solve(path))
    finally:
        _open_files.reset(tokens[0])
        _solved.reset(tokens[1])
    solution, notices = cast(tuple[Solution, list[str]], solved[target, solve])
    reader.notices += [f"{node.value}: {notice}" for notice in notices[:_MOST_NOTICES]]
    if len(notices) > _MOST_NOTICES:
        reader.notices.append(
            f"{node.value} has {len(notices) - _MOST_NOTICES} more notices. Analyse it alone."
        )
    return solution


def _subsystem(path: Path) -> tuple[Subsystem, list[str]]:
    model = archrel.load(path)
    if not model.chain.has_end:
        raise InputError(f"{quote(path.name)} has no END, so it has no run to stand for a call. Give it one.")
    try:
        result = archrel.analyze(model)
    except InputError as error:
        raise InputError([Fault(fault.message, str(path)) for fault in error.faults]) from None
    run, notices = result.discrete, list(result.notices)
    assert run is not None
    if model.laws.varying:
        notices.append(
            "As a subsystem it stays as it is in its first run, though its laws vary in time: results in service, "
            "rankings and gates do not see it age. For those, list its modules in the file that refers to it."
        )
    if model.laws.counted or model.laws.fitted or model.flow.counted:
        notices = [notice.removesuffix(f" {argument('interval')} allows for this.") for notice in notices]
        notices.append("As a subsystem its evidence does not reach an interval.")
    if model.has_outages:
        notices.append(
            "As a subsystem its outages are drawn anew at each call, so a retry seems to cure them. "
            "To make one last, give the module that refers to it an 'availability'."
        )
    if run.reliability_if_handled != run.reliability:
        notices.append(
            "As a subsystem its unknown handling is taken as none, also in the figures 'if handled'."
        )
    return Subsystem(
        PerVisit(run.unreliability, run.reliability), run.run_time, model.time_unit, run.method
    ), notices


def _availability(path: Path) -> tuple[Chance, list[str]]:
    result = archrel.analyze_availability(archrel.load_system(path))
    return Chance(result.availability, result.unavailability), list(result.notices)
