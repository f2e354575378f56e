"""Read the keys `age` and `frozen` of a time-varying failure law.

`age` is the time on the intensity curve at which the module starts. With `frozen`, the intensity stays at its
value at that time.
"""

from __future__ import annotations

import math

from archrel.expressions import TIME
from archrel.files.reader import Reader
from archrel.files.yaml_tree import Node
from archrel.model.curves import GrowthCurve
from archrel.model.laws import Intensity


def aged(reader: Reader, node: Node, where: str, fields: dict[str, Node], default: Intensity) -> Intensity:
    """Return `default` with the `age` and `frozen` in `fields`. Refuse a law that is not finite there."""
    age = reader.number(fields["age"], f"{where}.age", TIME) if "age" in fields else default.age
    frozen = reader.flag(fields["frozen"], f"{where}.frozen") if "frozen" in fields else default.frozen
    law = Intensity(default.curve, age, frozen, default.evidence)
    with reader.locating(node, where):
        try:
            present = float(law.intensity(0.0)) if frozen else float(law.cumulative(0.0, 1e-9))
        except OverflowError:
            present = math.nan
    if frozen and math.isinf(present) and age == 0:
        reader.refuse(
            node, where, "the intensity is infinite at age 0. Give the 'age' at which to freeze it."
        )
    if not math.isfinite(present):
        reader.refuse(node, where, "these values give no finite intensity. Check their sizes.")
    if frozen and present == 0 and isinstance(law.curve, GrowthCurve):
        reader.notices.append(f"{where}: the intensity is frozen at 0, its value at age {age:g}.")
    return law
