import pytest

DIP = """\
time_unit: h
state: {v: 0}
events:
  "<b>fail</b>": {when: v == 0, rate: 0.2, then: {v: 1}}
  update: {when: v == 1, rate: 0.7, then: {v: 2}}
up: v != 1
"""


def test_json_has_the_documented_keys_and_takes_settings(cli, models):
    """One unit: A = 1 / (1 + fail * repair_time)."""
    found = cli(
        "availability", models / "k-out-of-n.yaml", "--set", "n=1", "--set", "k=1", "--at", "1 d", "--json"
    ).json
    assert found["availability"] == pytest.approx(1 / 1.0024) and found["times"] == [24]
    assert {"states", "unavailability", "mttf", "point_availability", "reliability", "unreliability"} < set(
        found
    )
    assert found["minimum"]["time"] == 24 and found["causes"]["failure"]["outage_share"] == 1


@pytest.mark.parametrize(
    ("flags", "status"),
    [([], 0), (["--at", "500"], 0), (["--at", "500", "--at", "2"], 1), (["--horizon", "1 y"], 1)],
)
def test_require_covers_the_times_asked_for_and_the_whole_of_a_horizon(cli, write, flags, status):
    done = cli("availability", write(DIP), "--require", "99%", *flags)
    assert done.status == status and ("availability at 2" in done.err) == bool(status)


def test_require_keeps_its_digits(cli, models):
    """The unavailability is 720 (6e-6 * 24)^6 = 6.4e-21."""
    settings = ["--set", "n=6", "--set", "k=1", "--set", "fail=6e-6"]
    for required, status in (("1 - 1e-20", 0), ("1 - 1e-21", 1)):
        assert (
            cli("availability", models / "k-out-of-n.yaml", *settings, "--require", required).status == status
        )


def test_check_takes_both_kinds_and_finds_faults_in_far_states(cli, models, write):
    assert cli("check", models / "cheung.yaml", "--json").json["kind"] == "architecture"
    found = cli("check", models / "k-out-of-n.yaml", "--set", "n=5", "--json").json
    assert (found["kind"], found["states"], found["up_states"]) == ("availability", 6, 4)
    done = cli("check", write(DIP.replace("0.7", "0.7 - v")))
    assert done.status == 2 and "line 5" in done.err and "v=1" in done.err


@pytest.mark.parametrize("flags", [[], ["--horizon", "20"], ["--at", "0"]])
@pytest.mark.parametrize("up", ["v != 1", "true"])
def test_the_page_is_written_and_names_stay_text(cli, write, tmp_path, flags, up):
    page = tmp_path / "page.html"
    assert cli("availability", write(DIP.replace("v != 1", up)), "--report", page, *flags).status == 0
    assert "Long-run availability" in page.read_text() and "<b>fail" not in page.read_text()
