"""The examples and the documents' snippets run, and the output that the documents show is real.

In a page, `python` blocks and the `$ archrel` lines of `console` blocks run in order. A block that follows
`<!-- file: NAME -->` is saved under that name.
"""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    for folder in ("models", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    pyplot.close("all")


def shows(shown, printed):
    """Whether `printed` has these lines and no others, where a line `...` stands for any."""
    lines = [line.strip() for line in shown.splitlines() if line.strip()]
    pattern = "".join(r"(?:.*\n)*?" if line == "..." else re.escape(line) + r"\n" for line in lines)
    return re.fullmatch(
        pattern, "".join(f"{line.strip()}\n" for line in printed.splitlines() if line.strip())
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, scratch, cli):
    names = {}
    for file, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file:
            (scratch / file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "console":
            for line, shown in re.findall(r"^\$ archrel (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
                done = cli(*shlex.split(line, comments=True))
                assert done.status == 0 or (done.err and done.err.splitlines()[-1] in shown), (line, done.err)
                if shown.strip():
                    assert shows(shown, done.out + done.err) or shows(shown, done.out), done.out + done.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_examples(script, scratch, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(str(scratch / "examples" / script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)
