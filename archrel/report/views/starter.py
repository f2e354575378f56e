"""The report of `archrel init`: the file that it wrote, and the command to run next."""

from __future__ import annotations

import shlex

from archrel.modelfile.starter import Starter
from archrel.report.blocks import Headline
from archrel.report.document import Document


def view(result: Starter) -> Document:
    next_step = Headline("Edit it, then run", f"archrel analyze {shlex.quote(result.file)} --at '8 h'")
    return Document("Starter model", [Headline("Wrote a starter model", result.file), next_step])
