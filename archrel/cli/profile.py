"""The command `archrel profile`."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Annotated

import typer

from archrel.cli import options
from archrel.cli.output import check_outputs, finish
from archrel.design.ahp import MAX_NAMES
from archrel.design.profile import ACTORS, USE_CASES
from archrel.errors import InputError, listing, printable, quote
from archrel.modelfile import profile_questions as questions
from archrel.modelfile.profile import profile

_INSTRUCTIONS = (
    "Answer 1 for equally frequent, 3, 5, 7 or 9 for ever more so, and 1/3 to 1/9 for less frequent.\n"
    "Enter skips a pair and q stops. Each answer is saved at once.\n"
)


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A model, or a file with only a profile.")],
    ask: Annotated[
        bool, typer.Option("--ask", help="Ask for the missing comparisons, and add them to the file.")
    ] = False,
    set_: options.Set = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """How often each use case runs, from pairwise judgments."""
    check_outputs(file, report=report)
    parameters = options.pairs(set_)
    if ask:
        try:
            _interview(file, parameters)
        except EOFError:
            sys.stderr.write("\nStopped. The answers so far are saved, and --ask goes on from here.\n")
    finish(profile(file, parameters=parameters), as_json, report)


def _interview(file: str, parameters: Mapping[str, str]) -> None:
    """Ask for the missing names, then for the missing judgments. EOFError means that the user stopped."""
    while unnamed := [gap for gap in questions.gaps(file, parameters) if not gap.pairs]:
        _ask_names(file, unnamed[0])
    gaps = questions.gaps(file, parameters)
    for gap in gaps:
        questions.check_writable(file, gap)
    asked = [(gap.keys, pair) for gap in gaps for pair in gap.pairs]
    sys.stderr.write(_INSTRUCTIONS if asked else "Every pair is compared already.\n")
    for number, (keys, (first, second)) in enumerate(asked, 1):
        question = f"how many times as frequent is {quote(first)} as {quote(second)}?"
        while answer := _read(f"[{number}/{len(asked)}] {_subject(keys)}: {question}"):
            try:
                ratio = questions.check_answer(answer)
            except InputError as error:
                sys.stderr.write(f"{error}\n")
            else:
                questions.save_answer(file, keys, (first, second), ratio)
                break


def _ask_names(file: str, gap: questions.Gap) -> None:
    keys, offered = gap.keys, gap.offered
    if gap.optional:
        names = _read_names(
            "Actors (the kinds of user), split by commas, or Enter for just one:", actors=True
        )
        if names:
            questions.save_names(file, keys, names)
            return
        keys = ("profile", USE_CASES)
    default = f", or Enter for {listing(offered, 20)}" if offered else ""
    names = []
    while not names:
        names = _read_names(f"{_subject(keys)}, split by commas{default}:", keys[1] == ACTORS) or list(
            offered
        )
    questions.save_names(file, keys, names)


def _read_names(prompt: str, actors: bool) -> list[str]:
    while True:
        names = list(dict.fromkeys(filter(None, map(str.strip, _read(prompt).split(",")))))
        if len(names) <= MAX_NAMES and not (actors and ACTORS in names):
            return names
        sys.stderr.write(f"Give at most {MAX_NAMES} names, and call no actor '{ACTORS}'.\n")


def _subject(keys: tuple[str, ...]) -> str:
    """What a question is about, such as `Use cases of 'admin'`, from the YAML keys that lead to its block."""
    subject = "Actors" if keys[1] == ACTORS else "Use cases"
    owners = [key for key in keys[2:] if key != "scale"]
    subject += "".join(f" of {quote(owner)}" for owner in owners)
    return f"Grades for {subject[0].lower()}{subject[1:]}" if keys[-1] == "scale" else subject


def _read(prompt: str) -> str:
    """Ask a question and return the answer. Raise EOFError at the end of the input, or if the user types q.

    The question goes to standard error, so that with --json standard output holds only the JSON.
    """
    sys.stderr.write(f"{printable(prompt)} ")
    sys.stderr.flush()
    try:
        line = sys.stdin.readline() if sys.stdin else ""
    except UnicodeDecodeError:
        raise InputError(
            "the answer is not text in the terminal's encoding. Earlier ones are saved."
        ) from None
    if not line or line.strip().lower() in ("q", "quit"):
        raise EOFError
    return line.replace("\xa0", " ").strip()
