"""Finds the questions that `archrel profile --ask` still has to ask, and writes the answers into the file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from archrel.design.ahp import open_pairs
from archrel.design.profile import ACTORS, USE_CASES
from archrel.errors import InputError
from archrel.files import yaml_edit
from archrel.files.io import StrPath, write_text
from archrel.files.reader import Overrides, Reader
from archrel.files.yaml_tree import Node
from archrel.modelfile.profile import (
    block_fields,
    blocks,
    check_actors,
    read_pairs,
    read_ratio,
    read_top,
)

Keys = tuple[str, ...]  # the YAML keys that lead to a block, such as ("profile", "actors")


@dataclass(frozen=True)
class Gap:
    """An incomplete block of the profile.

    It lacks the judgments of `pairs`. If `pairs` is empty, it lacks its names.
    """

    keys: Keys
    pairs: Sequence[tuple[str, str]] = ()
    offered: Sequence[str] = ()  # the names of the scenarios, to suggest as the names of use cases
    optional: bool = False  # the block is that of the actors in an empty profile, which need not have any


def gaps(path: StrPath, parameters: Overrides) -> list[Gap]:
    """The incomplete blocks, in the order in which to ask about them.

    If the file has no profile, or does not exist, the only gap is the names of the actors.
    """
    reader, top = Reader(path), {}
    if os.path.lexists(path):
        top = read_top(reader, reader.open(), parameters)
    missing: list[Gap] = []
    with reader.faults.catching():
        scenarios = list(reader.mapping(top.get("scenarios", Node({})), "scenarios"))
        parts = reader.fields(top.get("profile", Node({})), "profile", (ACTORS, USE_CASES))
        missing = list(_gaps(reader, parts, scenarios))
    reader.faults.check()
    return missing


def _gaps(reader: Reader, parts: dict[str, Node], scenarios: list[str]) -> Iterator[Gap]:
    if not parts:
        yield Gap(("profile", ACTORS), offered=scenarios, optional=True)
        return
    written, actors = set(), []
    for name, node, keys in blocks(reader, parts):
        written.add(name)
        fields = block_fields(reader, node, ".".join(keys))
        names = [
            n for key in fields.keys() & {"weights", "ratings"} for n in reader.mapping(fields[key], key)
        ]
        if "scale" in fields:
            keys = (*keys, "scale")
            fields = block_fields(reader, fields["scale"], ".".join(keys))
        if "weights" not in fields and (pairs := read_pairs(reader, fields, ".".join(keys))):
            names = names or list(pairs.names)
            if not pairs.names:
                yield Gap(keys, offered=() if name == ACTORS or keys[-1] == "scale" else scenarios)
            elif unjudged := open_pairs(list(pairs.names), pairs.judgments.values()):
                yield Gap(keys, unjudged)
        if name == ACTORS:
            actors = names
    if actors:
        check_actors(reader, parts.get(USE_CASES, Node({})), actors)
    for actor in actors:
        if actor not in written:
            yield Gap(("profile", USE_CASES, actor), offered=scenarios)


def save_names(path: StrPath, keys: Keys, names: Sequence[str]) -> None:
    """Write the names of a block into the file, which is created if it does not exist."""
    if not os.path.lexists(path):
        write_text(path, "")
    yaml_edit.add(path, (*keys, "names"), list(names))


def check_answer(text: str) -> str:
    """Check a typed ratio, and return it as it is written to the file. `3:1` and `3x` both become `3`."""
    text = text.strip().removesuffix("x").strip().replace(":", "/").removesuffix("/1")
    read_ratio(Reader(), Node(text), "")
    return text


def check_writable(path: StrPath, gap: Gap) -> None:
    """Raise an error if an answer for this gap could not be saved, so that nobody answers in vain."""
    if not (os.access(path, os.W_OK) and os.access(os.path.dirname(os.path.realpath(path)), os.W_OK)):
        raise InputError("the answers could not be saved here. Make the file and its folder writable.", path)
    yaml_edit.add(path, (*gap.keys, "compare"), [[*gap.pairs[0], "1"]], write=False)


def save_answer(path: StrPath, keys: Keys, pair: tuple[str, str], ratio: str) -> None:
    """Add one judgment to the file. The file is read again, so edits made to it in the meantime are kept."""
    try:
        yaml_edit.add(path, (*keys, "compare"), [[*pair, ratio]])
    except InputError as error:
        unsaved = InputError(
            f"the last answer is not saved: add [{', '.join((*pair, ratio))}] yourself.", path
        )
        raise InputError([*error.faults, *unsaved.faults]) from None
