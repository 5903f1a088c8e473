"""Runs that name no kind of rule."""

import json

import numpy as np
import pytest
from launching import python
from scipy import special
from studying import column, study

import puq_hpc
from puq_hpc.rules import choice

SIZES = 1 / np.arange(1, 11)


def layers(count, size, model="periodic", **rule):
    modes = f"where(floor(x1*{count}) == j - 1, {size}, 0)"
    return {
        "domain": {"shape": "interval", "cells": 2 * count},
        "field": {"model": model, "mean": "1", "modes": modes, "terms": count},
        "pde": {"dirichlet": {"left": 1, "right": 0}},
        "quantities": {"flux": {"flux": "right"}},
        "rule": rule,
    }


def flux_moments(count, size, model):
    """Return the moments of 1/R, for R the mean of independent resistances r.

    E R^−k is the integral of t^(k−1) (E exp(−t r/count))^count / (k − 1)! over t > 0.
    """
    (y, weights), (t, laguerre) = special.roots_legendre(60), special.roots_laguerre(60)
    r = 1 / (1 + size * (np.sin(np.pi * y) / np.sqrt(6) if model == "periodic" else y / 2))
    transform = (np.exp(np.outer(t, 1 - r) / count) @ weights / 2) ** count
    m1, m2, m3, m4 = (laguerre @ (t**k * transform) / special.factorial(k) for k in range(4))
    variance = m2 - m1**2
    third, fourth = m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    return m1, variance, third / variance**1.5, fourth / variance**2


@pytest.mark.parametrize("field", [(20, 0.3, "periodic"), (50, 1, "affine"), (50, 1, "periodic")])
def test_equal_layers_get_all_four_moments(field):
    """Each error is below Monte Carlo's, and those of the mean and the variance far below."""
    result = puq_hpc.run(layers(*field))
    found, (mean, variance, skewness, kurtosis) = result.quantities["flux"], flux_moments(*field)
    assert found.mean == pytest.approx(mean, abs=0.05 * np.sqrt(variance / 1000))
    assert found.variance == pytest.approx(variance, rel=0.2 * np.sqrt(2 / 1000))
    assert found.skewness == pytest.approx(skewness, abs=np.sqrt(6 / 1000))
    assert found.kurtosis == pytest.approx(kurtosis, abs=np.sqrt(24 / 1000))
    assert result.details["rule"]["chosen"] and not result.details["rule"]["stalled"]


@pytest.mark.parametrize("size", [2, 2.3])
def test_many_strong_layers_get_their_shape(size):
    """Scrambled Sobol' points err by at least 0.078 and 0.2 here, as a root mean square."""
    case = layers(128, size)
    found, exact = puq_hpc.run(case).quantities["flux"], flux_moments(128, size, "periodic")
    assert found.skewness == pytest.approx(exact[2], abs=3 * 0.078)
    assert found.kurtosis == pytest.approx(exact[3], abs=3 * 0.2)
    assert puq_hpc.run(case, {"rule.kind": "analytic"}).details["rule"]["stalled"]


def test_modes_with_no_linear_effect_get_their_kurtosis():
    case = layers(64, 0) | {"field": {"mean": 1, "modes": "0.05*sin(2*pi*j*x1)", "terms": 30}}
    found = puq_hpc.run(case).quantities["flux"]
    assert found.kurtosis == pytest.approx(2.95, abs=2 * np.sqrt(24 / 1000))  # from Monte Carlo


def test_a_sum_of_squares_gets_its_kurtosis():
    found = puq_hpc.estimate(lambda y: y @ y, np.ones(30)).quantities["value"]
    assert found.kurtosis == pytest.approx(3 - 6 / 7 / 30, abs=2 * np.sqrt(24 / 1000))


@pytest.mark.parametrize("sizes", [[1] + [0] * 9, [0] * 10, [1] + [1e-200] * 9])
def test_parameters_of_size_zero_are_integrated(sizes):
    result = puq_hpc.estimate(lambda y: np.exp(0.2 * np.sin(2 * np.pi * y).sum()), sizes)
    assert result.quantities["value"].mean == pytest.approx(special.i0(0.2) ** 10, rel=1e-4)
    assert not result.details["warnings"]


def test_a_rule_that_was_asked_for_keeps_sizes_of_zero_with_a_warning():
    result = puq_hpc.estimate(lambda y: 1, [0.1, 0, 0], rule={"kind": "spod", "points": 31})
    assert result._rule.point_set.z.tolist() == [1, 1, 1]
    assert any("parameters of size 0" in text for text in result.details["warnings"])


def test_a_matern_field_gets_its_variance():
    field = {"covariance": "matern", "variance": 0.01, "length": [0.5, 0.1], "share": 0.95}
    case = {
        "domain": {"shape": "square", "cells": 16},
        "field": {"mean": "1", **field},
        "pde": {"source": "1"},
        "quantities": {"p": {"point": [0.25, 0.25]}},
    }
    found = puq_hpc.run(case).quantities["p"]
    assert found.mean == pytest.approx(0.045326096, rel=1e-6)  # from a large interlaced rule
    assert found.variance == pytest.approx(5.000e-6, rel=3e-3)


@pytest.mark.parametrize("model", ["periodic", "affine"])
def test_a_run_repeats_and_keeps_its_rule_if_the_choice_changes(model, tmp_path, monkeypatch):
    case = layers(6, 0.5, model, points=64, shifts=2)
    first = puq_hpc.run(case, out=tmp_path)
    recorded = json.loads((tmp_path / "result.json").read_text())["case"]
    assert puq_hpc.run(recorded).quantities == first.quantities

    listed = choice.candidates
    monkeypatch.setattr(choice, "candidates", lambda *given: listed(*given)[-1:])
    resumed = puq_hpc.run(recorded, {"rule.shifts": 3}, out=tmp_path)
    assert (resumed.solves, resumed._rule.digest) == (64, first._rule.digest)
    assert resumed.details["rule"]["chosen"] == first.details["rule"]["chosen"]
    assert puq_hpc.run(case, out=tmp_path, overwrite=True)._rule.digest != first._rule.digest


@pytest.mark.parametrize("model", ["periodic", "affine"])
def test_a_study_chooses_a_rule_for_each_size(model, tmp_path):
    case, request = layers(8, 0.5, model), {"values": [31, 128]}
    (curve,) = study(tmp_path, "points", case, **request)["curves"]
    assert curve["rule"]["kind"] == "auto" and len(curve["rule"]["chosen"]) == 2
    mean, variance, *_ = flux_moments(8, 0.5, model)
    for n, found in zip((31, 128), column(curve["series"][0], "mean"), strict=True):
        assert found == pytest.approx(mean, abs=0.1 * np.sqrt(variance / n))
    assert study(tmp_path, "points", case, **request)["solves"] == 0


def test_a_function_with_large_sizes():
    result = puq_hpc.estimate(lambda y: np.exp(SIZES @ np.sin(2 * np.pi * y)), SIZES)
    assert result.quantities["value"].mean == pytest.approx(special.i0(SIZES).prod(), rel=1e-4)
    assert not result.details["warnings"]


def test_a_function_that_is_not_periodic_gets_an_affine_rule(tmp_path):
    def function(y):
        return np.exp(SIZES @ y), np.cos(2 * np.pi * y[0])

    for solves in (1009, 0):
        result = puq_hpc.estimate(function, SIZES, names=["exp", "cos"], out=tmp_path)
        (warning,) = result.details["warnings"]
        assert "not periodic: 'exp' differs" in warning and result.solves == solves
        exact = np.prod(np.sinh(SIZES / 2) / (SIZES / 2))
        assert result.quantities["exp"].mean == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("function", "periodic"),
    [
        (lambda y: y[0] * y[1], False),
        (lambda y: y[0] - y[2], False),
        (lambda y: 1e5 + np.sin(2 * np.pi * y[0]) + 0.01 * y[9], False),
        (lambda y: np.sin(200 * np.pi * y).sum(), True),
        (lambda y: 1 + 1e-12 * y[0], True),
        (lambda y: 0, True),
    ],
)
def test_a_lattice_that_was_asked_for_is_kept_with_a_warning(function, periodic):
    result = puq_hpc.estimate(function, 0.1 * SIZES, rule={"kind": "analytic", "points": 127})
    assert result.details["rule"]["kind"] == "analytic"
    assert any("not periodic" in text for text in result.details["warnings"]) != periodic


def test_two_ranks_make_the_same_choice():
    call = "puq_hpc.estimate(lambda y: (1 + y).prod(), [0.5] * 5).quantities['value']"
    done = python("-c", f"import puq_hpc; print({call})", ranks=2, forked=True)
    alone = puq_hpc.estimate(lambda y: (1 + y).prod(), [0.5] * 5).quantities["value"]
    assert done.stdout.count(str(alone)) == 2 and done.stderr.count("not periodic") == 1


@pytest.mark.parametrize("points", [4, 61, 64])
@pytest.mark.parametrize("model", ["periodic", "affine"])
def test_the_saved_rule_repeats_the_run(model, points, tmp_path):
    case = layers(12, 0.5, model, points=points)
    first = puq_hpc.run(case, out=tmp_path)
    again = puq_hpc.run(case, {"rule.file": str(tmp_path / "lattice.txt")})
    assert np.array_equal(again.samples["flux"], first.samples["flux"])
