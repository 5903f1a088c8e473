"""The compiled pass over many j, against plain NumPy."""

import numpy as np
import pytest

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.formulas import formula
from puq_hpc.expressions.fused import fused

X = np.random.default_rng(0).uniform(0.1, 1, (131, 3))
JS = [1, 2, 3, 25, 26, 40, 51, 7, 7, 1000]


def at(machine, js, x):
    return np.vstack([values.copy() for values in machine.at(js, x)])


def check(text, js=JS, within=3e-12):
    program = formula(text, "f").program
    coordinates = dict(zip(("x1", "x2", "x3"), X.T, strict=True))
    expected = np.array([evaluate(program, coordinates | {"j": float(j)}) for j in js])
    found = at(fused(program), js, X)
    errors, sizes = np.abs(found - expected).max(axis=1), np.abs(expected).max(axis=1)
    assert (errors <= within * sizes.clip(1e-3)).all(), text


@pytest.mark.parametrize(
    "text",
    [
        "x2",
        "j^-2 * sin(j*pi*x1) * sin(j*pi*x2) * cos(j*pi*x3)",
        "cos((j - 0.5) * x1 / 3 + x2^2) - sin(-(x1 + j)) * exp(x3)",
        "sin(j * x1 * j / 900) + cos(x1 / j) + sin(floor(j / 2) * x2) + cos(j / x1 / 4)",
        "abs(x1 - 1/j) / sqrt(x2 + j) * x3^1.5 - (j * x1)^2",
        "cos(x1 * (j - j))",
        "-sin(j*x1)^2 / j^3 * x2 * cos(j*x3 + x1) / (1 + x1)",
        "sin(j*x1) * sin(j*x2) * sin(j*x3) * cos(j*x1)",
        "cos(j*x1) * (j + x2)",
    ],
)
def test_the_values_are_numpys(text):
    check(text)


def test_so_are_those_of_random_expressions():
    random = np.random.default_rng(1)
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / (j + x1))", "({} / 3)", "(-{})"]
    forms += ["cos({})", "sin({})", "sin(j * {})", "abs({})"]

    def text(depth):
        if not depth:
            return random.choice(["x1", "x2", "x3", "j", "0.5"])
        return random.choice(forms).format(text(depth - 1), text(depth - 1))

    for _ in range(300):
        check(f"x1 + {text(3)}", [1, 2, 5], 1e-10)
        check(f"sin(j * x1) * {text(2)}", [1, 2, 5], 1e-10)


def test_the_recurrence_is_accurate_where_a_wave_hardly_turns():
    x, js = np.geomspace(1e-9, 0.1, 2000), np.arange(1, 76)
    for angles in x, np.pi - x:
        found = at(fused(formula("cos(j * x1)", "f").program), js.tolist(), angles[:, None])
        assert np.abs(found - np.cos(js[:, None] * angles.astype(np.longdouble))).max() < 1e-13


def test_a_root_of_a_sine_at_its_extreme_has_a_value():
    machine = fused(formula("sqrt(1 + cos(j*pi*x1))", "f").program)
    assert np.isfinite(at(machine, range(1, 41), np.linspace(0, 1, 121)[:, None])).all()


def test_huge_angles_are_left_to_the_c_library():
    check("sin(j * 2^23 * x1)", [1, 2, 4], 1e-15)


def test_no_value_depends_on_the_others():
    machine = fused(formula("sin(j*pi*x1 + x2) * cos(j*x3) / j", "f").program)
    alone = [at(machine, [j], X[70:73])[0] for j in JS]
    assert np.array_equal(at(machine, JS, X)[:, 70:73], alone)


def test_moments_are_sums_over_a_cells_points():
    random, machine = np.random.default_rng(2), fused(formula("cos(j*x1) * x2", "f").program)
    cells, basis, matrix = random.integers(131, size=(70, 4)), *random.random((2, 5, 4))
    x, out = basis @ X[cells], np.zeros((3, 70, 4))
    machine.integrate([3, 20], X, cells, (basis, matrix), out, np.array([2, 0]))
    for j, row in ((3, 2), (20, 0)):
        assert out[row] == pytest.approx(np.cos(j * x[..., 0]) * x[..., 1] @ matrix, abs=1e-12)
    assert not out[1].any()


@pytest.mark.parametrize("text", ["1 / j", "where(x1 < 0.5, j, 0)", "exp(-j * x1)", "tanh(x1)"])
def test_the_rest_is_left_to_numpy(text):
    assert fused(formula(text, "f").program) is None
