"""Values that other programs give in the affine model."""

import math

import pytest
from launching import EXAMPLES

import puq_hpc


def test_the_papers_problem_in_the_affine_model():
    """The values are from a separate five-point-stencil program, and good to 1e-10."""
    changes = {"domain.cells": 32, "field.model": "affine"}
    changes |= {"rule.kind": "interlaced", "rule.points": 2**15}
    found = puq_hpc.run(EXAMPLES / "paper.toml", changes).quantities.values()
    assert [q.mean for q in found] == pytest.approx(
        [0.0087801188697, 0.0052414659329], rel=1e-10, abs=0
    )


def test_eigel_gittelson_schwab_and_zander():
    """The value is from Stochastic T-IFISS."""
    mean = puq_hpc.run(EXAMPLES / "eigel.toml").quantities["integral"].mean
    assert math.sqrt(mean) == pytest.approx(0.190117, abs=1e-6)


def test_the_cookies():
    """The value is UM-Bridge's, on 400 × 400 cells."""
    mean = puq_hpc.run(EXAMPLES / "cookies.toml", {"rule.points": 256}).quantities["heat"].mean
    assert mean == pytest.approx(0.0642023672, abs=5e-5)
