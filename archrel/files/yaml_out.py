"""Write plain data as YAML that a person can read and edit, with one line for each entry that fits on one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

_WIDTH = 120  # a longer line is split if it holds a mapping
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?", re.ASCII)
# Text goes without quotes only if it matches `_PLAIN` and is not in `_TYPED`, the words that a YAML parser
# may read as a boolean or null.
_PLAIN = re.compile(r"(?:[^\W\d]|/|\.+/|\d[\d.]* (?=[a-z]))(?:[\w ./()*+>%-]*[\w./)%])?")
_TYPED = {"y", "n", "yes", "no", "on", "off", "true", "false", "null"}
_ESCAPED = re.compile('["\\\\\x00-\x1f\x7f-\xa0\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufffe\uffff]')
_LONGEST_SIMPLE_KEY = 1000  # YAML looks no further than 1,024 characters for a key's colon


def dump_yaml(document: Mapping[str, Any]) -> str:
    """Return the YAML text of a document made of dictionaries, lists, text, numbers and booleans."""
    return "".join(f"{line}\n" for line in _block(document, ""))


def _block(mapping: Mapping[str, Any], indent: str) -> Iterator[str]:
    for name, value in mapping.items():
        key = _key(name)
        if key.startswith("? "):
            yield indent + key
            key = ""
        is_mapping = isinstance(value, Mapping) and bool(value)
        line = None if is_mapping and not indent else f"{indent}{key}: {inline(value)}"
        if line is None or (len(line) > _WIDTH and (is_mapping or _holds_mappings(value))):
            yield f"{indent}{key}:"
            yield from _block(value, indent + "  ") if is_mapping else _items(value, indent + "  ")
        else:
            yield line


def _holds_mappings(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, Mapping) for item in value)


def _items(items: list[Any], indent: str) -> Iterator[str]:
    for item in items:
        line = f"{indent}- {inline(item)}"
        if len(line) > _WIDTH and isinstance(item, Mapping):
            first, *rest = _block(item, indent + "  ")
            yield from (f"{indent}- {first.lstrip(' ')}", *rest)
        else:
            yield line


def inline(value: Any) -> str:
    """Return a value on one line, in flow style. Text that spells a number or a boolean gets no quotes."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_key(key)}: {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inline, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return value if _NUMBER.fullmatch(value) or value in ("true", "false") else _text(value)
    return str(value).removesuffix(".0")


def _key(name: str) -> str:
    text = _text(name)
    return text if len(text.encode()) <= _LONGEST_SIMPLE_KEY else f"? {text}"


def _text(text: str) -> str:
    if _PLAIN.fullmatch(text) and text.lower() not in _TYPED:
        return text
    return '"' + _ESCAPED.sub(lambda c: f"\\{c[0]}" if c[0] in '"\\' else f"\\u{ord(c[0]):04x}", text) + '"'
