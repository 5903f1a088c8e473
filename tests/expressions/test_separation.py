import numpy as np
import pytest

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.parser import FAMILY, parse
from puq_hpc.expressions.programs import substituted
from puq_hpc.expressions.separation import separated

RANDOM = np.random.default_rng(1)
AT = {name: RANDOM.uniform(0.2, 1.8, 50) for name in ("x1", "x2", "$p", "$q")} | {"j": 3.0}


def program(text):
    return parse(text, "", {"p": None, "q": None, "both": "p * x1"}, FAMILY).program


def check(text):
    """Return how many terms there are, having checked their sum."""
    terms = separated(program(text))
    if terms is None:
        return None
    assert not any(factor[-1].spatial or shape[-1].parameters for factor, shape in terms), text
    total = sum(evaluate(factor, AT) * evaluate(shape, AT) for factor, shape in terms)
    assert total == pytest.approx(evaluate(program(text), AT), rel=1e-9, abs=1e-9), text
    return len(terms)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("sin(x1)", 1),
        ("exp(p) / q", 1),
        ("1 + 0.5*p + 2*q*sin(pi*x1)", 2),
        ("p*x1 + q*x1 - both", 1),
        ("p*x1 + p*x2", 1),
        ("-p / (2*pi*q*x2) * exp(-x1^2)", 1),
        ("where(x1 < 1, p, q*x2)", 2),
        ("where(p < 1, x1, x2)", 2),
        ("(p + x1)^3", 4),
        ("exp(p - 3*x2 + q)", 1),
        ("j^-p * cos(j*x1 - q)", 2),
        ("abs(p*(x1 - 1))", 1),
        ("exp(p*x1)", None),
        ("1 / (p + x1)", None),
        ("where(x1 < p, 1, 2)", None),
        ("sqrt((1 - p) * (1 - x1))", None),
        ("max(p, x1)", None),
    ],
)
def test_an_expression_separates_into_few_terms_or_not_at_all(text, count):
    assert check(text) == count


def test_the_terms_of_random_expressions_sum_to_them():
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / (3 + x1))", "({} / q)", "(-{})", "{}^2"]
    forms += ["cos({})", "sin({})", "abs({})", "where(x2 > 1, {}, {})", "where(p > 1, {}, {})"]

    def text(depth):
        if not depth:
            return RANDOM.choice(["p", "q", "x1", "x2", "j", "0.5"])
        return f"({RANDOM.choice(forms).format(text(depth - 1), text(depth - 1))})"

    assert sum(check(text(3)) is not None for _ in range(200)) > 120


def test_numbers_can_take_the_place_of_parameters():
    assert substituted(program("exp(q - 1) * both"), {"p": 2, "q": 1}) == program("1 * (2 * x1)")
