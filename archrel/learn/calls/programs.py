"""The steps of one operation, found by search where the rules for single calls misdescribe it.

A candidate program is replayed on each observed call: it is given the results that its callees really had, and
should make the same attempts and end in the same way. A beam search wraps parts of the program in a retry, a
fallback, a quorum or a handler, and keeps the program with the least description length.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from archrel.learn.calls.significance import LEVEL, upper_tail

_MAX_PATHS, _MAX_LENGTH, _MAX_CASES = 8, 8, 150  # of the failure-free calls, and of distinct calls replayed
_MAX_REPLAYS = 150_000  # for one operation: a few seconds
_BEAM = 3
_UNEXPLAINED = 1e-4  # the likelihood of a call that the program could not have made
_LEFT_OVER = 0.2  # that of each further attempt by a caller that is already failing
_TOLERATED = 0.02  # the share of the calls with failures that may stay unexplained


class Program(NamedTuple):
    """`number` is the target of a call, the attempts of a retry, or how many of `any` must succeed."""

    kind: Literal["call", "calls", "one_of", "any", "retry", "fallback", "optional"]
    parts: tuple[Program, ...] = ()
    number: int = 0
    weights: tuple[float, ...] = ()

    @property
    def size(self) -> float:
        """A part costs a little more within another, so a policy covers no call that it was not seen to."""
        inner = sum(part.size for part in self.parts)
        return inner if self.kind == "calls" else 1 + 1.01 * inner


class Case(NamedTuple):
    """One way in which a call of the operation went. The order between targets is left out, as in parallel calls."""

    results: tuple[tuple[int, tuple[bool, ...]], ...]  # by target, whether each attempt succeeded
    died: bool

    @property
    def is_troubled(self) -> bool:
        return not all(all(results) for _, results in self.results)


Place = tuple[int, ...]  # of a part, within the program
_State = tuple[
    bool, tuple[int, ...], float, frozenset[Place]
]  # success, attempts used, chance, parts that failed


class Fitted(NamedTuple):
    program: Program
    failures: Mapping[Place, float]  # how often each part was seen to fail
    fatal: frozenset[Case]  # the cases in which a failed call ended the caller


class _Replay:
    def __init__(self, case: Case) -> None:
        self.slot = {target: slot for slot, (target, _) in enumerate(case.results)}
        self.results = [results for _, results in case.results]
        self.ran_out = False  # some path wanted an attempt that was not made

    def run(self, program: Program, state: _State, place: Place = ()) -> list[_State]:
        ends = self._run(program, state, place)
        return [end if end[0] else (False, end[1], end[2], end[3] | {place}) for end in ends]

    def _run(self, program: Program, state: _State, place: Place) -> list[_State]:
        kind, parts = program.kind, program.parts
        _, used, chance, failed = state
        if kind == "call":
            slot = self.slot.get(program.number)
            if slot is None or used[slot] == len(self.results[slot]):
                self.ran_out = True
                return []
            more = (*used[:slot], used[slot] + 1, *used[slot + 1 :])
            return [(self.results[slot][used[slot]], more, chance, failed)]
        if kind == "one_of":
            options = enumerate(zip(parts, program.weights, strict=True))
            return [
                e for n, (p, w) in options for e in self.run(p, (True, used, chance * w, failed), (*place, n))
            ]
        if kind == "optional":
            return [(True, *end[1:]) for end in self.run(parts[0], state, (*place, 0))]
        if kind == "any":
            counted = [(state, 0)]
            for number, part in enumerate(parts):
                counted = [
                    (end, n + end[0]) for s, n in counted for end in self.run(part, s, (*place, number))
                ]
            return [(n >= program.number, *end[1:]) for end, n in counted]
        goes_on, done = kind == "calls", list[_State]()  # after a success, or else after a failure
        going: list[_State] = [(True, used, chance, failed)]
        for number in [0] * program.number if kind == "retry" else range(len(parts)):
            ends = [end for s in going for end in self.run(parts[number], s, (*place, number))]
            done += [end for end in ends if end[0] != goes_on]
            if not (going := [end for end in ends if end[0] == goes_on]):
                break
        return done + going


def _explanations(program: Program, case: Case) -> tuple[list[tuple[float, frozenset[Place]]], bool]:
    """Each path that gives the case, with its chance; and whether a failure of the caller's own could."""
    replay, found, by_itself = _Replay(case), [], False
    made = sum(map(len, replay.results))
    for ok, used, chance, failed in replay.run(program, (True, (0,) * len(replay.results), 1.0, frozenset())):
        if ok != case.died and (case.died or sum(used) == made):
            found.append((chance * _LEFT_OVER ** (made - sum(used)), failed))
        by_itself |= ok
    return found, case.died and (by_itself or replay.ran_out)


def fit_program(cases: Mapping[Case, float], paths: Mapping[tuple[int, ...], float]) -> Fitted | None:
    """None unless a program explains nearly all. `paths` are the targets of the calls in which nothing failed."""
    if not 0 < len(paths) <= _MAX_PATHS or max(map(len, paths)) > _MAX_LENGTH:
        return None
    troubled = Counter({case: weight for case, weight in cases.items() if case.is_troubled})
    own = sum(weight for case, weight in cases.items() if case.died and not case.is_troubled)
    own = (own + 0.5) / (sum(cases.values()) - troubled.total() + 1)
    sample, penalty = troubled.most_common(_MAX_CASES), math.log(troubled.total() + 1)

    def description_length(program: Program) -> float:
        length = penalty * program.size
        for case, weight in sample:
            found, by_itself = _explanations(program, case)
            length -= weight * math.log(sum(chance for chance, _ in found) + _UNEXPLAINED + own * by_itself)
        return length

    targets = sorted({target for case in troubled for target, _ in case.results})
    most = max(len(results) for case in troubled for _, results in case.results)
    options = tuple(_calls(tuple(Program("call", number=target) for target in path)) for path in paths)
    shares = tuple(weight / sum(paths.values()) for weight in paths.values())
    beam = [options[0] if len(options) == 1 else Program("one_of", options, weights=shares)]
    lengths, least = {beam[0]: description_length(beam[0])}, math.inf
    while lengths[beam[0]] < least:
        least = lengths[beam[0]]
        for edited in (edited for program in beam for edited in _edits(program, targets, most)):
            if edited not in lengths and len(lengths) * len(sample) < _MAX_REPLAYS:
                lengths[edited] = description_length(edited)
        beam = sorted(lengths, key=lengths.__getitem__)[:_BEAM]
    return _accepted(beam[0], troubled, own)


def _accepted(program: Program, troubled: Counter[Case], own: float) -> Fitted | None:
    failures: dict[Place, float] = defaultdict(float)
    fatal, by_itself, unexplained, survived = set(), 0.0, 0.0, 0.0
    for case, weight in troubled.items():
        found, could_be_own = _explanations(program, case)
        for place in max(found, key=lambda path: path[0])[1] if found else ():
            failures[place] += weight
        if found and case.died:
            fatal.add(case)
        survived += weight * bool(found and not case.died)
        by_itself += weight * (not found and could_be_own)
        unexplained += weight * (not found and not could_be_own)
    if upper_tail(by_itself, by_itself + survived, own) < LEVEL:
        unexplained += by_itself
    return (
        Fitted(program, failures, frozenset(fatal)) if unexplained <= _TOLERATED * troubled.total() else None
    )


def _calls(parts: tuple[Program, ...]) -> Program:
    return parts[0] if len(parts) == 1 else Program("calls", parts)


def _wrappings(part: Program, targets: list[int], most: int) -> Iterator[Program]:
    calls = [Program("call", number=target) for target in targets]
    yield Program("optional", (part,))
    # A retry keeps the choices beneath it, so one that chooses again is a fallback on the same step.
    chooses = part.kind == "one_of" or any(inner.kind == "one_of" for inner in part.parts)
    for attempts in range(2, min(most, 10) + 1):
        yield Program("fallback", (part,) * attempts) if chooses else Program("retry", (part,), attempts)
    yield from (Program("fallback", (part, call)) for call in calls)
    if part.kind == "calls":
        yield from (Program("any", part.parts, need) for need in range(1, len(part.parts) + 1))


def _edits(program: Program, targets: list[int], most: int) -> Iterator[Program]:
    """The programs one step away: a part or a stretch wrapped, a fallback extended, or all calls to one target."""
    yield from _local_edits(program, targets, most)
    for call in (Program("call", number=target) for target in targets):
        yield from (_substituted(program, call, wrapped) for wrapped in _wrappings(call, targets, most))


def _local_edits(program: Program, targets: list[int], most: int) -> Iterator[Program]:
    parts = program.parts
    yield from _wrappings(program, targets, most)
    if program.kind in ("optional", "retry", "fallback"):
        yield parts[0]
    if program.kind == "fallback":
        for call in (Program("call", number=target) for target in targets):
            yield program._replace(parts=(*parts[:-1], Program("calls", (parts[-1], call))))
            yield program._replace(parts=(*parts[:-1], Program("calls", (call, parts[-1]))))
    for place, part in enumerate(parts):
        for edited in _local_edits(part, targets, most):
            yield program._replace(parts=(*parts[:place], edited, *parts[place + 1 :]))
    for first, last in itertools.combinations(range(len(parts) + 1), 2) if program.kind == "calls" else ():
        if 1 < last - first < len(parts):
            for wrapped in _wrappings(_calls(parts[first:last]), targets, most):
                yield _calls((*parts[:first], wrapped, *parts[last:]))


def _substituted(program: Program, old: Program, new: Program) -> Program:
    if program == old:
        return new
    return program._replace(parts=tuple(_substituted(part, old, new) for part in program.parts))
