"""The call stack of a scenario: who holds control, and the returns that a diagram leaves undrawn.

The open calls are a stack of parties with the holder of control on top. What is remembered is bounded
(one callback, one interrupted stack), or a row of `opt` blocks would double the stacks with each block.
An asynchronous message leaves a barrier on the stack, under its receiver, which no undrawn return passes.
"""

from __future__ import annotations

from typing import NamedTuple

from archrel.design.interaction import Message, Participant

Stack = tuple[Participant, ...]

_BARRIER = "barrier"  # the kind of a stack entry that is no party


class OpenCalls(NamedTuple):
    stack: Stack = ()
    interrupted: Stack = ()  # the calls that were open when control first jumped away from them


class Delivery(NamedTuple):
    calls: OpenCalls
    before: tuple[str, ...]  # the modules visited on the way to the sender, itself included
    jumped: bool  # no open call led to the sender


def already_returned(calls: OpenCalls, message: Message) -> bool:
    """Whether this is the reply to a call whose return was counted when the caller sent its next message."""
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
    return len(stack) - 1 - stack[::-1].index(participant)


def _returns(stack: Stack) -> Stack:
    """The parties that control passes on its way from the top of the stack to the bottom."""
    path = _without_cycles(stack)
    # The sender of an asynchronous message carries on by itself, so the returns start there.
    top = next(
        (position for position, participant in enumerate(path) if participant.kind == _BARRIER), len(path) - 1
    )
    return path[:top][::-1]


def _without_cycles(stack: Stack) -> Stack:
    """Without the detour between two places of one party: a reply that was drawn as a call makes one."""
    latest = {participant: position for position, participant in enumerate(stack)}
    kept, position = [], 0
    while position < len(stack):
        kept.append(stack[position])
        position = latest[stack[position]] + 1
    return tuple(kept)
