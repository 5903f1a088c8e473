import math
import pickle
import re

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from puq_hpc.expressions import limits
from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.formulas import formula, sequence
from puq_hpc.expressions.operations import FUNCTIONS
from puq_hpc.expressions.parser import FAMILY, parse
from puq_hpc.expressions.vectorised import Packed, pack, sine
from puq_hpc.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
SCATTERED = RANDOM.uniform(0.1, 0.9, (3, 300))
GRID = RANDOM.integers(1, 9, (3, 300)) / 9


def value(text, x=(0.5, 0.25, 2.0), j=3, **constants):
    result = formula(text, "key", constants).bind(np.array(x)[:, None])(j)
    return float(np.ravel(result)[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2*j^2", 18),
        ("j^-2*9", 1),
        ("2**-1**2", 0.5),
        ("1/2/4", 0.125),
        ("1-2-3", -4),
        ("7 // 2 + -7 % 3", 5),
        ("007 + 1_000 + .5 + 1. + 1E1", 1018.5),
        ("X + 10*y + 100*Z", 203),
        ("SIN(Pi*x1) + Ln(e)", 2),
        ("2 × π · x1 − pi", 0),
        ("0.4 < x < 0.6", 1),
        ("0.4 < x < 0.45", 0),
        ("(x > 0) + (y > 0)", 2),
        ("not x > 1 AND y > 1 or j == 3", 1),
        ("not (x ≤ 1 or y != 0)", 0),
        ("where(x > 1, log(-x), 5)", 5),
        ("x > 1 and log(-x) > 0", 0),
        ("x < 1 or log(-x) > 0", 1),
        ("max(x, y, z) + min(j, 7) + hypot(3, 4, 12)", 18),
        ("1 +\n\t2", 3),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(math, name)])
def test_functions_agree_with_the_standard_library(name):
    two = name in ("atan2", "hypot", "pow")
    expected = getattr(math, name)(*(0.5, 0.25)[: 1 + two])
    for arguments in (["x", "y"], ["0.5", "0.25"], ["j / 6", "j / 12"], ["x * j / 3", "y"]):
        assert value(f"{name}({', '.join(arguments[: 1 + two])})") == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["sqrt(-x) > 0", "where(log(-x), 1, 2)", "not sqrt(-x)", "max(sqrt(-x), 1)", "(-j)^x"]
)
def test_nan_is_not_hidden(text):
    assert math.isnan(value(text))


def test_overflow_is_infinite_and_quiet():
    assert value("j^j^j^j") == value("exp(9000 * x)") == value("1 / (j - 3)") == math.inf


def test_constants():
    assert value("lambda * BETA", **{"lambda": 2.0, "beta": 3.0}) == 6
    assert value("c - C", c=5.0, C=1.0) == 4
    assert value("k * half", k="j + 1", half="one / 2", one=1.0) == 2
    with pytest.raises(InputError, match="ambiguous"):
        value("AB", Ab=1.0, aB=2.0)
    with pytest.raises(InputError, match="ambiguous"):
        value("e^x", E=2e11)
    with pytest.raises(InputError, match="defined by itself"):
        value("a", a="b", b="a + 1")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("9**9**9", "infinite"),
        ("sqrt(-1)", "NaN"),
        ("1e999 * x", "too large"),
        ("0,5 * x", "decimals with a point"),
        ("2x", "* missing"),
        ("x(1 - x)", "* for a product"),
        ("sin(x", "ends too early"),
        ("sin x", "sin(…)"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("sin(x, y)", "takes 1"),
        ("min(x)", "2 or more"),
        ("np.sin(x)", "without a prefix"),
        ("x[0]", "x1, x2 and x3"),
        ("(x > 0) & (y > 0)", "'and'"),
        ("1 if x else 2", "where("),
        ("x = 1", "=="),
        ("x²", "unknown name"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("(" * 100 + "x" + ")" * 100, "nested past the limit"),
        ("-" * 5000 + "x", "nested past the limit"),
        ("x+" * limits.EXPRESSION_LENGTH + "x", "over the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, words):
    with pytest.raises(InputError, match=f"^case.toml: key: .*{re.escape(words)}"):
        formula(text, "case.toml: key", {})


def test_a_long_sum_is_not_deep():
    assert value("+".join(["x*j"] * 2000)) == 3000


@pytest.mark.parametrize(
    ("text", "smooth", "constant", "dimensions"),
    [
        ("2", True, True, 0),
        ("floor(j / 2)", True, True, 0),
        ("cos(floor(j / 2) * y) * x^3 * x^j * 2^x", True, False, 2),
        ("where(j % 2 == 0, sin(x), cos(x))", True, False, 1),
        ("where(z > 0, 1, 2)", False, False, 3),
        ("abs(x)", False, False, 1),
        ("sqrt(x^2)", False, False, 1),
        ("(x^2)^0.5", False, False, 1),
    ],
)
def test_what_is_known_of_a_formula(text, smooth, constant, dimensions):
    known = pickle.loads(pickle.dumps(formula(text, "key", {})))
    assert (known.smooth, known.constant, known.dimensions) == (smooth, constant, dimensions)


def test_sequence():
    assert sequence("j^-2", 3, "--decay") == pytest.approx([1, 1 / 4, 1 / 9])
    assert sequence("0.5", 2, "--decay").tolist() == [0.5, 0.5]
    with pytest.raises(InputError, match=r"--decay: .* inf at j = 2"):
        sequence("1 / (j - 2)", 3, "--decay")
    with pytest.raises(InputError, match="no meaning here"):
        sequence("x", 3, "--decay")


TEXTS = st.recursive(
    st.sampled_from(["x1", "x2", "x3", "j", "1.5", "sin(j * x1)", "cos(j * x2)", "exp(x1 / j)"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-**"), inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "abs", "-", ""]), inner),
        st.builds("({})**2".format, inner),
        st.builds("where(x1 < 0.5, {}, {})".format, inner, inner),
    ),
    max_leaves=8,
)


@settings(max_examples=120)
@given(TEXTS)
def test_bound_formulas_agree_with_python_and_ignore_their_neighbours(text):
    parsed = parse(text, "key", {}, FAMILY)
    assert parse(parsed.text, "key", {}, FAMILY) == parsed
    for x in (GRID, SCATTERED):
        before, function = x.copy(), formula(text, "key", {})
        bound, few = function.bind(x), function.bind(x[:, 5:8])
        results = {j: np.broadcast_to(bound(j), 300) for j in (1, 4)}
        for j, result in results.items():
            names = {"x1": x[0], "x2": x[1], "x3": x[2], "j": float(j)}
            expected = eval(text, vars(np) | names)
            assert result == pytest.approx(np.broadcast_to(expected, 300), rel=1e-9, abs=1e-9)
            assert np.allclose(evaluate(parsed.program, names), expected, rtol=1e-12, atol=1e-12)
            assert (result[5:8] == few(j)).all()
        if not function.constant:
            bound(1)[:] = np.nan
        assert (results[1] == bound(1)).all() and (x == before).all()


@settings(max_examples=200)
@given(st.text("xj12.e+-*/^%()<>=, ", max_size=12) | st.text(max_size=6))
def test_any_text_is_parsed_or_refused(text):
    try:
        parsed = parse(text, "key", {}, FAMILY)
    except InputError as error:
        assert str(error).startswith("key: ")
    else:
        assert parse(parsed.text, "key", {}, FAMILY) == parsed


@pytest.mark.parametrize(("cosine", "exact"), [(False, mpmath.sin), (True, mpmath.cos)])
def test_sine_is_accurate_to_rounding(cosine, exact):
    sizes = 10 ** RANDOM.uniform(-9, 9, 800) * RANDOM.choice([-1, 1], 800)
    x = np.concatenate([np.arange(1024) * np.pi / 4, sizes])
    with mpmath.workdps(40):
        expected = np.array([float(exact(item)) for item in x])
    result = sine(x, cosine=cosine)
    assert (np.abs(result - expected) <= 2 * np.spacing(np.abs(expected))).all()
    assert np.abs(result).max() == 1
    assert np.isnan(sine(np.array([np.inf, np.nan]), cosine=cosine)).all()


def test_packing():
    first, second = pack(GRID[0]), pack(GRID[1])
    assert isinstance(first, Packed) and len(first.values) == 8
    assert (first.full == GRID[0]).all() and (first.times(second) == GRID[0] * GRID[1]).all()
    assert not isinstance(pack(SCATTERED[0]), Packed)
    assert formula("sin(j * x)", "key", {}).bind(np.zeros((3, 0)))(1).shape == (0,)
