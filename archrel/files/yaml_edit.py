"""Edit a YAML text that a person wrote, changing only the values that differ.

Every result is parsed again before it is used, since an alias can spread an edit to other values.
"""

from __future__ import annotations

import codecs
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import yaml

from archrel.errors import Faults, InputError
from archrel.files.encodings import decode, marked_encoding
from archrel.files.io import StrPath, read_bytes, writing
from archrel.files.reader import keyword
from archrel.files.yaml_out import dump_yaml, inline
from archrel.files.yaml_tree import MAX_BYTES, Loader, Node, parse_yaml

_LINE_END = re.compile(r"\r\n|\r|\n|\Z")
_STAR = "\ue000"  # a private-use character that hides `*` from the parser


def add(path: StrPath, keys: Sequence[str], value: Any, *, write: bool = True) -> None:
    """Set the missing value at `keys`, or extend the list there. Only a null is ever overwritten."""
    data = read_bytes(path, MAX_BYTES)
    old = _content(decode(data, path, []), path)
    new, safe = _added(old, keys, value), False
    with suppress(yaml.YAMLError, ValueError):
        editor = _Editor(data.decode(encoding := _encoding(data)), prepend=False)
        data = editor.change(old, new).encode(encoding)
        only_nulls = all(Node(editor.text[start:end].strip("'\"")).is_empty for start, end, _ in editor.edits)
        safe = only_nulls and _content(decode(data, path, [])) == new
    if not safe:
        raise InputError(
            f"{'.'.join(keys)}: nothing can be added here without changing the rest of the file. "
            "Save it as UTF-8, and write this part without anchors or aliases.",
            path,
        )
    if write:
        with writing(path, in_place=True) as stream:
            stream.write(data)


def rewritten(text: str, document: Mapping[str, Any]) -> str:
    """Edit `text` to hold `document`, or else write it afresh. Displaced comments move to the top."""
    result = dump_yaml(document)
    new, draft = _content(result), text
    with suppress(yaml.YAMLError, InputError):
        for _ in range(3):  # a second edit restores the values that the first changed through an alias
            if (old := _content(draft)) == new:
                result = draft
                break
            draft = _Editor(draft, prepend=True).change(old, new)
    lost = Counter(_comments(text)) - Counter(_comments(result))
    return "".join(f"{comment}\n" for comment in lost.elements()) + result


def _encoding(data: bytes) -> str:
    """Return an encoding that reproduces these bytes. A byte-order mark stays in the text."""
    marked = marked_encoding(data)
    if marked in ("utf-16", "utf-32"):
        return marked + ("-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be")
    if marked:
        return marked.removesuffix("-sig")
    return "utf-8" if data.decode("utf-8", "ignore").encode() == data else "cp1252"


def _content(text: str, path: StrPath | None = None) -> Any:
    root = parse_yaml(text, faults := Faults(path))
    faults.check()
    return _plain(root)


def _plain(node: Node) -> Any:
    if isinstance(node.value, dict):
        return {key: _plain(item) for key, item in node.value.items()}
    return [_plain(item) for item in node.value] if isinstance(node.value, list) else node.value


def _added(content: Any, keys: Sequence[str], value: Any) -> Any:
    """Return `content` with `value` added. The file may spell a key freely, as in `Use Cases`."""
    if not keys:
        return content + value if isinstance(content, list) else value
    mapping = content if isinstance(content, dict) else {}
    key = keys[0] if keys[0] in mapping else next((k for k in mapping if keyword(k) == keys[0]), keys[0])
    return mapping | {key: _added(mapping.get(key), keys[1:], value)}


def _comments(text: str) -> list[str]:
    """Return all that follows a # outside the scalars."""
    gaps, done = [], 0
    with suppress(yaml.YAMLError):
        for token in yaml.scan(text.replace("\t", " "), Loader) if "#" in text else ():
            if isinstance(token, yaml.ScalarToken):
                start = token.start_mark.index
                gaps.append(text[done : _line_end(text, start) if token.style in ("|", ">") else start])
                done = token.end_mark.index
    return [comment.rstrip() for gap in (*gaps, text[done:]) for comment in re.findall("#.*", gap)]


class _Editor:
    """Changes a text from one content to another. New keys go last, or first and on one line if `prepend`."""

    def __init__(self, text: str, *, prepend: bool) -> None:
        self.text, self.prepend = text, prepend
        self.edits: list[tuple[int, int, str]] = []  # the start and end of a span, and what replaces it

    def change(self, old: Any, new: Any) -> str:
        text = self.text
        # With anchors blanked out and aliases made plain words, every value has a span of its own.
        masked = re.sub(r"(?<=[:-] )&[\w-]+|\t", lambda m: " " * len(m[0]), text).replace("*", _STAR)
        if root := yaml.compose(re.sub("^\ufeff", "\n", masked), Loader):  # libyaml does not count a BOM
            self._value(root, old, new, 0)
        else:
            self._insert_below(len(text.rstrip("\r\n")), new, 0)
        newline = next(_LINE_END.finditer(text))[0] or "\n"
        tabbed = re.search(r"(?m)^\t+[^\s#]", text) and not re.search(r"(?m)^ +[^\s#]", text)
        pieces, done = [], 0
        for start, end, lines in sorted(self.edits, key=lambda edit: edit[:2]):
            lines = re.sub(r"\n( *)", lambda m: newline + ("\t" if tabbed else " ") * len(m[1]), lines)
            pieces += [text[done:start], lines]
            done = end
        return "".join([*pieces, text[done:]]) if text else pieces[1].lstrip() + newline

    def _value(self, node: yaml.Node, old: Any, new: Any, indent: int | None = None) -> None:
        """`indent` is the column for lines below an empty value, if it may have any."""
        if old == new:
            return
        start, end = node.start_mark.index, self._end(node)
        if isinstance(node, yaml.MappingNode) and isinstance(new, dict) and new:
            self._mapping(node, old, new)
        elif isinstance(node, yaml.SequenceNode) and isinstance(new, list) and len(new) >= len(old):
            for item, was, wanted in zip(node.value, old, new, strict=False):
                self._value(item, was, wanted)
            self._append(node, new[len(old) :])
        elif start == end and indent is not None:
            self._insert_below(end, new, indent)
        else:
            self.edits.append((start, end, " " * (start == end) + inline(new)))

    def _mapping(self, node: yaml.MappingNode, old: Any, new: dict[str, Any]) -> None:
        written = {key.value.strip().replace(_STAR, "*"): (key, value) for key, value in node.value}
        # `old` has no key for a merge (`<<`), or for the tail of an expression that YAML cut at a comma.
        # Appending leaves both alone. Otherwise a merge stays, unless it brings in a key that has to go.
        if keep := not self.prepend or ("<<" in written and old.keys() - written.keys() <= new.keys()):
            written = {name: entry for name, entry in written.items() if name in old}
        added = {k: v for k, v in new.items() if k not in written and not (keep and old.get(k) == v)}
        pairs = [inline({name: value})[1:-1] for name, value in added.items()]
        if node.flow_style and len(written.keys() - new.keys()) > len(pairs):  # a comma would be left over
            self.edits.append((node.start_mark.index, node.end_mark.index, inline(new)))
            return
        for name, (key, value) in written.items():
            if name in new:
                indent = None if node.flow_style or self.prepend else key.start_mark.column + 2
                self._value(value, old.get(name), new[name], indent)
            else:  # a new key, if there is one, replaces the key that goes
                self.edits.append((key.start_mark.index, self._end(value), pairs.pop(0) if pairs else ""))
        if self.prepend and node.value:
            first = node.value[0][0].start_mark
            separator = ", " if node.flow_style else "\n" + " " * first.column
            self.edits.append((first.index, first.index, "".join(pair + separator for pair in pairs)))
        else:
            self._append(node, added)

    def _append(self, node: yaml.CollectionNode, items: Any) -> None:
        if items and node.flow_style:
            end = self._end(_last(node)) if node.value else node.end_mark.index - 1
            self.edits.append((end, end, ", " * bool(node.value) + inline(items)[1:-1]))
        elif items:
            self._insert_below(self._end(node), items, node.start_mark.column)

    def _insert_below(self, position: int, value: Any, indent: int) -> None:
        end = _line_end(self.text, position)  # a comment there stays on its line
        self.edits.append((end, end, "".join("\n" + " " * indent + line for line in _lines(value))))

    def _end(self, node: yaml.Node) -> int:
        """Return where a value's own text ends. A block's end mark lies past the comments that follow it."""
        while isinstance(node, yaml.CollectionNode) and not node.flow_style:
            node = _last(node)
        end = int(node.end_mark.index)
        return len(self.text[:end].rstrip()) if getattr(node, "style", None) in ("|", ">") else end


def _lines(value: Any) -> Iterator[str]:
    """Give a line to each key and to each list in a list, which leaves room for later entries."""
    if isinstance(value, list):
        yield from (f"- {inline(item)}" for item in value)
        return
    for key, item in value.items():
        if item and (isinstance(item, dict) or isinstance(item[0], list)):
            yield dump_yaml({key: []}).removesuffix(" []\n")
            yield from (f"  {line}" for line in _lines(item))
        else:
            yield inline({key: item})[1:-1]


def _line_end(text: str, position: int) -> int:
    return next(_LINE_END.finditer(text, position)).start()


def _last(node: yaml.Node) -> Any:
    return node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
