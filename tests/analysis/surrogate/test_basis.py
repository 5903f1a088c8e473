"""The basis, the choice of terms, and their form on a lattice, against plain versions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import ndtr, roots_hermitenorm, roots_legendre

from puq_hpc.analysis.surrogate import Surrogate
from puq_hpc.analysis.surrogate.basis import FAMILIES, basis_values, family_of
from puq_hpc.analysis.surrogate.designs import Spectrum, design_of
from puq_hpc.analysis.surrogate.sections import series_in
from puq_hpc.analysis.surrogate.terms import leading_terms
from puq_hpc.fields.laws import LAWS, PERIODIC
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import Rule


def random_surrogate(families):
    degrees = csr_array(list(itertools.product(range(4), repeat=len(families))))
    return Surrogate(families, degrees, np.random.default_rng(0).normal(size=degrees.shape[0]))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_orthonormal(family):
    x, w = roots_hermitenorm(8) if family == "hermite" else roots_legendre(60)
    y = ndtr(x) - 0.5 if family == "hermite" else x / 2
    values = basis_values(family, np.arange(7)[:, None], y)
    assert values * w @ values.T / w.sum() == pytest.approx(np.eye(7), abs=1e-10)


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_the_first_function_of_a_law_is_its_theta(law):
    y = np.linspace(-0.45, 0.45, 7)
    first = basis_values(family_of(replace(law, name="other")), np.array(1), y)
    assert first == pytest.approx(law.theta(y) * law.precision**0.5, abs=1e-14)


def test_another_periodic_law_gets_every_wave():
    law = replace(PERIODIC, theta=lambda y: np.sin(4 * np.pi * y))
    assert family_of(law) == "trigonometric"


@pytest.mark.parametrize("logs", [[-1.1, -0.7, -2.3], [-1.0, -1.0, -1.0]])
def test_the_leading_terms_are_the_largest(logs):
    terms = leading_terms(np.array(logs), np.array([20, 1, 20]), 50).toarray()
    every = np.array(list(itertools.product(range(21), range(2), range(21))))
    assert len(np.unique(terms, axis=0)) == 50
    assert terms @ logs == pytest.approx(np.sort(every @ logs)[::-1][:50])


@pytest.mark.parametrize("n", [13, 16])
@pytest.mark.parametrize("shifts", [0, 1])
def test_the_spectrum_is_that_of_the_values(n, shifts):
    rule = Rule(Lattice(np.array([1, 5, 8]), n), shifts)
    known = random_surrogate(("chebyshev", "trigonometric", "chebyshev"))
    values, design = known(rule.points(0, range(n))), design_of(rule, periodic=True)
    assert isinstance(design, Spectrum)
    systems = design.systems(known.families, known.degrees, values)
    for terms, matrix, g in systems:
        assert known.coefficients[terms] @ matrix == pytest.approx(g, abs=1e-12)
    assert sum(g @ g for _, _, g in systems) == pytest.approx(np.mean(values**2))


@pytest.mark.parametrize("parameter", range(4))
def test_a_series_in_one_parameter_gives_the_values(parameter):
    known, y = random_surrogate(FAMILIES), np.random.default_rng(1).random((9, 4)) - 0.5
    along = basis_values(FAMILIES[parameter], np.arange(4)[:, None], y[:, parameter])
    assert (series_in(known, parameter, y) * along).sum(axis=0) == pytest.approx(known(y))
