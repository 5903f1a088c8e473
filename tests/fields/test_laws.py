import json
import math

import numpy as np
import pytest
from launching import EXAMPLES
from lines import line

import puq_hpc
from puq_hpc.cli.main import main
from puq_hpc.fields.laws import LAWS
from puq_hpc.problem import ParameterLaw

BOUNDED = [law for law in LAWS.values() if law.bounded]
# The example of docs/architecture.md. Its variance is not that of the other two.
WAVE = ParameterLaw(
    "wave",
    theta=lambda y: np.sin(2 * np.pi * y) / 2,
    moment=lambda k: math.comb(k, k // 2) / 4**k,
    amplitude=0.5,
    gauss_point=1 / 8,
    periodic=True,
)


@pytest.mark.parametrize("law", [*BOUNDED, WAVE], ids=lambda law: law.name)
def test_a_law_says_what_its_map_does(law):
    t, w = np.polynomial.legendre.leggauss(80)
    theta, y = law.theta(t / 2), np.linspace(-0.5, 0.5, 101)
    for order in (2, 4, 8, 20):
        assert law.moment(order) == pytest.approx(w @ theta**order / 2, rel=1e-11, abs=0)
    assert law.theta(-y) == pytest.approx(-law.theta(y))
    assert law.amplitude == pytest.approx(law.theta(y).max())
    assert law.theta(np.array(law.gauss_point)) ** 2 == pytest.approx(law.moment(2))
    if law.generating:
        assert law.generating(np.array(1.5)) == pytest.approx(np.log(w @ np.exp(1.5 * theta) / 2))
    assert law.periodic == np.allclose(law.theta(y + 1), law.theta(y))


def test_the_normal_law_inverts_the_distribution_function_and_stays_finite():
    law, xi = LAWS["lognormal"], np.linspace(-5, 5, 21)
    y = np.array([math.erf(x / math.sqrt(2)) / 2 for x in xi])
    assert law.theta(y) == pytest.approx(xi, abs=1e-9)
    assert (law.theta(-y) == -law.theta(y)).all()
    assert law.theta(np.array([0.5, law.gauss_point])) == pytest.approx([8.2095, 1], abs=1e-4)
    assert [law.moment(order) for order in (2, 4, 6)] == [1, 3, 15]


def test_a_third_model_needs_only_its_entry_and_gets_no_bound(monkeypatch, tmp_path):
    monkeypatch.setitem(LAWS, "wave", WAVE)
    case, inverse = line(["1"], model="wave", rule={"points": 31}), 0.75**-0.5  # E[1/(1 + Θ)]
    found = puq_hpc.run(case, {"domain.degree": 2}, out=tmp_path).quantities["q"]
    assert (found.mean, found.cubature_bound) == (pytest.approx(inverse / 12, rel=1e-12), None)
    assert "cbc_bound" not in puq_hpc.run(case, {"rule.kind": "spod"}).details["rule"]["theory"]
    found = puq_hpc.run(case, tol=1e-5).quantities["q"]
    assert abs(found.mean - inverse / 12) <= found.total_error


def test_a_covariance_is_that_of_the_coefficient_in_any_model(monkeypatch):
    monkeypatch.setitem(LAWS, "wave", WAVE)
    field = {"mean": 1, "covariance": "1 + 0*r", "variance": 0.01, "terms": 1, "model": "wave"}
    ends = {"dirichlet": {"left": 1, "right": 0}}
    case = line(None, pde=ends, quantities={"q": {"flux": "right"}}) | {"field": field}
    assert puq_hpc.run(case).quantities["q"].variance == pytest.approx(0.01)  # the flux is a


def test_the_field_of_a_model_with_another_variance_is_drawn_alone(monkeypatch, tmp_path):
    monkeypatch.setitem(LAWS, "wave", WAVE)
    words = ["--set", "field.model=wave", "--set", "domain.cells=4", "--set", "field.terms=2"]
    assert main(["field", str(EXAMPLES / "wiener.toml"), *words, "--out", str(tmp_path)]) == 0
    assert list(json.loads((tmp_path / "field.json").read_text())["models"]) == ["wave"]
