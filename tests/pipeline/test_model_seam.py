"""The PDE and a user's function are models alike, and solvers come from a table."""

import gc
import weakref
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from solving import model_of, paper, points, values

from puq_hpc.fields.laws import PERIODIC
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde.solvers.batched.solver import batched_solver
from puq_hpc.pde.solvers.interface import SOLVERS, SolverDetails
from puq_hpc.pipeline.function import FunctionModel
from puq_hpc.pipeline.run import integrate
from puq_hpc.rules.spec import ParameterSizes, RuleSpec


def test_the_pde_as_a_function_has_the_same_statistics_and_no_bound():
    spec = RuleSpec("spod", 31)
    with model_of(paper()) as pde, make_communicators(MPI.COMM_SELF) as comms:
        function = FunctionModel(lambda y: pde.evaluate(y[None]).values, pde.names, pde.sizes)
        own, wrapped = (integrate(model, spec, comms).quantities for model in (pde, function))
    assert own["integral"].cubature_bound > 0
    assert wrapped == {name: replace(found, cubature_bound=None) for name, found in own.items()}


def test_a_truncated_model_is_that_of_fewer_terms():
    y = points(3, 6)
    with model_of(paper()) as model:
        short = model.truncated(2)
        assert short.evaluate(y).values == pytest.approx(values(paper(terms=2), y[:, :2]), 1e-10)
        assert np.array_equal(short.sizes.b, model.sizes.b)
    function = FunctionModel(np.sum, ("sum",), ParameterSizes(PERIODIC, np.ones(6), np.ones(6)))
    assert np.array_equal(function.truncated(2).evaluate(y).values[:, 0], y[:, 0] + y[:, 1])


@contextmanager
def watching_solver(discrete, options, budget):
    watched, opened = weakref.ref(discrete), batched_solver(discrete, options, budget)
    del discrete
    with opened as solver:
        gc.collect()
        yield replace(solver, details=SolverDetails("watching", {"freed": watched() is None}))


def test_a_solver_is_looked_up_and_may_free_the_discretisation(monkeypatch):
    monkeypatch.setitem(SOLVERS, "batched", f"{__name__}:watching_solver")
    with model_of(paper()) as model:
        assert model.solver_details.to_json() == {"method": "watching", "freed": True}
