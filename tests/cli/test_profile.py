import io

import pytest

from tests.damage import damaged

LAYOUTS = [
    "# top\nprofile:  # why\n  use_cases:\n    names: [a, b, c]  # three\n\n# last\nname: x",
    "profile: {use_cases: {names: [a, b, c],}}  # flow\n",
    "profile:\n  Use Cases:\n    compare:\n    # none yet\n    names:\n    - a\n    - b\n    - c  # end\n...\n",
    "profile:\n  use_cases:\n    names: [a, b, c]\n    compare: [  # open\n    ]\n",
    "profile:\n  use_cases:\n    names: [a, b, c]\n    compare:\n    - [a, a, 1]  # kept\n    # after\n",
    "profile:\n  use_cases: {names: [a, b, c], compare: }\n",
    "profile:\n  use_cases:\n    ratings: {a: a, b: b, c: c}\n    scale: {names: [a, b, c]}\n",
    "profile:\n\tuse_cases:\n\t\tnames: [a, b, c]\n",
]
SHARES = {"a": 0.6, "b": 0.3, "c": 0.1}


@pytest.fixture
def ask(cli, monkeypatch):
    def call(path, *answers):
        monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{answer}\n" for answer in answers)))
        return cli("profile", path, "--ask", "--json")

    return call


def only_added(before, after):
    rest = iter(after)
    return all(byte in rest for byte in before)


def test_plain_output(cli, models):
    out = cli("profile", models / "bookshop.yaml").out
    assert out.startswith("Most frequent use case: browse")
    assert "Consistency ratio" in out


@pytest.mark.parametrize("text", LAYOUTS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")]
)
def test_answers_are_added_and_nothing_else_changes(ask, write, text, encoding, newline):
    before = f"# café\n{text}".replace("\n", newline).encode(encoding)
    path = write(before)
    assert ask(path, "2", "3:1", "6").json["use_cases"] == pytest.approx(SHARES)
    after = path.read_bytes()
    assert only_added(before, after)
    assert "\n" not in after.decode(encoding).replace(newline, "")


def test_answers_survive_an_interruption_and_are_not_asked_again(ask, cli, write, monkeypatch):
    class Interrupted(io.StringIO):
        def readline(self):
            if line := super().readline():
                return line
            raise KeyboardInterrupt

    path = write(LAYOUTS[0])
    monkeypatch.setattr("sys.stdin", Interrupted("2\n"))
    assert cli("profile", path, "--ask").status == 130
    done = ask(path, "three", "0", "3", "")
    assert done.json["use_cases"] == pytest.approx(SHARES)
    assert "'a' as 'b'" not in done.err
    assert "out of range" in done.err
    assert "[1/1]" in ask(path, "q").err


def test_a_change_made_to_the_file_meanwhile_is_kept(cli, write, monkeypatch):
    class Editing(io.StringIO):
        def readline(self):
            path.write_text("# new\n" + path.read_text())
            return super().readline()

    path = write(LAYOUTS[0])
    monkeypatch.setattr("sys.stdin", Editing("2\n3\n6\n"))
    assert cli("profile", path, "--ask").status == 0
    assert path.read_text().count("# new") == 3


def test_a_new_file_is_written_from_nothing(ask, tmp_path):
    done = ask(tmp_path / "new.yaml", "no, a: b", "x, 404", "x", "3", "1/2")
    assert done.json["use_cases"] == pytest.approx({"x": 0.5, "404": 0.5})


def test_the_scenarios_are_offered_as_use_cases(ask, write):
    path = write("scenarios: {a: a.puml, b: b.puml, c: c.puml}  # mine")
    assert ask(path, "", "", "2", "3").json["use_cases"] == pytest.approx(SHARES)
    assert path.read_text().startswith("scenarios: {a: a.puml, b: b.puml, c: c.puml}  # mine\nprofile:\n")


def test_a_block_that_an_alias_shares_is_refused_before_any_question(ask, write):
    text = "profile:\n  actors: {weights: {u: 1, v: 1}}\n  use_cases:\n    u: &same {names: [a, b]}\n    v: *same\n"
    done = ask(path := write(text), "2")
    assert (done.status, path.read_text()) == (2, text)
    assert "aliases" in done.err
    assert "how many" not in done.err


def test_a_misspelt_actor_is_refused_before_any_question(ask, write):
    text = "profile: {actors: {names: [clerk]}, use_cases: {Clerk: {names: [a, b]}}}"
    done = ask(path := write(text), "a", "2")
    assert (done.status, path.read_text()) == (2, text)
    assert "Did you mean 'clerk'" in done.err


def test_a_damaged_file_loses_nothing(ask, write):
    for layout in LAYOUTS:
        for data in damaged(layout.encode(), 15):
            assert ask(path := write(data), "2", "3", "6").status in (0, 2)
            assert only_added(data.replace(b"null", b""), path.read_bytes())
