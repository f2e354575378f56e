"""The stated limits of availability files, scenarios and matrices, each at its real size under the caps.

Those of architecture files are in test_process.py, and those of sheer size beside each reader's tests.
"""

import pytest
from scipy import sparse

import archrel


def system(state, events):
    rules = "".join(f"  e{place}: {{{event}}}\n" for place, event in enumerate(events))
    return {"model.yaml": f"state: {{{', '.join(state)}}}\nup: x0 >= 0\nevents:\n{rules}"}


def counters(count, when=""):
    events = [f"{when.format(i)}rate: 1, then: {{x{i}: x{i} + 1}}" for i in range(count)]
    return system([f"x{i}: 0" for i in range(count)], events)


def scenario(body, order=1):
    diagram = f"@startuml\nactor u\nu -> a\n{body}@enduml\n"
    return {"model.yaml": f"scenarios: {{x: a.puml}}\norder: {order}\n", "a.puml": diagram}


OPTIONS = "".join(f"opt\na -> m{i}\nm{i} --> a\nend\n" for i in range(30))
MANY_NAMES = ", ".join(f"[n{i}, n{i + 1}, 2]" for i in range(300))
CASES = {
    "one counter": (counters(1), "x0"),
    "three counters": (counters(3), "5,000,000"),
    "variables": (counters(1001), "1,000"),
    "a variable's value": (system(["x0: 1"], ["rate: 1, then: {x0: x0 * 10}"]), "x0"),
    "histories": (scenario(OPTIONS, order=30), "order"),
    "histories in a loop": (scenario(f"loop 1000 times\n{OPTIONS}end\n", order=6), "order"),
    "messages": (scenario("a -> b\n" * 100_001), "100,000"),
    "nesting": (scenario("opt\n" * 10_000), "50"),
    "passes": (scenario("loop 2000000000 times\na -> b\nend\n"), "a.puml"),
    "guard": (scenario(f"opt {'x' * 10**6}\na -> b\nend\n"), "1,000"),
    "judgments": (
        {"model.yaml": f"scenarios: {{}}\nprofile: {{use_cases: {{compare: [{MANY_NAMES}]}}}}"},
        "300",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_limit_refuses_within_the_caps(capped, write, name):
    files, words = CASES[name]
    model, *_ = [write(text, file) for file, text in files.items()]
    done = capped("profile" if name == "judgments" else "check", model)
    assert done.returncode == 2, done.stderr
    assert words in done.stderr


def test_a_matrix_with_too_many_states_is_refused_before_it_is_copied():
    with pytest.raises(archrel.InputError, match="20,000,000"):
        archrel.from_matrix(sparse.coo_array((10**12, 10**12)))
