"""The plain method's choice of a PETSc solver."""

import pytest
from solving import SHAPES, model_of


@pytest.mark.parametrize(("cells", "name"), [(2, "jacobi"), (3, "gamg")])
def test_multigrid_is_kept_from_a_diagonal_matrix(cells, name):
    case = {
        "domain": {**SHAPES["hexahedron"], "cells": cells},
        "field": {"mean": 1, "modes": [0.1]},
        "pde": {"source": 1},
        "quantities": {"q": {"integral": 1}},
    }
    with model_of(case, "solver.method=plain") as model:
        assert model.solver.details.settings["petsc"]["pc_type"] == name
