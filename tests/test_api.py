"""The public Python names, and the examples that use them."""

import re

from mpi4py import MPI

import numpy as np
import pytest
from launching import EXAMPLES, ROOT, python
from scipy import special
from solving import paper

import puq_hpc

SIZES = 0.3 / np.arange(1, 6) ** 2


def numbers(example, ranks):
    done = python(EXAMPLES / example, ranks=ranks, forked=True)
    assert done.returncode == 0, done.stderr
    return [float(word) for word in re.findall(r"\d\.\d+(?:e-\d+)?", done.stdout)]


def test_every_public_name_loads_and_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    for name in puq_hpc.__all__:
        assert getattr(puq_hpc, name) is not None
        assert f"`{name}" in page


def test_the_rules_start_no_mpi():
    code = "import puq_hpc, sys; puq_hpc.cbc, puq_hpc.run; assert 'mpi4py.MPI' not in sys.modules"
    assert python("-c", code).returncode == 0


def test_the_example_that_runs_a_case():
    *_, mean, variance = numbers("run_case.py", ranks=1)
    assert mean == pytest.approx(0.00878007126398219, rel=1e-10)
    assert variance == pytest.approx(1.1056896779e-7, rel=1e-6, abs=0)


def test_the_example_with_its_own_mesh():
    assert numbers("own_mesh.py", ranks=2) == pytest.approx([1.25], rel=1e-10)


def test_the_example_with_its_own_model():
    # With w = u + u³/3 the equation is linear, and w(1/2) follows from two integrals of 1/a.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x, j = np.r_[(nodes + 1) / 4, (nodes + 3) / 4], np.arange(1, 9)
    modes, weights = np.cos(np.pi * np.outer(j, x)) / j[:, None] ** 2, np.tile(weights, 2) / 4

    def exact(y):
        inverse = weights / (2 + np.sin(2 * np.pi * y) / np.sqrt(6) @ modes)
        w = 30 * (inverse * (inverse @ x / inverse.sum() - x))[:40].sum()
        return 2 * np.sinh(np.arcsinh(1.5 * w) / 3)

    expected = puq_hpc.estimate(exact, 0.2 / j**2, comm=MPI.COMM_SELF).quantities["value"].mean
    mean, error = numbers("own_model.py", ranks=2)
    assert error < 1e-5
    assert mean == pytest.approx(expected, abs=5 * error + 2e-6)  # and the mesh's error


def test_the_moments_of_a_function_with_closed_forms():
    def function(y):
        x = SIZES @ np.sin(2 * np.pi * y)
        return np.exp(x), x

    result = puq_hpc.estimate(function, SIZES, names=["exp", "sum"], rule={"kind": "analytic"})
    first, second = (special.i0(k * SIZES).prod() for k in (1, 2))
    assert result.quantities["exp"].mean == pytest.approx(first, rel=1e-11)
    assert result.quantities["exp"].variance == pytest.approx(second - first**2, rel=1e-8)
    kurtosis = 3 - 1.5 * (SIZES**4).sum() / (SIZES**2).sum() ** 2
    assert result.quantities["sum"].kurtosis == pytest.approx(kurtosis, rel=1e-8)
    assert result.samples["sum"].shape == (1, 1009)


def product(y):
    return np.prod(1 + SIZES * y + y * y)


def test_an_affine_function_is_stored_and_resumed(tmp_path):
    results = [
        puq_hpc.estimate(product, SIZES, model="affine", rule={"shifts": shifts}, out=tmp_path)
        for shifts in (4, 6)
    ]
    assert [result.solves for result in results] == [4096, 2048]
    found = results[1].quantities["value"]
    assert abs(found.mean - (13 / 12) ** 5) < 5 * found.standard_error < 1e-2
    with pytest.raises(puq_hpc.InputError, match="different case"):
        puq_hpc.estimate(np.sum, SIZES, model="affine", rule={"shifts": 6}, out=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"function": lambda y: y}, "returned 5 values"),
        ({"function": lambda y: None}, "type object"),
        ({"function": 3}, "must be callable"),
        ({"sizes": [1, -1]}, "sizes"),
        ({"names": ["a", "a"]}, "distinct"),
        ({"model": "weibull"}, "'periodic' or 'affine'"),
        ({"rule": {"point": 7}}, "'points'"),
        ({"rule": {"points": 1000}}, "997"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(puq_hpc.InputError, match=words):
        puq_hpc.estimate(**{"function": product, "sizes": SIZES, **arguments})


def test_the_fields_are_the_moments_of_the_point_values():
    result = puq_hpc.run(paper(), {"output.fields": True, "rule.shifts": 2}, comm=MPI.COMM_SELF)
    node = np.abs(result.fields.nodes - [0.375, 0.125]).sum(axis=1).argmin()
    assert result.fields.mean[node] == pytest.approx(
        result.samples["probe"].mean(), rel=1e-13, abs=0
    )
    assert result.fields.deviation[node] == pytest.approx(
        result.samples["probe"].std(), rel=1e-11, abs=0
    )


def test_a_single_constant_mode_has_a_closed_form():
    def mean(mode):
        case = paper(field={"mean": 2, "modes": [mode]}, constants={})
        return puq_hpc.run(case).quantities["integral"].mean

    assert mean(1) == pytest.approx(2 * mean(0) / np.sqrt(4 - 1 / 6), rel=1e-12, abs=0)


def test_halves_of_the_job_run_their_own_cases_and_errors_reach_every_rank():
    code = f"""
from mpi4py import MPI
import puq_hpc
world = MPI.COMM_WORLD
changes = {{"domain.cells": 4, "rule.points": 17, "pde.source": 1 + world.rank}}
mean = puq_hpc.run({str(EXAMPLES / "paper.toml")!r}, changes, comm=world.Split(world.rank))
low, high = world.allgather(mean.quantities["integral"].mean)
assert abs(high / low - 2) < 1e-11
try:
    puq_hpc.estimate(lambda y: 1 / (1 - world.rank), [0.1], rule={{"points": 1009}})
except ZeroDivisionError:
    print("caught")
"""
    done = python("-c", code, ranks=2, timeout=120, forked=True)
    assert done.stdout.count("caught") == 2, done.stderr


def test_a_quantity_that_the_solver_leaves_few_digits_gets_a_warning():
    a = "where(x1 > 0.5, 1e-12, 1)"
    case = paper(field={"mean": a, "modes": [f"{a} * x2"]}, constants={})
    quiet, loud = (puq_hpc.run(c).details["warnings"] for c in (paper(), case))
    assert not quiet
    assert [warning.split("'")[1] for warning in loud] == ["probe"]
