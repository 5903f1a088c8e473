import numpy as np
import pytest

from puq_hpc.expressions.enclosure import always_resolved, enclose
from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.formulas import formula
from puq_hpc.expressions.lowering import lowered, without_ripples
from puq_hpc.expressions.operations import ARGUMENTS, CHAINED, COMPARISONS, FUNCTIONS

SYMBOLS = ["+", "-", "*", "/", "**", "//", " and ", " or ", *sorted(COMPARISONS)]


def program(text):
    return formula(text, "f").program


def random_text(random, depth):
    if depth == 0:
        a, b, c = random.uniform(-3, 3, 3)
        return random.choice([f"({a:.2f}*x1 + {b:.2f}*x2 + {c:.2f})", "x1", "x2", "j", "2", "3"])
    parts = [random_text(random, depth - random.integers(1, depth + 1)) for _ in range(3)]
    if random.random() < 0.45:
        return f"({parts[0]}{random.choice(SYMBOLS)}{parts[1]})"
    name = random.choice(list(FUNCTIONS))
    return f"{name}({', '.join(parts[: 2 if name in CHAINED else ARGUMENTS[name]])})"


def test_every_value_of_random_expressions_lies_within_the_enclosure():
    random, checked = np.random.default_rng(0), 0
    for _ in range(400):
        text = f"{random_text(random, 3)} + 0*x1"
        sizes = 10 ** random.uniform(-3, 0.3, (40, 1, 1))
        hulls = random.uniform(-1, 1, (40, 1, 2)) + sizes * random.uniform(-1, 1, (40, 3, 2))
        x = random.dirichlet(np.full(3, 0.4), 30) @ hulls
        variables = {"x1": x[..., 0], "x2": x[..., 1], "j": 2.0}
        values = evaluate(program(text), variables)
        steps = lowered(program(text))  # only where every step has a value
        parts = [evaluate(steps[: i + 1], variables) + 0 * x[..., 0] for i in range(len(steps))]
        valid = np.isfinite(parts).all(axis=0) & np.isclose(values, parts[-1])
        found = enclose(program(text), 2, hulls)
        slack = 1e-9 * (1 + np.abs(np.where(valid, values, 0)))
        inside = (found.low[:, None] - slack <= values) & (values <= found.high[:, None] + slack)
        assert inside[valid].all(), text
        checked += valid.sum()
    assert checked > 250_000


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_lowering_keeps_each_function(name):
    count = 2 if name in CHAINED else ARGUMENTS[name]
    original = program(f"{name}({', '.join(['x1', 'x2', 'x1*x2'][:count])})")
    x = np.random.default_rng(1).uniform(0 if name == "pow" else -2, 2, (2, 200))
    expected, found = (evaluate(p, {"x1": x[0], "x2": x[1]}) for p in (original, lowered(original)))
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        "0.3 < x1 < 0.3001",
        "abs(x1 - 0.3) < 1e-6",
        "1 + x2 + 1e-3*exp(-((x1 - 0.3)/1e-5)^2)",
        "1/(1 + ((x1 - 0.3)/1e-5)^2)",
        "tanh((x1 - 0.3)/1e-5) - tanh((x1 - 0.3001)/1e-5)",
        "cos(x1 - 0.3)^1e9",
        "max(0, 1 - hypot(x1 - 0.3, x2 - 0.1)/1e-5)",
        "floor(1e4*x1) == 3000",
        "2^(-((x1 - 0.3)/1e-5)^2)",
    ],
)
def test_a_thin_feature_is_unresolved_where_it_is_and_only_there(text):
    here, away = [[0, 0], [1, 0], [0, 1]], [[0.8, 0.8], [0.81, 0.8], [0.8, 0.81]]
    assert enclose(program(text), 0, np.array([here, away], float)).resolved.tolist() == [
        False,
        True,
    ]


def test_a_slanted_plane_is_enclosed_exactly():
    below = np.array([[[0, 0], [0.999, 0], [0, 0.999]], [[0, 0], [1.001, 0], [0, 0.999]]])
    found = enclose(program("x1 + x2 < 1"), 0, below)
    assert found.resolved.tolist() == [True, False]
    assert (found.bend[1], found.blur[1]) == (0, 0)


def test_a_branch_that_is_not_taken_does_not_count():
    hull = np.array([[[0.0], [0.4]]])
    assert enclose(program("where(x1 > 0.5, abs(x1 - 0.3), 1)"), 0, hull).resolved
    assert not enclose(program("where(x1 < 0.5, abs(x1 - 0.3), 1)"), 0, hull).resolved


def test_the_papers_modes_need_no_search():
    assert always_resolved(without_ripples(program("j**-2 * sin(j*pi*x1) * sin(j*pi*x2) + x1^3")))
    assert not always_resolved(without_ripples(program("sin(pi*x1)^j")))
