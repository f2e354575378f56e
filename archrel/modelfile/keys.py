"""The top-level keys of an architecture file, and the test that tells it from an availability file."""

from __future__ import annotations

from archrel.files.reader import HEADER_KEYS, keyword
from archrel.files.yaml_tree import Node

FLOW_KEYS = ("transitions", "transition_counts", "traces", "scenarios")  # a file has at most one of these
SCENARIO_KEYS = ("profile", "order", "structure")  # allowed only with `scenarios`
KEYS = (
    *HEADER_KEYS,
    "modules",
    "start",
    *FLOW_KEYS,
    *SCENARIO_KEYS,
    "times",
    "interfaces",
    "resources",
    "variables",
    "code",
    "on_end",
)


def is_system(root: Node) -> bool:
    """Whether this is an availability file."""
    keys = set(map(keyword, root.value)) if isinstance(root.value, dict) else set()
    return bool(keys & {"events", "state", "up"}) and not keys & {"modules", *FLOW_KEYS}
