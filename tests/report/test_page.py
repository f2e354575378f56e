import csv
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import archrel
from archrel.report.blocks import Column, Table
from archrel.report.numbers import duration
from archrel.report.page import page

NAMES = ["<script>x()</script>", "$\\frac{1$", "_a & b", "=1+1", "模块", "</svg><b>"]


@pytest.fixture(scope="module")
def result():
    modules = {name: {"time": 1, "failure": {"rate": 1e-9 * (index + 1)}} for index, name in enumerate(NAMES)}
    rows = dict(zip(NAMES, [*NAMES[1:], "END"], strict=True))
    document = {
        "name": "<i>Shop",
        "time_unit": "h",
        "modules": modules,
        "start": NAMES[0],
        "transitions": rows,
    }
    return archrel.analyze(archrel.from_dict(document), at=100)


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.attributes = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_the_page_is_whole_in_itself_and_names_stay_text(result):
    parsed = Parsed(page(result, ["archrel", "<u>"]))
    assert not {"script", "b", "i", "u", "img", "link"} & set(parsed.tags)
    assert all(value.startswith("#") for key, value in parsed.attributes if key.endswith(("href", "src")))
    ids = [value for key, value in parsed.attributes if key == "id"]
    assert len(ids) == len(set(ids))
    # Two tables, the drawing and the legend of the occupancy.
    assert [parsed.texts.count(name) for name in NAMES] == [4] * len(NAMES)
    sections = ["Reliability of one run", "Modules, weakest first", "Architecture", "Reliability in service"]
    positions = [parsed.texts.index(text) for text in [*sections, "Assumptions", "Version and settings"]]
    assert positions == sorted(positions)


def test_a_curve_near_one_fills_its_axis_and_shows_its_nines(result):
    figure = archrel.plot(result)
    assert isinstance(figure, Figure)
    axes = next(axes for axes in figure.axes if axes.get_ylabel() == "R(t)")
    low, high = sorted(axes.get_ylim())
    assert high - low == pytest.approx(result.continuous.unreliability[0], rel=0.2)
    assert axes.yaxis.get_major_formatter()(2e-7) == "0.9999998"
    pyplot.close(figure)


def test_a_sweep_over_decades_shows_each_nine(models):
    figure = archrel.plot(
        archrel.sweep(archrel.load_system(models / "k-out-of-n.yaml"), {"fail": "1e-6:1e-3:4:log"})
    )
    assert figure.axes[0].get_yscale() == "log"
    pyplot.close(figure)


def test_an_early_decay_of_the_intensity_is_drawn_under_a_long_horizon():
    module = {"time": "1 s", "failure": {"intensity": "0.001 * exp(-t / 50)"}}
    model = archrel.from_dict(
        {"time_unit": "h", "modules": {"a": module}, "start": "a", "transitions": {"a": "END"}}
    )
    figure = archrel.plot(archrel.analyze(model, at="10 y"))
    axes = next(axes for axes in figure.axes if "(1/h)" in axes.get_ylabel())
    assert max(axes.lines[0].get_ydata()) == pytest.approx(0.001, rel=0.01)
    pyplot.close(figure)


def test_a_time_just_short_of_a_unit_is_shown_in_it():
    assert duration(0.99999999 / 3.6e6, "h") == "1 ms"


def test_tables_go_to_csv_and_frames(result, tmp_path):
    table = result.tables()["modules"]
    table.to_csv(tmp_path / "modules.csv")
    rows = list(csv.DictReader((tmp_path / "modules.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row["module"] for row in rows] == [name.replace("=", "'=") for name in reversed(NAMES)]
    assert float(rows[0]["failure_share"]) == result.discrete.modules[NAMES[-1]].failure_share
    assert table.to_frame()["module"].to_list() == NAMES[::-1]
    assert str(table) in str(result)


@pytest.mark.parametrize("name", ["ab", "模", "e\u0301a", "\N{GRINNING FACE}", "ที่นี่"])
def test_columns_line_up_whatever_the_script(name):
    """By Unicode's widths each name takes two columns: a wide character takes two, and a combining mark none."""
    table = Table("", "", [Column("", "Name", [name]), Column("", "N", [1])])
    assert str(table).splitlines() == ["  Name  N", f"  {name}    1"]


def test_in_a_browser_the_page_fits_wide_and_narrow_windows(result, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("no Chromium or Chrome on PATH")
    # The page allows no script, so a frame around it does the measuring.
    (tmp_path / "page.html").write_text(page(result), encoding="utf-8")
    (tmp_path / "frames.html").write_text("""<body onload="document.body.textContent = JSON.stringify(
        [...document.querySelectorAll('iframe')].map(({contentDocument: page}) => ({
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            pictures: [...page.querySelectorAll('svg')].map(svg => svg.getBoundingClientRect().height)})))">
        <iframe src="page.html" width="1200"></iframe><iframe src="page.html" width="360"></iframe></body>""")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        [*command, (tmp_path / "frames.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    frames = json.loads(re.search(r"\[\{.*\}\]", done.stdout)[0])
    assert [frame["overflow"] for frame in frames] == [0, 0]
    assert [sum(height > 150 for height in frame["pictures"]) for frame in frames] == [4, 4]
