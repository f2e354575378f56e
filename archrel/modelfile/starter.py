"""Write the commented example model of `archrel init`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from importlib.resources import files

from archrel.errors import InputError
from archrel.files.io import StrPath, write_text
from archrel.results import Result


@dataclass(frozen=True)
class Starter(Result):
    """The result of `archrel init`: the file that it wrote."""

    view = "starter"

    file: str
    notices: tuple[str, ...] = ()


def write_starter(path: StrPath) -> Starter:
    if os.path.lexists(path):
        raise InputError("this file exists already. Name a new one, or remove it first.", path)
    write_text(path, files(__package__).joinpath("starter.yaml").read_text(encoding="utf-8"))
    return Starter(str(path))
