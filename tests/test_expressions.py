import math
from fractions import Fraction

import numpy as np
import pytest

from archrel import InputError
from archrel.expressions import NUMBER, RATE, TIME, Scope, complement, parse


@pytest.fixture
def scope():
    scope = Scope("h")
    for name, text in {"hit": "0.8", "lambda": "2/h", "d": "4"}.items():
        scope.parameters[name] = scope.quantity(parse(text))
    return scope


@pytest.mark.parametrize(
    ("text", "power", "expected"),
    [
        ("1e-4", NUMBER, 1e-4),
        ("1/3", NUMBER, 1 / 3),
        ("99.9%", NUMBER, 0.999),
        ("1 - hit", NUMBER, 0.2),
        ("2 + 3 * 4 - 6 / 3 / 2", NUMBER, 13),
        ("-2^2", NUMBER, -4),
        ("2 ** 3 ** 2", NUMBER, 512),
        ("10^-3 * 2", NUMBER, 0.002),
        ("1 - 1/3 - 1/3 - 1/3", NUMBER, 0),
        ("floor(3 * (1/3))", NUMBER, 1),
        ("min(3, hit, 2) + max(1, 2)", NUMBER, 2.8),
        ("exp(-lambda * 30 min)", NUMBER, math.exp(-1)),
        ("not 1 > 2 and (0 or 3 >= 3)", NUMBER, 1),
        ("90 min", TIME, 1.5),
        ("3600ms", TIME, 0.001),
        ("1 y", TIME, 8760),
        ("2 Days + 1 h", TIME, 49),
        ("(1/3) h", TIME, 1 / 3),
        ("2/min", RATE, 120),
        ("1/200 h", RATE, 0.005),
        ("lambda / 2", RATE, 1),
    ],
)
def test_values_equal_plain_arithmetic(scope, text, power, expected):
    assert scope.value(text, power) == expected


def test_a_complement_keeps_its_digits(scope):
    assert Fraction(complement(scope.exact("99.9999999999999%"))) == Fraction(1, 10**15)


@pytest.mark.parametrize(
    ("text", "power", "words"),
    [
        ("0,7", NUMBER, "point"),
        (".nan", NUMBER, "finite"),
        ("1/0", NUMBER, "division by zero"),
        ("0/0", NUMBER, "division by zero"),
        ("log(0)", NUMBER, "logarithm"),
        ("9^9^9^9", NUMBER, "finite"),
        ("1e999", NUMBER, "finite"),
        ("hti", NUMBER, "Did you mean 'hit'"),
        ("open(1)", NUMBER, "no function 'open'"),
        ("hit.real", NUMBER, "out of place"),
        ("(1", NUMBER, "bracket"),
        ("1 < 2 < 3", NUMBER, "chain"),
        ("5 m", TIME, "unit"),
        ("2/h", TIME, "is a rate"),
        ("1/3 h", TIME, r"\(1/3\) h"),
        ("2 ms", RATE, "is a time"),
        ("2 ms", NUMBER, "plain number"),
        ("1 h + 1/h", TIME, "added"),
        ("(" * 500 + "1" + ")" * 500, NUMBER, "nests"),
        ("1+" * 6000 + "1", NUMBER, "longer"),
    ],
)
def test_refusals_say_why(scope, text, power, words):
    with pytest.raises(InputError, match=words):
        scope.value(text, power)


def test_a_long_sum_does_not_recurse(scope):
    assert scope.value("+".join(["1"] * 4000)) == 4000


def test_a_parameter_that_shadows_a_unit_is_noticed(scope):
    assert scope.value("2/d", RATE) == 0.5
    assert "parameter" in scope.notices[0]


def test_arrays_agree_with_numpy(scope):
    x = np.arange(-2, 4)
    bound = scope.bind(parse("(x > 0) + (x > 1) - hit * max(x, 0) ^ 2 / (30 min)"), ["x"])
    assert bound({"x": x}) == pytest.approx((x > 0) * 1.0 + (x > 1) - 1.6 * np.maximum(x, 0) ** 2)
