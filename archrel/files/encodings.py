"""Decode the bytes of a file as text.

A byte-order mark decides the encoding. Without one, valid UTF-8 is read as UTF-8, and anything else in the
encoding that the user named, or else as Windows-1252 with a notice. Text in a legacy code page is hardly ever
valid UTF-8, so the user can name one code page for a folder that also holds UTF-8 files.
"""

from __future__ import annotations

import codecs
import itertools
from collections.abc import Callable, Iterable, Iterator

from archrel.arguments import argument
from archrel.errors import InputError, bad_argument, quote

# UTF-32 is tested first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python lists these among its text codecs, but no file is saved in them.
_NOT_CHARACTER_SETS = {"charmap", "idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape"}
# Windows-1252 leaves five bytes undefined. Each becomes the code point of the same number, so that names
# which differ in those bytes stay different.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def check_encoding(name: object) -> str | None:
    """Return Python's name for an encoding given as `Windows-1251`, `1251` or the like. None stays None."""
    if name is None:
        return None
    written = str(name).strip()
    for spelling in (written, written.lower().replace("windows-", "cp"), written.lower().removeprefix("x-")):
        try:
            codec = codecs.lookup(spelling).name
            "a".encode(codec)  # refuses base64 and the like
        except (LookupError, ValueError):
            continue
        if codec not in _NOT_CHARACTER_SETS:
            return codec.removesuffix("-sig")
    raise bad_argument(
        "encoding",
        f"{quote(name)} is not known. Name a code page, such as cp1251, koi8-u, cp1250 or shift_jis.",
    )


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show: by a byte-order mark, or by UTF-16's zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > max(len(head[:400]) // 10, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(
    data: bytes, file: object, notices: list[str], *, encoding: str | None = None, nameable: bool = True
) -> str:
    """Return the text, with `\\n` for every line ending and a plain space for every no-break space.

    `encoding` is the one that the user named. `nameable` is false if the user has no way to name one for this
    file, so that messages do not suggest it.
    """
    marked, named = marked_encoding(data), check_encoding(encoding)
    chosen = marked or (named and _choose(data, named, file, notices))
    try:
        text = data.decode(chosen or "utf-8")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if chosen or _mostly_utf8(data):
            raise _undecodable(chosen or "utf-8", file, line, nameable=nameable and not marked) from None
        text = codecs.charmap_decode(data, "strict", _WINDOWS_1252)[0]
        remedy = f"name its encoding, as in {argument('encoding', 'cp1251')}, or " if nameable else ""
        notices.append(
            f"{file} is not UTF-8 (see line {line}) and was read as Windows-1252. "
            f"If names look wrong, {remedy}save it as UTF-8."
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError("this is not a text file (it holds a zero byte). Save it as UTF-8 text.", file, line)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").removesuffix("\x1a")


def recoded(
    chunks: Iterable[bytes], encoding: str, file: object, notify: Callable[[str], None]
) -> Iterator[bytes]:
    """Convert a stream from `encoding` to UTF-8, a chunk at a time.

    If the first chunk that is not ASCII is valid UTF-8, the stream is read as UTF-8 and `notify` is told so.
    """
    decoder, line, settled = codecs.getincrementaldecoder(encoding)(), 1, False
    for chunk in itertools.chain(chunks, [b""]):
        if not settled and not chunk.isascii():
            notices: list[str] = []
            if _choose(chunk, encoding, file, notices) != encoding:
                encoding, decoder = "utf-8", codecs.getincrementaldecoder("utf-8")()
                notify(*notices)
            settled = True
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            line += chunk.count(b"\n", 0, getattr(error, "start", 0))
            raise _undecodable(encoding, file, line, nameable=not encoding.startswith("utf-")) from None
        line += text.count("\n")
        yield text.encode()


def _choose(data: bytes, named: str, file: object, notices: list[str]) -> str:
    """Return the `named` encoding, or UTF-8 if the bytes are that. They may end inside a character."""
    if data.isascii() or named.startswith("utf"):
        return named
    try:
        if codecs.getincrementaldecoder("utf-8")().decode(data).isascii():
            return named
    except UnicodeError:
        return named
    notices.append(f"{file} is valid UTF-8, so it was read as that and not as {named}.")
    return "utf-8"


def _undecodable(encoding: str, file: object, line: int, *, nameable: bool) -> InputError:
    remedy = f"Name its encoding with {argument('encoding')}, or save" if nameable else "Save"
    name = encoding.upper().removesuffix("-SIG")
    return InputError(f"the text is not valid {name}. {remedy} it as UTF-8.", file, line)


def _mostly_utf8(data: bytes) -> bool:
    """Whether this is UTF-8 with a few invalid bytes. A code page would garble its valid characters."""
    text = data.decode("utf-8", "replace")
    broken = text.count("\N{REPLACEMENT CHARACTER}")
    return len(text) - len(text.encode("ascii", "ignore")) - broken >= 2 * broken
