"""Which calls a tree of steps makes, for code that does not need to know how the tree succeeds or fails.

`call_sites` lists the calls. `outline` also keeps their order, choices and counts. Code that uses only these two
needs no change when a step gains a key.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple, assert_never

from archrel.model.calls import (
    UNKNOWN,
    Call,
    Choice,
    Fallback,
    Handler,
    Handling,
    Node,
    Outline,
    Quorum,
    Repeat,
    Retry,
    Series,
    chance_of_handling,
)

Role = Literal["required", "redundant", "fallback", "optional", "unknown"]


class CallSite(NamedTuple):
    """One call in a module's steps, with what the steps around it do about its failure."""

    callee: str = ""
    # The mean number of calls in a visit without failures. A fallback counts as if it were always needed.
    frequency: float = 1.0
    attempts: int = 1  # the product of all the `attempts` around the call
    own_attempts: int = 1  # the `attempts` that are written on the call itself
    replaces: Node | None = None  # if the call is part of a fallback, the step that has failed
    fallback: Node | None = None  # the innermost fallback that runs if the call fails
    # (k, n) of the innermost k-out-of-n group around the call that has k < n.
    quorum: tuple[int, int] | None = None
    handlings: tuple[Handling, ...] = ()  # the `handled` of each step around the call, the outermost first

    @property
    def handled(self) -> float:
        """The chance that some handler lets the caller carry on. Unknown handling counts as not handled."""
        total = 0.0
        for chance in filter(None, map(chance_of_handling, self.handlings)):
            total = chance.value + chance.complement * total
        return total

    @property
    def role(self) -> Role:
        """How a drawing shows the call. It is "optional" only if at least half its failures are handled."""
        if self.replaces is not None:
            return "fallback"
        if self.handled >= 0.5:
            return "optional"
        if self.fallback is not None or self.quorum:
            return "redundant"
        return "unknown" if UNKNOWN in self.handlings else "required"


_TOP = CallSite()  # the context of a tree's root, which no step encloses


def call_sites(node: Node, around: CallSite = _TOP) -> Iterator[CallSite]:
    """Yield every call in the order of the file, including those with a frequency of 0.

    `around` carries what the enclosing nodes do, and only the recursion passes it.
    """
    match node:
        case Call():
            yield around._replace(callee=node.callee)
        case Series():
            for member in node.members:
                yield from call_sites(member, around)
        case Choice():
            for option, share in zip(node.options, node.shares, strict=True):
                yield from call_sites(option, around._replace(frequency=around.frequency * share))
        case Repeat():
            yield from call_sites(node.body, around._replace(frequency=around.frequency * node.mean))
        case Quorum():
            if node.need < len(node.members):
                around = around._replace(quorum=(node.need, len(node.members)))
            yield from call_sites(Series(node.members), around)
        case Retry():
            own_attempts = node.attempts if isinstance(node.body, Call) else 1
            yield from call_sites(
                node.body,
                around._replace(attempts=around.attempts * node.attempts, own_attempts=own_attempts),
            )
        case Fallback():
            yield from call_sites(node.body, around._replace(fallback=node.fallback))
            yield from call_sites(node.fallback, around._replace(replaces=node.body))
        case Handler():
            yield from call_sites(node.body, around._replace(handlings=(*around.handlings, node.handling)))
        case _:
            assert_never(node)


def callees(node: Node) -> list[str]:
    """Return the name of each module or operation that the tree calls, once, fallbacks included."""
    return list(dict.fromkeys(site.callee for site in call_sites(node)))


def mean_calls(node: Node) -> list[tuple[str, float]]:
    """Return the callee and the frequency of each call that is made when nothing fails."""
    return [(site.callee, site.frequency) for site in call_sites(node) if site.replaces is None]


def outline(node: Node, *, fallbacks: bool = False, retries: bool = False) -> Outline:
    """Return the tree of the calls that are made when nothing fails, with their order, choices and counts.

    With `fallbacks` every fallback runs too, and with `retries` every attempt is made. With both, the outline
    makes the most calls that the tree can.
    """

    def of(node: Node) -> Outline:
        match node:
            case Call():
                return node
            case Series() | Quorum():
                return Series(tuple(map(of, node.members)))
            case Choice():
                return Choice(tuple(map(of, node.options)), node.weights, node.wheres)
            case Repeat():
                return Repeat(of(node.body), node.count, node.probability, node.where)
            case Retry():
                return Repeat(of(node.body), node.attempts) if retries else of(node.body)
            case Fallback():
                return Series((of(node.body), of(node.fallback))) if fallbacks else of(node.body)
            case Handler():
                return of(node.body)
            case _:
                assert_never(node)

    return of(node)
