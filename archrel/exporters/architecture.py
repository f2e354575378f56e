"""Export an architecture as YAML, in the PRISM language, or in one of the graph formats."""

from __future__ import annotations

from archrel.errors import InputError
from archrel.exporters.architecture_graph import architecture_graph
from archrel.exporters.graph import write_graph
from archrel.exporters.prism import prism
from archrel.files.yaml_out import dump_yaml
from archrel.model.architecture import Architecture
from archrel.modelfile.explicit import explicit_document
from archrel.solve.review import named_modules, review

MAX_MOVES = 5_000_000  # the most transitions that the chain of an exported model may have


def export_architecture(model: Architecture, to: str, *, continuous: bool) -> tuple[str, list[str]]:
    """Return the model as text in the format `to`, and the notices. Only PRISM uses `continuous`."""
    notices, chain = review(model), model.chain
    if chain.moves.nnz > MAX_MOVES:
        raise InputError(
            f"the chain has more than {MAX_MOVES:,} moves, too many to write out. Merge modules."
        )
    if to == "yaml":
        return dump_yaml(explicit_document(model)), notices + _left_out(model)
    if to == "prism":
        if not (continuous or chain.has_end):
            notices.append("The model has no END, so it is written in continuous time.")
        text, more = prism(model, continuous=continuous or not chain.has_end)
    else:
        text, more = write_graph(architecture_graph(model), to)
    return text, notices + more


def _left_out(model: Architecture) -> list[str]:
    """Return notices of what the model has that its YAML export does not keep."""
    notices = []
    if model.use_cases:
        notices.append("The use cases are pooled into one control flow, so the file has no figures for each.")
    fitted = model.laws.stated & False
    fitted[list(model.laws.fitted)] = True
    if fitted.any():
        names = named_modules(model, fitted)
        notices.append(f"The law of {names} is written as fitted, without the data that an interval needs.")
    return notices
