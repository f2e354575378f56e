"""The figures that the examples print, against independent calculations."""

import functools
import math
import re
import runpy

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp, trapezoid
from scipy.optimize import brentq
from scipy.sparse import csc_array


@pytest.fixture
def printed(request, capsys, monkeypatch, tmp_path):
    def run(name):
        monkeypatch.chdir(tmp_path)
        runpy.run_path(str(request.config.rootpath / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_fit_growth(printed, models):
    """The delayed S-shaped model's estimate, from its score equation."""
    times = np.cumsum(np.loadtxt(models / "ntds.csv", skiprows=1))
    n, end = len(times), times[-1]

    def left(beta, t):
        return (1 + beta * t) * math.exp(-beta * t)

    beta = brentq(
        lambda b: 2 * n / b - times.sum() - n * b * end**2 * math.exp(-b * end) / (1 - left(b, end)), 1e-3, 1
    )
    alpha = n / (1 - left(beta, end))
    reached = brentq(lambda t: alpha * beta**2 * t * math.exp(-beta * t) - 0.01, end, 10 * end)
    text = printed("fit_growth.py")
    assert f"s-shaped leaves {alpha - n:.1f} faults" in text
    assert f"without a failure is {math.exp(alpha * (left(beta, end + 30) - left(beta, end))):.0%}." in text
    assert f"takes {reached - end:.0f} more days" in text


def test_growth_model_choice(printed, models):
    """The model's rules, which are valid Python too, run by `eval` and integrated by SciPy's BDF."""
    model = yaml.safe_load((models / "version-redundancy.yaml").read_text())
    hours = {
        name: str(value).replace(" min", "/60").removesuffix(" h")
        for name, value in model["parameters"].items()
    }
    known = {name: eval(text) for name, text in hours.items()}
    compiled = functools.cache(lambda text: compile(str(text), "rule", "eval"))
    start = {name: eval(compiled(text), known) for name, text in model["state"].items()}
    states, numbers, moves = [start], {tuple(start.values()): 0}, []
    for source, state in enumerate(states):
        for event in model["events"].values():
            if eval(compiled(event["when"]), known, state):
                after = state | {
                    name: eval(compiled(text), known, state) for name, text in event["then"].items()
                }
                if (target := numbers.setdefault(tuple(after.values()), len(states))) == len(states):
                    states.append(after)
                rate = eval(compiled(event["rate"]), known, state)
                moves += [(rate, target, source), (-rate, source, source)]
    rates, rows, columns = zip(*moves, strict=True)
    flow, times = csc_array((rates, (rows, columns))), np.arange(0, 3001.0)
    path = solve_ivp(
        lambda t, p: flow @ p,
        (0, 3000),
        np.eye(1, len(states))[0],
        "BDF",
        times,
        jac=flow,
        rtol=1e-5,
        atol=1e-9,
    )
    available = (
        np.array([eval(compiled(model["up"]), known, state) for state in states], dtype=float) @ path.y
    )
    text = printed("growth_model_choice.py")
    mean, lowest, when = map(
        float, re.search(r"Complexity index +\S+ +\S+ +(\S+) +(\S+) +(\S+)", text).groups()
    )
    assert (mean, lowest) == pytest.approx((trapezoid(available) / 3000, available.min()), abs=5e-6)
    assert when == pytest.approx(available.argmin(), abs=2)
    assert f"States: {len(states):,} here" in text
