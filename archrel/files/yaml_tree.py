"""Turn YAML, or Python data, into a tree of text values with line numbers.

The tree is built from the parser's events, so YAML's implicit types never apply: `no` and `404`
stay names, `1e-4` is left for the expression parser, and a tag never creates an object.
"""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from archrel.errors import Faults, InputError, quote

MAX_BYTES = 64 * 2**20  # the size of a YAML file
MAX_DEPTH = 50  # levels of nested lists and mappings
MAX_REPEATED = 1_000_000  # the values that all aliases together expand to

Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_INDENT = re.compile(r"^[ \t]+(?=[^\s#])", re.MULTILINE)


class Node:
    """Text, a list or a mapping. In a mapping, `line` is the line of the value's key."""

    __slots__ = ("line", "value")

    def __init__(self, value: str | list[Node] | dict[str, Node], line: int | None = None) -> None:
        self.value, self.line = value, line

    @property
    def is_empty(self) -> bool:
        return self.value in ("", "~", "null", "Null", "NULL")


class _OpenCollection:
    """A list or mapping that the parser has started and not yet finished."""

    __slots__ = ("anchor", "count", "deepest", "flow", "key", "line", "merged", "node")

    def __init__(self, node: Node, anchor: str | None, flow: bool, count: int) -> None:
        # `flow` is true within brackets, and `count` is the number of values in the file before this one.
        self.node, self.anchor, self.flow, self.count = node, anchor, flow, count
        self.key: str | None = None  # the key whose value comes next
        self.line: int | None = None  # the line of that key
        self.merged: list[Node] = []  # the values of its merge keys (`<<`)
        self.deepest = 0  # the levels of nesting within it


def parse_yaml(text: str, faults: Faults) -> Node:
    """Return the document's tree. A repeated key is added to `faults`, but a syntax error raises at once."""
    indents = _INDENT.findall(text) if "\t" in text else []
    if indents and not any(" " in indent for indent in indents):
        # YAML forbids indenting with tabs, but the meaning is clear if no line is indented with spaces.
        text = _INDENT.sub(lambda indent: "    " * len(indent[0]), text)
    try:
        return _build(text, faults)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, faults.file) from None
    except yaml.YAMLError:
        match = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, match.start()) + 1 if match else None
        shown = f" {quote(match[0])}" if match else ""
        raise InputError(f"YAML does not allow the character{shown}. Remove it.", faults.file, line) from None


def _build(text: str, faults: Faults) -> Node:
    loader = Loader(text)
    documents: list[Node] = []
    stack = [_OpenCollection(Node(documents), None, False, 0)]
    anchors: dict[str, tuple[Node, int, int]] = {}  # the node, its number of values, and its depth
    count = repeated = 0
    while (event := loader.get_event()) is not None:
        kind, line, top = type(event), event.start_mark.line + 1, stack[-1]
        if kind is yaml.ScalarEvent:
            count += 1
            node = Node(event.value.strip(), line)
            if event.anchor:
                anchors[event.anchor] = node, 1, 0
            if event.tag and not event.tag.startswith("tag:yaml.org,2002:"):
                faults.add(f"{quote(event.tag)} is a YAML tag. Put the text in quotes.", line)
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            if len(stack) > MAX_DEPTH:
                raise _too_deep(faults.file, line)
            node = Node({} if kind is yaml.MappingStartEvent else [], line)
            stack.append(_OpenCollection(node, event.anchor, bool(event.flow_style), count))
            count += 1
            continue
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            closed, top = stack.pop(), stack[-1]
            node = closed.node
            top.deepest = max(top.deepest, closed.deepest + 1)
            if closed.merged:
                _merge(node, closed.merged, faults)
            if closed.anchor:
                anchors[closed.anchor] = node, count - closed.count, closed.deepest + 1
        elif kind is yaml.AliasEvent:
            if event.anchor not in anchors:
                message = (
                    f"{quote('*' + event.anchor)} names no finished anchor above. Define it, or quote it."
                )
                raise InputError(message, faults.file, line)
            original, size, depth = anchors[event.anchor]
            count, repeated = count + size, repeated + size
            if repeated > MAX_REPEATED:
                message = f"aliases repeat more than {MAX_REPEATED:,} values. Use fewer of them."
                raise InputError(message, faults.file, line)
            if len(stack) + depth > MAX_DEPTH:
                raise _too_deep(faults.file, line)
            top.deepest = max(top.deepest, depth)
            node = Node(original.value, line)
        else:
            continue

        parent = top.node.value
        if isinstance(parent, list):
            parent.append(node)
        elif top.key is None:
            if not isinstance(node.value, str):
                message = "a list or mapping stands as a key. Write a name, or a history as 'a -> b'."
                raise InputError(message, faults.file, node.line)
            top.key, top.line = node.value, line
        elif isinstance(parent, dict):
            key, top.key, node.line = top.key, None, top.line
            if key == "<<" and not isinstance(node.value, str):
                top.merged += node.value if isinstance(node.value, list) else [node]
            elif node.value == "" and top.flow and _joined_at_comma(parent, key):
                continue
            elif key in parent:
                message = f"the key {quote(key)} is repeated (first on line {parent[key].line}). Keep one."
                faults.add(message, node.line)
            else:
                parent[key] = node
    documents = [document for document in documents if not document.is_empty]
    if len(documents) > 1:
        raise InputError(
            "a second YAML document starts here. Keep one a file.", faults.file, documents[1].line
        )
    return documents[0] if documents else Node("", 1)


def _joined_at_comma(mapping: dict[str, Node], key: str) -> bool:
    """Join `key` to the previous value if YAML split that value at a comma. Return whether it did.

    This makes `{a: min(x, y)}` work, and lets `{a: 0,7}` be reported as a number with a decimal comma.
    """
    last = next(reversed(mapping.values()), None)
    if last is None or not isinstance(last.value, str):
        return False
    if last.value.count("(") > last.value.count(")") or (last.value[-1:].isdigit() and key[:1].isdigit()):
        last.value += f",{key}"
        return True
    return False


def _merge(node: Node, sources: list[Node], faults: Faults) -> None:
    for source in sources:
        if isinstance(source.value, dict) and isinstance(node.value, dict):
            node.value.update({key: item for key, item in source.value.items() if key not in node.value})
        else:
            faults.add("'<<' merges mappings only. Point it at one.", source.line)


def _too_deep(file: str | None, line: int | None) -> InputError:
    return InputError(f"this nests more than {MAX_DEPTH} levels deep. Flatten it.", file, line)


def _syntax_error(error: yaml.MarkedYAMLError, text: str, file: str | None) -> InputError:
    lines = text.rstrip("\n").split("\n")
    number = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    opened = error.context_mark.line + 1 if error.context_mark else number
    if "nesting depth" in (error.problem or ""):  # the scanner looks ahead, and met its own limit first
        return _too_deep(file, number)
    if lines[number - 1].lstrip().startswith("```"):
        remedy = "Remove the Markdown fence."
    elif "\t" in lines[number - 1]:
        remedy = "The line holds a tab: use spaces."
    elif opened < number and "block" not in (error.context or ""):
        remedy = f"Check line {opened} for an open bracket or quote, or a missing colon."
    else:
        remedy = "Check its indentation, brackets and colons, and put text with : # { [ , * or & in quotes."
    message = f"{quote(lines[number - 1].strip())} is not valid YAML ({error.problem}). {remedy}"
    return InputError(message, file, number)


def from_python(data: Any, faults: Faults, depth: int = 0) -> Node:
    """Build a tree from dictionaries, lists, text and numbers. The key `(a, b)` becomes `a -> b`."""
    if depth > MAX_DEPTH:
        raise _too_deep(faults.file, None)
    if isinstance(data, Mapping):
        items: dict[str, Node] = {}
        for key, value in data.items():
            name = " -> ".join(map(str, key)) if isinstance(key, tuple) else str(key).strip()
            if name in items:
                faults.add(f"the key {quote(name)} is repeated. Keep one.")
            items[name] = from_python(value, faults, depth + 1)
        return Node(items)
    if isinstance(data, np.ndarray):
        return from_python(data.tolist(), faults, depth)
    if isinstance(data, list | tuple):
        return Node([from_python(item, faults, depth + 1) for item in data])
    if isinstance(data, bool | np.bool_):
        return Node(str(data).lower())
    if not isinstance(data, str | numbers.Number | os.PathLike | None):
        faults.add(f"{quote(repr(data))} is not text, a number, a list or a dictionary. Convert it to one.")
    return Node("" if data is None else str(data).strip())
