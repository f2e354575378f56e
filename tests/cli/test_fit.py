import pytest

import archrel


def test_json_is_the_librarys_result(cli, models):
    shown = cli(
        "fit", models / "ntds.csv", "--model", "musa-basic", "--at", "10", "--end", "260", "--json"
    ).json
    data = archrel.read_failures(models / "ntds.csv", end=260)
    assert shown == archrel.fit_growth(data, models=["musa-basic"], at=[10]).to_dict()
    assert shown["data"] == {"kind": "times", "failures": 26, "end": 260, "time_unit": "d"}
    assert {"intervals", "prediction_error", "equivalents"} <= shown["models"]["goel-okumoto"].keys()


def test_text_and_page(cli, models, tmp_path):
    done = cli("fit", models / "ntds.csv", "--model", "goel-okumoto", "--report", tmp_path / "fit.html")
    assert "Faults left: 7.99" in done.out  # the published 33.99, less 26
    assert "schneidewind" in done.out
    assert (tmp_path / "fit.html").read_text().count("<svg") == 3


def test_groups_are_fitted_apart(cli, write):
    rows = [
        f"{week},{name},{count}"
        for week, pair in enumerate([(8, 0), (4, 0), (2, 0)], 1)
        for name, count in zip("ab", pair, strict=True)
    ]
    arguments = (
        "fit",
        write("\n".join(["week,module,failures", *rows]), "log.csv"),
        "--by",
        "module",
        "--model",
        "goel-okumoto",
    )
    groups = cli(*arguments, "--json").json["groups"]
    assert groups["a"]["models"]["goel-okumoto"]["total_faults"] == pytest.approx(16)  # 8 + 4 + 2 + 1 + ...
    assert groups["b"]["best"] is None
    assert (
        "No finite estimate for b: no failure was seen" in cli(*arguments, "--at", "1", "--target", "0.1").out
    )


def test_bad_data_exits_with_2(cli, write):
    done = cli("fit", write("time,failures\n1,3\n2,-1\n", "log.csv"))
    assert (done.status, "log.csv, line 3" in done.err) == (2, True)


def test_advise(cli, models):
    shown = cli("advise", models / "tested.yaml", "--failures", models / "ntds.csv", "--json").json
    assert (shown["s"], shown["recommended"]) == (pytest.approx(0.9361, abs=1e-4), "discrete")
    assert (
        shown["result"]["reliability"]
        == cli("analyze", models / "tested.yaml", "--json").json["discrete"]["reliability"]
    )
