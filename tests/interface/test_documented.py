"""`help()` is enough for every public name, and library messages never spell a flag."""

import inspect
import re
import subprocess
import sys

import pytest

import archrel


@pytest.mark.parametrize("name", archrel.__all__)
def test_a_public_name_has_a_numpy_docstring_with_an_example(name):
    value = getattr(archrel, name)
    text = inspect.cleandoc(value.__doc__)
    assert "Examples\n--------\n" in text and ">>> " in text
    if inspect.isfunction(value):
        described = {
            word
            for line in re.findall(r"(?m)^(\*{0,2}\w[\w, ]*?)(?: : .*)?$", text)
            for word in re.findall(r"\w+", line)
        }
        assert set(inspect.signature(value).parameters) <= described
        assert "Parameters\n----------\n" in text and "Returns\n-------\n" in text


def test_a_fault_is_spelled_as_its_caller_would_write_it(cli, models, write):
    with pytest.raises(archrel.InputError, match="'target'") as caught:
        archrel.allocate(archrel.load(models / "cheung.yaml"))
    assert "--" not in str(caught.value)
    assert "--target" in cli("allocate", models / "cheung.yaml").err
    write("a b\n", "runs.txt")
    assert "'max_order'" in cli("check", write("traces: {path: runs.txt, max_order: -1}")).err


def test_verbose_logs_the_solver_and_changes_no_output(cli, models):
    quiet, verbose = (cli("analyze", models / "cheung.yaml", *flag) for flag in ([], ["--verbose"]))
    assert quiet.out == verbose.out
    assert "GTH" in verbose.err and "GTH" not in quiet.err


def test_the_function_learn_survives_an_import_of_the_package_of_that_name():
    program = "import archrel.learn.chain.order, archrel; print(archrel.learn([['a']]).modules[0])"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "a\n"
