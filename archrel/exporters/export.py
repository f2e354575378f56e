"""The function `export`, which writes a model as text for another tool."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from archrel.availability.system import System
from archrel.errors import bad_argument, listing, quote, suggest
from archrel.exporters.architecture import export_architecture
from archrel.files.io import StrPath, write_text
from archrel.model.architecture import Architecture, expect_model
from archrel.results import Result

SUFFIXES = {
    "yaml": (".yaml", ".yml"),
    "prism": (".prism", ".pm", ".sm"),
    "dot": (".dot", ".gv"),
    "mermaid": (".mmd", ".mermaid"),
    "graphml": (".graphml",),
}


@dataclass(frozen=True, eq=False)
class Export(Result):
    """The result of `export`. `str()` of it is its `text`.

    Attributes
    ----------
    format : str
        "yaml", "prism", "dot", "mermaid" or "graphml".
    text : str
        The whole file.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> archrel.export(archrel.load("models/cheung.yaml"), output="cheung.dot").format
    'dot'
    """

    view = "export"

    format: str
    text: str
    notices: tuple[str, ...]

    def __str__(self) -> str:
        return self.text


def export(
    model: Architecture | System,
    *,
    to: str | None = None,
    continuous: bool = False,
    output: StrPath | None = None,
) -> Export:
    """Write a model for another tool, or as plain numbers.

    Parameters
    ----------
    model : Architecture or System
    to : {"yaml", "prism", "dot", "mermaid", "graphml"}, optional
        The format. By default the suffix of `output` decides.
    continuous : bool, default False
        For PRISM: the system in service as a CTMC, in place of one run as a DTMC.
    output : str or path, optional
        A file to write the text to.

    Returns
    -------
    Export

    Examples
    --------
    >>> import archrel
    >>> archrel.export(archrel.load("models/deployment.yaml"), to="mermaid").text.splitlines()[0]
    'flowchart LR'
    """
    if not isinstance(model, System):
        expect_model(model)
    chosen = _format(to, output)
    if continuous and chosen != "prism":
        raise bad_argument("continuous", f"{chosen} is the same in both time models. Leave it out.")
    if isinstance(model, Architecture):
        text, notices = export_architecture(model, chosen, continuous=continuous)
    else:
        from archrel.exporters.system import export_system

        text, notices = export_system(model, chosen)
    if output is not None:
        write_text(output, text)
    return Export(chosen, text, tuple(notices))


def _format(to: str | None, output: StrPath | None) -> str:
    """The format that `to` names, or else the one that the suffix of `output` implies."""
    if to is not None:
        if to.lower() not in SUFFIXES:
            raise bad_argument("to", f"{quote(to)} is not known. {suggest(to, SUFFIXES)}")
        return to.lower()
    for name, suffixes in SUFFIXES.items():
        if output is not None and Path(output).suffix.lower() in suffixes:
            return name
    raise bad_argument("to", f"say which format to write. Use one of {listing(SUFFIXES)}.")
