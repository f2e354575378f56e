"""Each expected text is the input with the edit made as a person would make it."""

import pytest

from archrel.errors import InputError
from archrel.files.yaml_edit import add, rewritten

ADDITIONS = {
    "empty file": ("", "a:\n  b:\n    - [x, 1]\n"),
    "only comments": ("# one\n\n", "# one\na:\n  b:\n    - [x, 1]\n\n"),
    "no final newline": ("c: 1  # é", "c: 1  # é\na:\n  b:\n    - [x, 1]"),
    "empty value": ("a:\n  b:  # none\nc: 1\n", "a:\n  b:  # none\n    - [x, 1]\nc: 1\n"),
    "null": ("a:\n  b: ~  # none\n", "a:\n  b: [[x, 1]]  # none\n"),
    "empty quotes": ("a: {b: ''}\n", "a: {b: [[x, 1]]}\n"),
    "block list": ("A:\n b:\n - [y]  # y\n # after\n", "A:\n b:\n - [y]  # y\n - [x, 1]\n # after\n"),
    "flow list": ("a: {b: [[y],  # y\n  ]}\n", "a: {b: [[y], [x, 1],  # y\n  ]}\n"),
    "flow mapping": ("{c: '*', a: {}}\n", "{c: '*', a: {b: [[x, 1]]}}\n"),
    "comma": ("a: {c: min(1, 2), b: []}\n", "a: {c: min(1, 2), b: [[x, 1]]}\n"),
    "tabs": ("a:\n\tc: 1\n", "a:\n\tc: 1\n\tb:\n\t\t\t- [x, 1]\n"),
    "block scalar": ("c: |\n  text\n", "c: |\n  text\na:\n  b:\n    - [x, 1]\n"),
    "unused anchor": ("a: &n\n  c: 1\n", "a: &n\n  c: 1\n  b:\n    - [x, 1]\n"),
    "merge": ("m: &m {c: 1}\na: {<<: *m}\n", "m: &m {c: 1}\na: {<<: *m, b: [[x, 1]]}\n"),
}


@pytest.mark.parametrize(("before", "after"), ADDITIONS.values(), ids=ADDITIONS)
def test_an_addition_follows_the_style_of_the_file(write, before, after):
    add(path := write(before), ("a", "b"), [["x", "1"]])
    assert path.read_bytes() == after.encode()


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize(
    ("bom", "encoding"), [("", "cp1252"), *(("\ufeff", f"utf-{n}") for n in ("8", "16-le", "16-be", "32-le"))]
)
def test_an_addition_keeps_the_encoding_and_the_line_endings(write, bom, encoding, newline):
    before, after = (
        f"{bom}d: é\n{text}".replace("\n", newline).encode(encoding) for text in ADDITIONS["block scalar"]
    )
    add(path := write(before), ("a", "b"), [["x", "1"]])
    assert path.read_bytes() == after


@pytest.mark.parametrize(
    "text", ["a: &s {b: []}\nc: *s\n", "c: &s {b: []}\na: *s\n", "a: &s {}\nc: {<<: *s}\n", "a: {b: mine}\n"]
)
def test_an_addition_that_would_change_anything_else_is_refused(write, text):
    with pytest.raises(InputError, match=r"a\.b: nothing can be added"):
        add(path := write(text), ("a", "b"), [["x", "1"]])
    assert path.read_text() == text


REWRITES = {
    "value": ("a:   '1'  # 😀\nb:   2  # b\n", {"a": 1, "b": 3}, "a:   '1'  # 😀\nb:   3  # b\n"),
    "new key": ("# top\nb: {d: 1}\n", {"a": 1, "b": {"d": 1, "c": 2}}, "# top\na: 1\nb: {c: 2, d: 1}\n"),
    "replaced key": ("a:\n  b: 1  # b\n", {"a": {"c": {"d": 2}}}, "a:\n  c: {d: 2}  # b\n"),
    "empty value": ("a:  # a\n", {"a": {"b": 1}}, "a: {b: 1}  # a\n"),
    "in a list": ("a:\n- {b: 1}  # b\n- c\n", {"a": [{"b": 2}, "c"]}, "a:\n- {b: 2}  # b\n- c\n"),
    "tabs": ("a:\n\tb: 1  # b\n", {"a": {"b": 2, "c": 3}}, "a:\n\tc: 3\n\tb: 2  # b\n"),
    "comma": ("a: {b: min(1, 2)}\nc: 1\n", {"a": {"b": "min(1,2)"}, "c": 2}, "a: {b: min(1, 2)}\nc: 2\n"),
    "anchor": ("a: &n 1  # a\nb: *n  # b\n", {"a": 2, "b": 1}, "a: &n 2  # a\nb: 1  # b\n"),
    "alias": ("a: &n 1\nb: *n\nc: *n\n", {"a": 1, "b": 2, "c": 1}, "a: &n 1\nb: 2\nc: *n\n"),
    "merge": (
        "a: &n {x: 1, y: 1}\nb: {<<: *n}\n",
        {"a": {"x": 2, "y": 1}, "b": {"x": 1, "y": 1}},
        "a: &n {x: 2, y: 1}\nb: {x: 1, <<: *n}\n",
    ),
    "merged key goes": (
        "a: &n {x: 1}\nb: {<<: *n}\n",
        {"a": {"x": 1}, "b": {"z": 1}},
        "a: &n {x: 1}\nb: {z: 1}\n",
    ),
    "displaced comment": ("a:\n  b:  # why\n    c: 1\n", {"a": {"d": 1}}, "# why\na:\n  d: 1\n"),
    "block scalar": ("a: >  # why\n  1 # 2\n", {"a": 2}, "# why\na: 2\n"),
    "afresh": ("a:\n- b  # b\n- c\n", {"a": {"b": 1, "c": 1}}, "# b\na:\n  b: 1\n  c: 1\n"),
}


@pytest.mark.parametrize(("before", "document", "after"), REWRITES.values(), ids=REWRITES)
def test_a_rewrite_touches_only_what_differs(before, document, after):
    assert rewritten(before, document) == after
