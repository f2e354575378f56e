"""A script that passes the wrong kind of thing gets an InputError with the remedy."""

import pytest

import archrel

MODEL = archrel.from_dict({"modules": {"a": {}}, "start": "a", "transitions": {"a": "END"}})
AFTER_THE_MODEL = {
    **dict.fromkeys(["analyze", "rank", "allocate", "formula", "export", "simulate", "to_networkx"], ()),
    "advise": (None,),
    "compare": (MODEL,),
    "draw_scenarios": (1,),
    "save": ("never.yaml",),
    "sweep": ({"x": [1]},),
    "validate": ([["a"]],),
}


@pytest.mark.parametrize("name", AFTER_THE_MODEL)
def test_a_path_in_place_of_a_model(name):
    with pytest.raises(archrel.InputError, match=r"not str\. Get one from load\(path\)"):
        getattr(archrel, name)("model.yaml", *AFTER_THE_MODEL[name])


@pytest.mark.parametrize("given", [None, MODEL], ids=["none", "model"])
@pytest.mark.parametrize("name", ["load", "load_system", "profile", "read_failures"])
def test_something_else_in_place_of_a_path(name, given):
    with pytest.raises(archrel.InputError, match="path is needed"):
        getattr(archrel, name)(given)
