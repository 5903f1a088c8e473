"""Solve small cases in this process."""

import tomllib
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from launching import EXAMPLES

from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.loading import load_inputs, open_model

SHAPES = {
    "interval": {"shape": "interval"},
    "triangle": {"shape": "square"},
    "quadrilateral": {"shape": "square", "cell": "quadrilateral"},
    "tetrahedron": {"shape": "cube"},
    "hexahedron": {"shape": "cube", "cell": "hexahedron"},
}
DIMENSIONS = dict(zip(SHAPES, (1, 2, 2, 3, 3), strict=True))


def paper(cells=8, terms=6, **tables):
    """Return the paper's case, small, with some tables replaced."""
    case = tomllib.loads((EXAMPLES / "paper.toml").read_text())
    case["domain"]["cells"], case["field"]["terms"], case["rule"]["points"] = cells, terms, 31
    return case | tables


@contextmanager
def model_of(case, *changes, fields=False):
    with make_communicators(MPI.COMM_SELF) as comms:
        loaded = load_inputs(load_case(case, changes), comms)
        with open_model(loaded, fields=fields) as model:
            yield model


def values(case, y, *changes):
    """Return the quantities at the rows of y."""
    with model_of(case, *changes) as model:
        return model.evaluate(np.atleast_2d(y)).values


def points(count, terms, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, (count, terms))
