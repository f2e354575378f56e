"""A result as one self-contained HTML page."""

from __future__ import annotations

import io
import itertools
import re
import shlex
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from importlib.resources import files

import jinja2
import matplotlib
from matplotlib.figure import Figure

from archrel.errors import printable
from archrel.files.io import StrPath, write_text
from archrel.report.blocks import Block, Diagram, Headline, Table, Text
from archrel.report.numbers import where_all_is
from archrel.report.plots import Picture, compose
from archrel.results import Result, lay_out

TABLE_ROWS = 200  # the limit on the rows of a table on the page
_TAG = re.compile(r"<[^>]*>")  # Matplotlib escapes < and > in text, so this never matches a user's name


def write_page(result: Result, path: StrPath, command: Sequence[str] = ()) -> None:
    write_text(path, page(result, command))


def page(result: Result, command: Sequence[str] = ()) -> str:
    """The HTML text. `command` is the command line that made the result, which the foot shows."""
    document = lay_out(result)
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["text"] = printable
    template = environment.from_string(
        files("archrel.report").joinpath("page.html").read_text(encoding="utf-8")
    )
    blocks = [block for block in document.in_full() if not isinstance(block, Table) or len(block)]
    numbers, settings = itertools.count(), dict(document.settings)
    assumptions = [settings.pop("Method", ""), *result.notices]
    return template.render(
        title=document.title,
        groups=[(kind, list(group)) for kind, group in itertools.groupby(blocks, _kind)],
        svg=lambda picture: _svg(picture, next(numbers)),
        table_rows=TABLE_ROWS,
        everything=where_all_is(),
        assumptions=list(filter(None, assumptions)),
        settings=settings,
        command=shlex.join(command),
        versions={name: version(name) for name in ("archrel", "numpy", "scipy")},
    )


def _kind(block: Block) -> str:
    """The name of the part of the template that renders this block."""
    kinds = {Headline: "headline", Text: "text", Table: "table"}
    return "drawing" if isinstance(block, Diagram) else kinds.get(type(block), "chart")


def _svg(picture: Picture, number: int) -> tuple[str, float]:
    """The picture as inline SVG in which text stays text, and its natural width in points."""
    stream = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": str(number), "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        # The browser draws the text in its own fonts, so glyphs missing from Matplotlib's do not matter.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = compose(Figure(layout="constrained"), [picture], titled=False)
        figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    markup = stream.getvalue()

    def for_page(tag: re.Match[str]) -> str:
        """Drop the ids of groups, which would repeat across pictures, and XML namespaces.

        The ids "hover" and "highlight" become classes, for the page's CSS.
        """
        classed = re.sub(r'(?<=<g) id=(?="(hover|highlight)")', " class=", tag[0])
        return re.sub(r'(?<=<g) id="[^"]*"| xmlns(:\w+)?="[^"]*"', "", classed)

    return _TAG.sub(for_page, markup[markup.index("<svg") :]), 72 * figure.get_figwidth()
