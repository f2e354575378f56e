"""Reads text files that have one run on each line, as a list of module names."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from archrel.arguments import argument
from archrel.errors import Faults, InputError, quote
from archrel.files.encodings import decode
from archrel.model.flow import ARROW, END, START
from archrel.traces.findings import Findings, Odd
from archrel.traces.readers.text_counts import CountReader
from archrel.traces.runs import FAILED_HANDOVER, FAILED_VISIT, SUCCEEDED, Runs, count_paths, encode
from archrel.traces.settings import Settings
from archrel.traces.sources import NotTracesError, Stream

BLOCK_BYTES = 2**22  # the bytes that are read at a time
MAX_LINE_BYTES = 2**28  # the longest line that is accepted
OUTCOMES = {"!failed": FAILED_VISIT, "!unreached": FAILED_HANDOVER}
_ARROW_SIGN = "\N{RIGHTWARDS ARROW}"
# Text with none of these can simply be split at whitespace.
_SPECIAL = (ARROW, _ARROW_SIGN, ",", ";", '"', "#", "```", "\t")
_TOKEN = re.compile(rf'"(?:[^"\\]|\\.)*+"|(?:(?!->)[^\s,;"{_ARROW_SIGN}])++|"')
_OUTCOME_WORD = re.compile(r" (!failed|!unreached)$")
# A prefix for a quoted name, so that it is not taken for a keyword such as !failed. Decoded text never
# contains this character.
_LITERAL = "\0"


def line_blocks(stream: Stream, size: int, *, quoted: bool = False) -> Iterator[bytes]:
    """Yield blocks of whole lines, of about `size` bytes. With `quoted`, no block ends inside quotes."""
    pending, quotes = bytearray(), 0
    while chunk := stream.read(size):
        cut = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
        quotes += chunk.count(b'"') if quoted else 0
        inside = (quotes - chunk.count(b'"', cut)) % 2 if quoted else 0
        while cut and inside:
            earlier = chunk.rfind(b"\n", 0, cut - 1) + 1
            cut, inside = earlier, (inside + chunk.count(b'"', earlier, cut)) % 2
        if cut and len(chunk) == size:
            yield bytes(pending) + chunk[:cut]
            pending = bytearray(chunk[cut:])
        else:
            pending += chunk
        if len(pending) > MAX_LINE_BYTES:
            remedy = "Close the open quote, or break the line."
            raise InputError(f"a line is over the limit of {MAX_LINE_BYTES >> 20} MiB. {remedy}", stream.name)
    if pending:
        yield bytes(pending)


def read_text_runs(stream: Stream, settings: Settings, findings: Findings) -> Iterator[Runs]:
    faults, line, count, failed = Faults(stream.name), 1, 0, 0
    count_reader = CountReader(stream.name, stream.head, settings, findings)
    for block in line_blocks(stream, BLOCK_BYTES):
        notices: list[str] = []
        try:
            text = decode(block, stream.name, notices).replace("\ufeff", "")
        except InputError as error:
            raise InputError([replace(f, line=(f.line or 1) + line - 1) for f in error.faults]) from None
        findings.remarks.update(notices)
        lines = text.split("\n")
        counts = count_reader.take(lines, line, faults)
        if any(mark in text for mark in _SPECIAL):
            paths = _split_lines(lines, line, faults, findings)
        else:
            paths = [entry.split() for entry in lines]
        outcomes = _take_marks(paths, line, faults, findings)
        faults.check()
        (written,) = np.nonzero(np.fromiter(map(bool, paths), bool, len(paths)))
        repeats = np.ones(len(written), dtype=np.int64) if counts is None else np.array(counts)[written]
        if len(kept := written[repeats > 0]):
            names, codes, lengths = encode([paths[index] for index in kept.tolist()])
            modules = [settings.module(name.removeprefix(_LITERAL), "", findings) for name in names]
            # Codes are given in order of appearance, so their running maximum shows where each is first used.
            first_uses = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(names)))
            first_lines = line + kept[np.searchsorted(np.cumsum(lengths), first_uses, side="right")]
            for module, number in zip(modules, first_lines.tolist(), strict=True):
                findings.origins.setdefault(module, (stream.name, number))
            findings.add(Odd.COUNTED, len(kept) * (counts is not None))
            count, failed = count + len(kept), failed + sum(outcomes)
            ends = np.array(outcomes, dtype=np.int8)[repeats > 0]
            yield count_paths(modules, codes, lengths, ends, counts=repeats[repeats > 0])
        line += len(lines) - 1
    if not count:
        raise NotTracesError("it holds no runs. Write one a line, as in 'web db web'.", stream.name)
    findings.add(Odd.NO_OUTCOME, not failed, [stream.name])


def _split_lines(lines: list[str], first: int, faults: Faults, findings: Findings) -> list[list[str]]:
    """Split each line into names. `first` is the line number of the first line.

    Between commas or arrows a name may contain spaces. Such names are split at the spaces after all if each
    has a word that also occurs as a name of its own, or if one of their lines mixes commas with arrows.
    """
    paths: list[list[str]] = []
    spaced: set[str] = set()  # the names that contain a space
    loose: list[list[str]] = []  # the paths that have such a name
    mixed = False
    for number, written in enumerate(lines, first):
        entry = written.strip()
        if entry.startswith(("#", "```")):
            findings.add(Odd.COMMENTS, entry.startswith("#"))
            paths.append([])
        elif '"' in entry:
            paths.append([_unquoted(token, number, faults) for token in _TOKEN.findall(entry)])
        else:
            parted = entry.replace(ARROW, ",").replace(_ARROW_SIGN, ",").replace(";", ",").replace("\t", ",")
            names = [name for part in _OUTCOME_WORD.sub(r",\1", parted).split(",") if (name := part.strip())]
            if "," in parted and " " in parted and (several := [name for name in names if " " in name]):
                spaced.update(several)
                loose.append(names)
                mixed |= "," in entry and ARROW in entry
            paths.append(names if "," in parted else entry.split())
    if not spaced:
        return paths
    alone = {
        name
        for path, written in zip(paths, lines, strict=True)
        if written.strip() not in spaced
        for name in path
    }
    if mixed or all(alone.intersection(name.split()) for name in spaced):
        findings.add(Odd.SPLIT, len(spaced), spaced)
        for path in loose:
            path[:] = " ".join(path).split()
    else:
        findings.add(Odd.SPACED, len(spaced), spaced)
        for path, written in zip(paths, lines, strict=True):
            if written.strip() in spaced:  # a run of one visit has no separator to go by
                path[:] = [written.strip()]
    return paths


def _unquoted(token: str, line: int, faults: Faults) -> str:
    """The name that a token spells. A quoted name other than START or END gets the prefix _LITERAL."""
    if not token.startswith('"'):
        return token
    try:
        name = str(json.loads(token, strict=False))
    except ValueError:
        faults.add(f"cannot read the name at {quote(token)}. Close its quote, and write \\ as \\\\.", line)
        return token
    if not name.strip():
        faults.add("a name in quotes is empty. Name the module, or leave the visit out.", line)
    return name if name in (START, END) else _LITERAL + name


def _take_marks(paths: list[list[str]], first: int, faults: Faults, findings: Findings) -> list[int]:
    """Remove START, END, !failed and !unreached from the paths, and return each non-empty run's outcome.

    START and END are removed only if the runs use them consistently. Otherwise they are module names.
    """
    outcomes = []
    written = [path for path in paths if path and path != [START, END]]
    opened = all(path[0] == START for path in written)
    closed = all(path[-1] == END or path[-1] in OUTCOMES for path in written)
    for number, path in enumerate(paths, first):
        if not path:
            continue
        word, size = path[-1], len(path)
        if path == [START, END]:
            path.clear()
        elif opened or (closed and word == END):
            path[:] = path[opened : size - (closed and word == END)]
            findings.add(Odd.MARKERS)
        outcome = OUTCOMES.get(word, SUCCEEDED)
        if outcome != SUCCEEDED:
            path.pop()
            if len(path) < (2 if outcome == FAILED_HANDOVER else 1):
                faults.add(
                    f"{quote(word)} lacks the names before it. Write it as in 'web db {word}'.", number
                )
        if not OUTCOMES.keys().isdisjoint(path):
            counting = f", or if it counts the run, add {argument('columns', 'last', key='count')}"
            remedy = f"Remove what follows{counting if path[-1].isdecimal() else ''}."
            faults.add(f"'!failed' and '!unreached' can only close a run. {remedy}", number)
        if path:
            outcomes.append(outcome)
        else:
            findings.add(Odd.EMPTY_RUNS)
    return outcomes
