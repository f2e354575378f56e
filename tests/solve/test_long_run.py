"""The steady-state intensity and the span that a varying law is averaged over, against closed forms."""

import math

import pytest

import archrel
from archrel.solve.averaging.policy import choose_window
from archrel.solve.long_run import long_run_intensity


def alone(failure):
    return archrel.from_dict(
        {"modules": {"a": {"time": 1e-3, "failure": failure}}, "start": "a", "transitions": {"a": "a"}}
    )


def test_a_law_counts_at_its_mean_over_the_mttf():
    """With an intensity of 2 t, R(t) = exp(-t^2), and the MTTF is sqrt(pi) / 2. The mean up to T is T."""
    settled = long_run_intensity(alone({"intensity": "2 * t"}))
    assert settled.intensity == pytest.approx(math.sqrt(math.pi) / 2, rel=1e-5)
    assert "(the MTTF)" in settled.notices[0]
    assert long_run_intensity(alone({"intensity": "2 * t"}), 7).intensity == pytest.approx(7)


def test_a_law_that_is_infinite_at_first_has_a_mean():
    assert long_run_intensity(alone({"intensity": "t ** -0.5"}), 4).intensity == pytest.approx(1)


@pytest.mark.parametrize(("faults", "time"), [(30, -100 * math.log(1 - 1 / 30)), (0.5, 100)])
def test_without_a_finite_mttf_the_span_is_that_of_the_first_failure(faults, time):
    """A finite number of faults may never show. Their expected failures by t are alpha (1 - exp(-t / 100))."""
    span = choose_window(alone({"model": "goel-okumoto", "alpha": faults, "beta": 0.01}), None, by_run=False)
    assert span.time == pytest.approx(time)
    assert "infinite" in span.meaning


def test_a_called_law_at_age_0_counts():
    """A call takes 3/4 of the time and is tried once, so R(t) = exp(-0.75 t^2), whose MTTF is Rayleigh's."""
    modules = {
        "web": {"time": 1e-6, "calls": ["db"]},
        "db": {"time": 3e-6, "failure": {"intensity": "2 * t"}},
    }
    settled = long_run_intensity(archrel.from_dict({"modules": modules, "start": "web"}))
    assert settled.modules == pytest.approx([0, 0.75 * math.sqrt(math.pi / 0.75) / 2], rel=1e-4)
