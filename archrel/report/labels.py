"""Users' names as labels in pictures."""

from __future__ import annotations

from archrel.errors import printable
from archrel.report.blocks import display_width

FONT = 9.0  # the size of a label, in points


def shorten(name: str, most: int) -> str:
    """The name in at most `most` characters. The middle is cut, since names often differ only at an end."""
    text = printable(name)
    return (
        text if len(text) <= most else f"{text[: most // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-most // 2 :]}"
    )


def text_width(text: str) -> float:
    """A generous estimate in points, since the browser draws the text in a font of its own."""
    wide = sum(letter in "MWmw@%" for letter in text) + sum(map(str.isupper, text)) / 3
    return FONT * (0.58 * display_width(text) + 0.36 * wide)
