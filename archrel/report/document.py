"""The `Document` that a view makes of a result, and the statements of method that views share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from archrel.model.architecture import Architecture
from archrel.report.blocks import Block, Later, Table
from archrel.report.text import blocks_text

IF_HANDLED = "If the untested calls are handled"
ARCHITECTURE_METHOD = (
    "Failures are independent, any one fails the run, and parallel calls count as sequential."
)
SYSTEM_METHOD = (
    "The system is a Markov chain: each event comes after an exponential time, at its stated rate."
)


@dataclass(frozen=True)
class Document:
    title: str
    blocks: Sequence[Block]
    # The foot of the page lists these. It shows the entry "Method" among the assumptions.
    settings: Mapping[str, str] = field(default_factory=dict)

    @property
    def tables(self) -> dict[str, Table]:
        return {block.key: block for block in self.blocks if isinstance(block, Table)}

    def in_full(self) -> Iterator[Block]:
        """The blocks, with each `Later` replaced by the blocks that it computes."""
        for block in self.blocks:
            yield from block.make() if isinstance(block, Later) else [block]

    def __str__(self) -> str:
        return blocks_text(self.blocks)


def architecture_method(model: Architecture) -> str:
    """The assumptions that hold for this kind of model."""
    sentences = [ARCHITECTURE_METHOD]
    if model.has_calls:
        sentences = [
            "Calls fail independently, and a failed call fails its caller unless a retry, a fallback or its "
            "handling saves it. A retry repeats the same work. Parallel calls count as sequential."
        ]
    elif model.has_outages:
        sentences = ["Visits fail independently, and any failed visit fails the run."]
    if model.has_outages:
        sentences.append(
            "Each resource and replica is up or down for a whole run, independently of the others."
        )
    if model.chain.variables:
        sentences.append("Of a variable's value, only its class affects the flow and the failures.")
    return " ".join(sentences)


def model_settings(model: Architecture) -> dict[str, str]:
    """The model's assumptions, parameters and time unit, for the foot of the page."""
    settings = {
        "Method": architecture_method(model),
        "Parameters": ", ".join(f"{name} = {value:.10g}" for name, value in model.parameters.items()),
        "Time unit": model.time_unit or "",
    }
    return {name: value for name, value in settings.items() if value}
