"""Searches for a small program that describes an operation whose policy on failures spans several calls.

An example is one retry around two calls. A candidate program is replayed on each observed execution of the
operation: it is given the results that the callees really had, and should make the same attempts and end in
the same way. A beam search wraps parts of the program in a retry, a fallback, a quorum or an error handler,
and keeps the program with the least description length.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from archrel.learn.calls.significance import LEVEL, upper_tail

# There is no search if the operation has more failure-free sequences of calls, or a longer one, than these.
# Of the cases with a failed attempt, only the _MAX_CASES commonest are replayed during the search.
_MAX_PATHS, _MAX_LENGTH, _MAX_CASES = 8, 8, 150
_MAX_REPLAYS = 150_000  # the limit on the search for one operation, which then takes a few seconds
_BEAM_WIDTH = 3  # the number of programs that each round of the search edits further
_UNEXPLAINED_LIKELIHOOD = 1e-4  # the likelihood given to a case that the program could not have produced
_EXTRA_ATTEMPT = 0.2  # the likelihood of each extra attempt that a caller makes when it is already failing
_MAX_UNEXPLAINED = 0.02  # the largest share of the executions with a failed attempt that may stay unexplained


class Program(NamedTuple):
    """A tree of steps, whose leaves are calls.

    "calls" runs its parts in turn until one fails, and "fallback" until one succeeds. "one_of" picks a part
    with the probabilities in `weights`. "any" runs all its parts, "retry" repeats its one part while that
    fails, and "optional" ignores the failure of its one part.

    `number` is the target of a "call", the most attempts of a "retry", or how many parts of an "any" must
    succeed.
    """

    kind: Literal["call", "calls", "one_of", "any", "retry", "fallback", "optional"]
    parts: tuple[Program, ...] = ()
    number: int = 0
    weights: tuple[float, ...] = ()

    @property
    def size(self) -> float:
        """The number of parts other than plain sequences, which the search penalises.

        A nested part counts 1% more, so a policy does not enclose a call unless the data ask for it.
        """
        inner = sum(part.size for part in self.parts)
        return inner if self.kind == "calls" else 1 + 1.01 * inner


class Case(NamedTuple):
    """One way in which an execution of the operation went.

    The order of the calls to different targets is left out, since parallel calls begin in any order.
    """

    results: tuple[tuple[int, tuple[bool, ...]], ...]  # by target, whether each attempt succeeded
    caller_failed: bool

    @property
    def has_failed_attempt(self) -> bool:
        return not all(all(results) for _, results in self.results)


# The path from a program's root to one of its parts: the index in `parts` at each level.
PartPath = tuple[int, ...]
# The state of a replay: whether the last part succeeded, how many attempts at each target are used up, the
# probability of the choices so far, and the parts that failed.
_State = tuple[bool, tuple[int, ...], float, frozenset[PartPath]]


class FittedProgram(NamedTuple):
    program: Program
    failures: Mapping[PartPath, float]  # how often each part was seen to fail
    fatal: frozenset[Case]  # the cases in which a failed call ended the caller


class _Replay:
    """Runs a program against the recorded results of one case."""

    def __init__(self, case: Case) -> None:
        self.slot = {target: slot for slot, (target, _) in enumerate(case.results)}
        self.results = [results for _, results in case.results]
        self.ran_out = False  # whether some branch needed an attempt that the case does not have

    def run(self, program: Program, state: _State, path: PartPath = ()) -> list[_State]:
        """Return each state in which this part can end. There may be several, since "one_of" branches."""
        ends = self._run(program, state, path)
        return [end if end[0] else (False, end[1], end[2], end[3] | {path}) for end in ends]

    def _run(self, program: Program, state: _State, path: PartPath) -> list[_State]:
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
                e for n, (p, w) in options for e in self.run(p, (True, used, chance * w, failed), (*path, n))
            ]
        if kind == "optional":
            return [(True, *end[1:]) for end in self.run(parts[0], state, (*path, 0))]
        if kind == "any":
            counted = [(state, 0)]
            for number, part in enumerate(parts):
                counted = [
                    (end, n + end[0]) for s, n in counted for end in self.run(part, s, (*path, number))
                ]
            return [(n >= program.number, *end[1:]) for end, n in counted]
        # A sequence goes on after a success. A retry or a fallback goes on after a failure.
        continues_on, done = kind == "calls", list[_State]()
        running: list[_State] = [(True, used, chance, failed)]
        for number in [0] * program.number if kind == "retry" else range(len(parts)):
            ends = [end for s in running for end in self.run(parts[number], s, (*path, number))]
            done += [end for end in ends if end[0] != continues_on]
            if not (running := [end for end in ends if end[0] == continues_on]):
                break
        return done + running


def _explanations(program: Program, case: Case) -> tuple[list[tuple[float, frozenset[PartPath]]], bool]:
    """Return the ways in which the program can produce the case, and whether the caller's own failure can.

    Each way is given as its probability and the parts that failed in it.
    """
    replay, ways, could_succeed = _Replay(case), [], False
    made = sum(map(len, replay.results))
    for ok, used, chance, failed in replay.run(program, (True, (0,) * len(replay.results), 1.0, frozenset())):
        if ok != case.caller_failed and (case.caller_failed or sum(used) == made):
            ways.append((chance * _EXTRA_ATTEMPT ** (made - sum(used)), failed))
        could_succeed |= ok
    return ways, case.caller_failed and (could_succeed or replay.ran_out)


def fit_program(cases: Mapping[Case, float], paths: Mapping[tuple[int, ...], float]) -> FittedProgram | None:
    """Return the best program, or None unless it explains nearly all the cases with a failed attempt.

    `cases` and `paths` give weights. Each key of `paths` lists the targets of an execution in which nothing
    failed, and the search starts from a choice between these sequences.
    """
    if not 0 < len(paths) <= _MAX_PATHS or max(map(len, paths)) > _MAX_LENGTH:
        return None
    with_failures = Counter({case: weight for case, weight in cases.items() if case.has_failed_attempt})
    own_rate = sum(
        weight for case, weight in cases.items() if case.caller_failed and not case.has_failed_attempt
    )
    # Jeffreys' estimate of how often the operation fails although none of its attempts did.
    own_rate = (own_rate + 0.5) / (sum(cases.values()) - with_failures.total() + 1)
    sample, penalty = with_failures.most_common(_MAX_CASES), math.log(with_failures.total() + 1)

    def description_length(program: Program) -> float:
        length = penalty * program.size
        for case, weight in sample:
            ways, could_be_own = _explanations(program, case)
            length -= weight * math.log(
                sum(chance for chance, _ in ways) + _UNEXPLAINED_LIKELIHOOD + own_rate * could_be_own
            )
        return length

    targets = sorted({target for case in with_failures for target, _ in case.results})
    most = max(len(results) for case in with_failures for _, results in case.results)
    options = tuple(_calls(tuple(Program("call", number=target) for target in path)) for path in paths)
    shares = tuple(weight / sum(paths.values()) for weight in paths.values())
    beam = [options[0] if len(options) == 1 else Program("one_of", options, weights=shares)]
    lengths, least = {beam[0]: description_length(beam[0])}, math.inf
    while lengths[beam[0]] < least:
        least = lengths[beam[0]]
        for edited in (edited for program in beam for edited in _edits(program, targets, most)):
            if edited not in lengths and len(lengths) * len(sample) < _MAX_REPLAYS:
                lengths[edited] = description_length(edited)
        beam = sorted(lengths, key=lengths.__getitem__)[:_BEAM_WIDTH]
    return _accepted(beam[0], with_failures, own_rate)


def _accepted(program: Program, with_failures: Counter[Case], own_rate: float) -> FittedProgram | None:
    """Return the program with its counts of failures, or None if it leaves too many cases unexplained."""
    failures: dict[PartPath, float] = defaultdict(float)
    fatal, own_failures, unexplained, survived = set(), 0.0, 0.0, 0.0
    for case, weight in with_failures.items():
        ways, could_be_own = _explanations(program, case)
        for path in max(ways, key=lambda way: way[0])[1] if ways else ():
            failures[path] += weight
        if ways and case.caller_failed:
            fatal.add(case)
        survived += weight * bool(ways and not case.caller_failed)
        own_failures += weight * (not ways and could_be_own)
        unexplained += weight * (not ways and not could_be_own)
    # Failures of the caller's own are an explanation only if there are no more than its usual rate allows.
    if upper_tail(own_failures, own_failures + survived, own_rate) < LEVEL:
        unexplained += own_failures
    return (
        FittedProgram(program, failures, frozenset(fatal))
        if unexplained <= _MAX_UNEXPLAINED * with_failures.total()
        else None
    )


def _calls(parts: tuple[Program, ...]) -> Program:
    return parts[0] if len(parts) == 1 else Program("calls", parts)


def _wrappings(part: Program, targets: list[int], most: int) -> Iterator[Program]:
    """Yield the part wrapped in each possible policy. `most` is the most attempts seen at one target."""
    calls = [Program("call", number=target) for target in targets]
    yield Program("optional", (part,))
    # A retry repeats the choice that was made in its first attempt. To choose afresh each time, the part has
    # to be its own fallback.
    chooses = part.kind == "one_of" or any(inner.kind == "one_of" for inner in part.parts)
    for attempts in range(2, min(most, 10) + 1):
        yield Program("fallback", (part,) * attempts) if chooses else Program("retry", (part,), attempts)
    yield from (Program("fallback", (part, call)) for call in calls)
    if part.kind == "calls":
        yield from (Program("any", part.parts, need) for need in range(1, len(part.parts) + 1))


def _edits(program: Program, targets: list[int], most: int) -> Iterator[Program]:
    """Yield the programs that are one edit away: a local edit, or every call to one target wrapped alike."""
    yield from _local_edits(program, targets, most)
    for call in (Program("call", number=target) for target in targets):
        yield from (_substituted(program, call, wrapped) for wrapped in _wrappings(call, targets, most))


def _local_edits(program: Program, targets: list[int], most: int) -> Iterator[Program]:
    """Yield the programs with a part or subsequence wrapped, a policy removed, or a fallback extended."""
    parts = program.parts
    yield from _wrappings(program, targets, most)
    if program.kind in ("optional", "retry", "fallback"):
        yield parts[0]
    if program.kind == "fallback":
        for call in (Program("call", number=target) for target in targets):
            yield program._replace(parts=(*parts[:-1], Program("calls", (parts[-1], call))))
            yield program._replace(parts=(*parts[:-1], Program("calls", (call, parts[-1]))))
    for index, part in enumerate(parts):
        for edited in _local_edits(part, targets, most):
            yield program._replace(parts=(*parts[:index], edited, *parts[index + 1 :]))
    for first, last in itertools.combinations(range(len(parts) + 1), 2) if program.kind == "calls" else ():
        if 1 < last - first < len(parts):
            for wrapped in _wrappings(_calls(parts[first:last]), targets, most):
                yield _calls((*parts[:first], wrapped, *parts[last:]))


def _substituted(program: Program, old: Program, new: Program) -> Program:
    if program == old:
        return new
    return program._replace(parts=tuple(_substituted(part, old, new) for part in program.parts))
