"""Writes runs as text, one on each line, in the format that `read_runs` reads."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

import numpy as np

from archrel.arrays import Ints
from archrel.model.flow import END, START
from archrel.traces.runs import FAILED_HANDOVER, FAILED_VISIT, SUCCEEDED

# A name that needs no quotes. A number does need them, or it would be read as a count.
_BARE = re.compile(r"(?![\d.]+(?:[eE]-?\d+)?$)[\w.:/-]+")
_ENDINGS = {SUCCEEDED: "\n", FAILED_VISIT: " !failed\n", FAILED_HANDOVER: " !unreached\n"}


def dump_runs(modules: Sequence[str], codes: Ints, lengths: Ints, outcomes: Ints) -> str:
    """The text of the runs.

    `codes` holds the module indices of all runs, concatenated. `lengths` and `outcomes` have one entry a run.
    """
    words = np.array([*map(quoted_name, modules)], dtype=object)[codes].tolist()
    ends = np.cumsum(lengths).tolist()
    return "".join(
        (" ".join(words[begin:end]) or f"{START} {END}") + _ENDINGS[outcome]
        for begin, end, outcome in zip([0, *ends], ends, outcomes.tolist(), strict=False)
    )


def quoted_name(name: str) -> str:
    # Escapes keep line separators and terminal controls out of the file.
    return name if _BARE.fullmatch(name) else json.dumps(name, ensure_ascii=not name.isprintable())
