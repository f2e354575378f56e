"""The common form of spans and events: every reader produces a structured array with one row for each."""

from __future__ import annotations

import binascii
import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from archrel.arrays import Ints
from archrel.traces.conventions import Facts, merge_ids
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import Hashes, groups, mix, pair_keys, text_hash
from archrel.traces.runs import encode_names
from archrel.traces.settings import Settings

# One span. Times are in nanoseconds, a `parent` of 0 means that there is none, and `file` is a hash of the
# file's name. `trace_keys` gives `trace` and `trace_high`, and `describe` fills in `label` (an index into
# `Spans.labels`), `route`, `request`, `weight` and `flags`.
SPAN = np.dtype(
    [
        *((name, "u8") for name in ("trace", "id", "parent")),
        *((name, "i8") for name in ("start", "end")),
        ("weight", "f8"),
        *((name, "u4") for name in ("trace_high", "file", "route", "request")),
        ("label", "i4"),
        ("flags", "u2"),
    ]
)
# A link from the root span of one trace to a span of another.
LINK = np.dtype([(name, "u8") for name in ("trace", "id", "to_trace", "to_id")])
Rows: TypeAlias = NDArray[np.void]
NO_TIME = -(2**63)  # marks a start or end that is not known
MAX_TIME = 2**62 - 1  # the largest time accepted, so that the difference of two cannot overflow

_NO_IDS = {16: "0" * 16, 12: "A" * 11 + "="}  # an id of all zeros in hex and in base64, by its length
_NONE = ("0", "-1", "-", "root", "null", "none", "nil", "NaN", "n/a", "na", "\\N", "undefined")
# Hashes of the words that exports write for "no parent". A span whose parent is one of them is a root, unless
# another span really has that id.
ROOT_WORDS = np.array(
    [text_hash(spelled) for word in _NONE for spelled in {word, word.lower(), word.upper(), word.title()}],
    np.uint64,
)

# An id of under 12 digits is compared as text, because "1e3" and "01E3" in a table may be different ids.
_HEX = re.compile(r"(?:0x)?([0-9a-f]{12,32})", re.IGNORECASE)
_BASE64 = re.compile(r"[\w+/-]{11}=|[\w+/-]{22}==", re.ASCII)


class Label(NamedTuple):
    """The text fields of a span, stored once for all spans that share them.

    `peer`, `address`, `system` and `path` are explained in `conventions.Facts`.
    """

    service: str
    namespace: str = ""
    operation: str = ""
    peer: str = ""
    address: str = ""
    system: str = ""
    path: str = ""


@dataclass(frozen=True, eq=False)
class Spans:
    """A batch of spans. `rows` has the dtype SPAN, and `links` the dtype LINK."""

    labels: Sequence[Label]
    rows: Rows
    links: Rows = field(default_factory=lambda: np.zeros(0, LINK))


def join(parts: Sequence[Spans]) -> Spans:
    """Concatenate the batches, and merge the labels that they use into one list."""
    rows = np.concatenate([as_bytes(part.rows) for part in parts]).view(SPAN)
    old_codes, number, codes, first = np.ascontiguousarray(rows["label"]), dict[Label, int](), [], 0
    for part in parts:
        part_codes = old_codes[first : (first := first + len(part.rows))]
        used = np.flatnonzero(np.bincount(part_codes, minlength=1))
        recoded = np.zeros(len(part.labels), np.int32)
        recoded[used] = [number.setdefault(part.labels[index], len(number)) for index in used.tolist()]
        codes.append(recoded[part_codes])
    rows["label"] = np.concatenate(codes)
    return Spans(list(number), rows, np.concatenate([part.links for part in parts]))


def as_bytes(rows: Rows) -> Rows:
    """View each row as raw bytes, which NumPy copies many times faster than a row with fields."""
    return rows.view(f"V{SPAN.itemsize}")


def describe(
    rows: Rows,
    services: tuple[Sequence[tuple[str, str]], Ints],
    operations: tuple[Sequence[tuple[str, Facts]], Ints],
    settings: Settings,
    findings: Findings,
) -> list[Label]:
    """Fill in `label`, `route`, `request`, `weight` and `flags`, and return the labels.

    `services` holds the distinct (name, namespace) pairs and each row's index among them, as `encode_names`
    returns them. `operations` likewise holds the distinct (name, facts) pairs and each row's index.
    """
    (names, service), (described, operation) = services, operations
    facts = [entry for _, entry in described]
    rows["flags"] = np.array([entry.flags for entry in facts], np.uint16)[operation]
    rows["route"] = np.array([entry.route for entry in facts], np.uint32)[operation]
    rows["request"] = np.array([entry.request for entry in facts], np.uint32)[operation]
    rows["weight"] = np.array([entry.weight for entry in facts])[operation]
    if any(unknown := [entry.unknown_status for entry in facts]):
        findings.add(
            Odd.ODD_STATUS, np.array(list(map(bool, unknown)))[operation].sum(), filter(None, unknown)
        )
    if any(unnamed := [not name.strip() for name, _ in names]):
        findings.add(Odd.UNNAMED, np.array(unnamed)[service].sum())
    new_names = {name: settings.renamed(name, findings) for name in {name for name, _ in described}}
    # Nothing needs the exact operation names here, and ids in them would make the labels too many.
    if not (settings.by_operation or settings.only or settings.exclude):
        new_names = {name: merge_ids(new) for name, new in new_names.items()}
    texts, text_code = encode_names([(new_names[name], *entry[1:5]) for name, entry in described])
    pairs, rows["label"] = groups(
        pair_keys(service, text_code[operation], len(texts)), len(names) * len(texts)
    )
    return [Label(*names[pair // len(texts)], *texts[pair % len(texts)]) for pair in pairs.tolist()]


def id_keys(ids: Sequence[str]) -> Hashes:
    """A 64-bit key for each span id.

    An id gets the same key in upper-case or lower-case hex, with or without leading zeros, and in base64.
    """
    high, low = _halves(ids)
    return low if high is None else mix(high) ^ low


def trace_keys(ids: Sequence[str]) -> tuple[Hashes, NDArray[np.uint32]]:
    """The low 64 bits of each trace id, and a hash of the high bits that is 0 only if they are all 0.

    Older tracers truncate an id to its low half, so only that half decides which partition gets a span.
    """
    high, low = _halves(ids)
    if high is None:
        return low, np.zeros(len(low), np.uint32)
    return low, np.maximum(mix(high).astype(np.uint32), high != 0)


def _halves(ids: Sequence[str]) -> tuple[Hashes | None, Hashes]:
    """The high and the low 64 bits of each id. The high half may be None if no id has one."""
    if (words := _uniform_words(ids)) is None:
        distinct, codes = encode_names(ids)
        words = np.array([divmod(_id_number(text), 2**64) for text in distinct], dtype=np.uint64)[codes]
    return words[:, 0] if words.shape[1] == 2 else None, words[:, -1]


def no_id(like: str) -> str:
    """An id that means "none", as long as `like` so that the column can still be decoded in bulk."""
    return _NO_IDS.get(len(like), "")


def _uniform_words(ids: Sequence[str]) -> Hashes | None:
    """Decode the ids in bulk into 64-bit words, one row for each id.

    Returns None unless they all have one length and are all full-length hex or all base64.
    """
    count, width, text = len(ids), len(ids[0]), " ".join(ids) + " "
    padding = {12: 1, 24: 2}.get(width, 0)
    if len(text) != count * (width + 1) or text[width :: width + 1] != " " * count:
        return None
    with contextlib.suppress(ValueError):
        if width in (16, 32):
            data = np.frombuffer(bytes.fromhex(text), np.uint8).reshape(count, width // 2)
        elif padding and text.count("=" * padding + " ") == count:
            decoded = binascii.a2b_base64("".join(ids).replace("=", "A"), strict_mode=True)
            data = np.frombuffer(decoded, np.uint8).reshape(count, -1)[:, :-padding].copy()
        else:
            return None
        return data.view(">u8").astype(np.uint64)
    return None


def _id_number(written: str) -> int:
    """The number that an id spells in hex or base64. Any other text is hashed, and an empty id is 0."""
    text = written.strip()
    if match := _HEX.fullmatch(text):
        return int(match[1], 16)
    if _BASE64.fullmatch(text):
        return int.from_bytes(binascii.a2b_base64(text.replace("-", "+").replace("_", "/")))
    return text_hash(text) if text else 0
