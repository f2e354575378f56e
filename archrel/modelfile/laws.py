"""Read failure laws from a model file, and convert them back to its keys."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Any

from archrel.errors import listing, quote
from archrel.expressions import RATE, complement
from archrel.files.reader import Reader, keyword
from archrel.files.yaml_tree import Node
from archrel.model.curves import FormulaCurve, GrowthCurve
from archrel.model.families import ALIASED, ALIASES, FAMILIES
from archrel.model.laws import Intensity, Law, PerVisit, Rate
from archrel.modelfile.ageing import aged
from archrel.modelfile.fields import ModelContext

_KINDS = ("probability", "rate", "model", "intensity", "data", "failures")  # each key selects a kind of law
_AGEING = ("age", "frozen")
_FORMS = "{probability: 1e-6} for each visit, or {rate: 1e-4} for each unit of execution time"


def read_law(reader: Reader, node: Node, where: str) -> Law:
    """Read the value of a module's `failure`."""
    if not isinstance(node.value, dict) or not node.value:
        reader.refuse(node, where, f"say what kind of figure this is. Write {_FORMS}.")
    keys = {keyword(key): value for key, value in node.value.items()}
    kinds = [kind for kind in _KINDS if kind in keys and not (kind == "model" and "data" in keys)]
    if len(kinds) > 1:
        reader.refuse(node, where, f"{listing(kinds)} are different laws. Keep one.")
    match kinds:
        case ["probability"]:
            value = reader.fields(node, where, kinds)["probability"]
            return PerVisit(*reader.probability(value, f"{where}.probability"))
        case ["rate"]:
            return Rate(reader.number(reader.fields(node, where, kinds)["rate"], f"{where}.rate", RATE))
        case ["failures"]:
            return _observed_ratio(reader, node, where)
        case ["intensity"]:
            return _formula(reader, node, where)
        case ["model"]:
            name = reader.choice(keys["model"], f"{where}.model", (*FAMILIES, *ALIASES))
            return _growth(reader, node, where, name)
        case ["data"]:
            from archrel.modelfile.fitted import read_data_law

            return read_data_law(reader, node, where)
    reader.fields(node, where, (*_KINDS, "architecture", *_AGEING, "visits", "alpha", "beta", "s"))
    reader.refuse(node, where, f"this names no law. Give one of {listing(_KINDS)}.")


def read_per_visit(context: ModelContext, node: Node, where: str, *formula: str) -> PerVisit:
    """Read a law that can only be a probability of failure, such as that of an interface.

    It is a number, `{probability: ...}` or observed counts. `formula` is its key in `ModelContext.formulas`.
    """
    reader = context.reader
    if isinstance(node.value, dict):
        if "probability" not in map(keyword, node.value):
            return _observed_ratio(reader, node, where)
        node, where = reader.fields(node, where, ("probability",))["probability"], f"{where}.probability"
    return PerVisit(*context.chance(node, where, *formula))


def _observed_ratio(reader: Reader, node: Node, where: str) -> PerVisit:
    """Read observed counts, such as `{failures: 3, visits: 10000}`."""
    fields = reader.fields(node, where, ("failures", "visits"))
    if len(fields) < 2:
        reader.refuse(node, where, "give both figures, as in {failures: 3, visits: 10000}.")
    failures, visits = (reader.number(fields[key], f"{where}.{key}") for key in ("failures", "visits"))
    if visits == 0 or failures > visits:
        message = f"{failures:g} failures in {visits:g} visits is no ratio."
        reader.refuse(node, where, f"{message} Give at least one visit, and no more failures than visits.")
    return PerVisit.observed(failures, visits)


def _formula(reader: Reader, node: Node, where: str) -> Intensity:
    """Read `{intensity: ...}`, an expression that may use the time `t`."""
    fields = reader.fields(node, where, ("intensity", *_AGEING))
    value, at = fields["intensity"], f"{where}.intensity"
    expression = reader.expression(value, at)
    if "t" in expression.names:
        if "t" in reader.scope.parameters:
            reader.refuse(value, at, "t is the time here, but also a parameter. Rename the parameter.")
        reader.mark_bare(value, at)
    else:
        reader.number(value, at, RATE)
    with reader.locating(value, at):
        bound = reader.scope.bind(expression, ["t"])
    curve = FormulaCurve(reader.scope.spell_out(expression), bound)
    return aged(reader, node, where, fields, Intensity(curve, frozen="t" not in expression.names))


def _growth(reader: Reader, node: Node, where: str, name: str) -> Intensity:
    """Read the parameters of the growth curve `name`. Those of an alias are converted to alpha and beta."""
    alias = ALIASES.get(name)
    family = FAMILIES[ALIASED if alias else name]
    rules = (alias or family).parameters
    fields = reader.fields(node, where, ("model", *rules, *family.fixed, *_AGEING))
    if missing := [key for key in rules if key not in fields]:
        reader.refuse(node, where, f"{name} needs {listing(missing)} too. Add them, or fit them with 'data'.")
    values = dict(family.fixed)
    for key, fixed in family.fixed.items():
        if key in fields and reader.number(fields[key], f"{where}.{key}", least=None) != fixed:
            reader.refuse(
                fields[key], where, f"{name} has {key} = {fixed:g}. Leave {key} out, or use 'gamma'."
            )
    for key, rule in rules.items():
        value = values[key] = reader.number(fields[key], f"{where}.{key}", rule.power, least=None)
        if value < rule.least or (value == rule.least and not rule.closed) or (rule.whole and value % 1):
            kind = "a whole number" if rule.whole else "a value"
            wanted = f"of {rule.least:g} or more" if rule.closed else f"above {rule.least:g}"
            message = f"{quote(fields[key].value)} is out of range for {name}. Give {kind} {wanted}."
            reader.refuse(fields[key], f"{where}.{key}", message)
    if alias:
        alpha, beta = alias.to_standard(*(values[key] for key in rules))
        if not (0 < alpha < math.inf and 0 < beta < math.inf):
            reader.refuse(node, where, "these values give no finite intensity. Check their sizes.")
        name, values = ALIASED, {"alpha": alpha, "beta": beta, **family.fixed}
    return aged(reader, node, where, fields, Intensity(GrowthCurve(name, values)))


def law_fields(law: Law | None) -> dict[str, Any]:
    """Return the keys that state this law in a module's entry."""
    if law is None:
        return {}
    if isinstance(law, Rate):
        return {"failure": {"rate": law.rate}}
    if isinstance(law, PerVisit):
        if law.visits is not None:
            return {"failure": per_visit_field(law)}
        if law.survival < 0.5 and law.probability == float(complement(Decimal(str(law.survival)))):
            return {"reliability": law.survival}
        return {"failure": {"probability": law.probability}}
    fields: dict[str, Any]
    if isinstance(law.curve, FormulaCurve):
        fields = {"intensity": law.curve.text}
    else:
        assert isinstance(law.curve, GrowthCurve)
        free = FAMILIES[law.curve.family].parameters
        fields = {"model": law.curve.family, **{key: float(law.curve.parameters[key]) for key in free}}
    return {
        "failure": fields | ({"age": law.age} if law.age else {}) | ({"frozen": True} if law.frozen else {})
    }


def per_visit_field(law: PerVisit) -> Any:
    """Return the value that `read_per_visit` reads as this law."""
    return law.probability if law.visits is None else {"failures": law.failures, "visits": law.visits}
