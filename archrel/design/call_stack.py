"""The call stack of a sequence diagram, from which the returns that are not drawn are inferred.

The stack lists the participants whose calls are open, and the one on top has control. When a participant
lower down sends a message, control must first have returned to it through those above, and each of these
returns is a visit. If the sender is not on the stack at all, control jumps to it.

Only the latest callback and the first stack that a jump interrupted are remembered. Otherwise each block in a
series of `opt` blocks could double the number of possible stacks.

An asynchronous message puts a barrier on the stack, under its receiver. No inferred return crosses it.
"""

from __future__ import annotations

from typing import NamedTuple

from archrel.design.interaction import Message, Participant

Stack = tuple[Participant, ...]

_BARRIER = "barrier"  # the `kind` of a barrier, which is stored on the stack as if it were a participant


class OpenCalls(NamedTuple):
    stack: Stack = ()
    interrupted: Stack = ()  # the calls that were open when control first jumped away from them


class Delivery(NamedTuple):
    """The effect of one message."""

    calls: OpenCalls
    # The modules visited while control passes to the sender; none if it has control already.
    before: tuple[str, ...]
    jumped: bool  # control had to jump to the sender, because no open call led back to it


def already_returned(calls: OpenCalls, message: Message) -> bool:
    """Whether this is a late reply, whose return was inferred when the caller sent another message."""
    return (
        message.answers
        and message.receiver in calls.stack
        and message.sender not in (*calls.stack, *calls.interrupted)
    )


def deliver(calls: OpenCalls, message: Message) -> Delivery:
    """Bring control to the message's sender, then hand it to the receiver."""
    (stack, interrupted), sender, receiver = calls, message.sender, message.receiver
    route: Stack = (sender,)
    jumped = False
    if sender in stack:
        position = _latest(stack, sender)
        route, stack = _returns(stack[position:]), stack[: position + 1]
    elif not stack or sender.kind == "gate":  # a gate stands for whoever holds control
        stack += route
    else:
        jumped = "module" in (sender.kind, stack[-1].kind)
        if sender in interrupted:
            stack, interrupted = interrupted[: _latest(interrupted, sender) + 1], ()
        else:
            stack, interrupted = route, interrupted or stack
    if receiver == sender:
        pass
    elif message.reply and receiver in stack:
        stack = stack[: _latest(stack, receiver) + 1]
    elif message.reply and receiver in interrupted:
        stack, interrupted = interrupted[: _latest(interrupted, receiver) + 1], ()
    else:
        barrier = (Participant(receiver.name, _BARRIER),) if message.asynchronous else ()
        stack = (*(_without_cycles(stack) if receiver in stack else stack), *barrier, receiver)
    visited = tuple(participant.name for participant in route if participant.kind == "module")
    return Delivery(OpenCalls(stack, interrupted), visited, jumped)


def _latest(stack: Stack, participant: Participant) -> int:
    """The position of the participant's topmost entry in the stack."""
    return len(stack) - 1 - stack[::-1].index(participant)


def _returns(stack: Stack) -> Stack:
    """The participants that control returns to, in order, from the top of the stack to the bottom."""
    path = _without_cycles(stack)
    # The sender of an asynchronous message carries on by itself, so the returns start there.
    top = next(
        (position for position, participant in enumerate(path) if participant.kind == _BARRIER), len(path) - 1
    )
    return path[:top][::-1]


def _without_cycles(stack: Stack) -> Stack:
    """The stack with everything between two entries of the same participant cut out.

    Such a cycle comes from a callback, or from a reply that is drawn as a call.
    """
    latest = {participant: position for position, participant in enumerate(stack)}
    kept, position = [], 0
    while position < len(stack):
        kept.append(stack[position])
        position = latest[stack[position]] + 1
    return tuple(kept)
