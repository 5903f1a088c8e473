import re

import numpy as np
import pytest

from puq_hpc.rules.cbc.analytic import analytic_cbc
from puq_hpc.rules.cbc.repeated_components import stall_warning
from puq_hpc.rules.cbc.spod import cbc
from puq_hpc.rules.weights import spod_weights

J = np.arange(1.0, 101)
LARGE = 1.368 * J**-2  # b_j of the paper's problem with c = 2.5


@pytest.mark.parametrize("n", [67, 1009, 1024, 4001])
def test_large_weights_stall_and_both_remedies_work(n):
    warning = stall_warning(cbc(n, spod_weights(LARGE, 2), 2), n, LARGE)
    assert 'rule.kind = "analytic"' in warning
    assert "rule.scale below 1 (try 0.1)" in warning
    assert stall_warning(cbc(n, spod_weights(0.1 * LARGE, 2), 2), n, LARGE) is None
    assert stall_warning(analytic_cbc(n, 0.51 * J**-2), n, LARGE) is None


@pytest.mark.parametrize("n", [2, 3, 16, 17, 31, 67, 127, 128, 257, 503, 1009, 2003, 4001, 4096])
@pytest.mark.parametrize(("first", "alpha"), [(0.2725, 2), (0.021, 2), (0.2574, 4), (0.021, 4)])
def test_the_papers_own_lattices_pass(n, first, alpha):
    b = first * J**-alpha
    assert stall_warning(cbc(n, spod_weights(b, alpha), alpha), n, b) is None


def test_repeats_that_few_points_force_are_no_fault():
    assert stall_warning(np.arange(5000) % 504 + 1, 1009, np.full(5000, 1e-4)) is None


def test_opposite_components_repeat_unless_their_modes_vanish():
    z = [1, 282, 44, 1009 - 44]
    assert "(numbers 3, 4) are all ±44" in stall_warning(z, 1009, [0.1] * 4)
    assert stall_warning(z, 1009, [0.1, 0.1, 0.1, 0]) is None


def test_the_suggested_scale_suits_modes_that_decay_slowly():
    b = 1.2 * J[:17] ** -0.6  # as from a Matérn covariance
    stalled = cbc(251, spod_weights(b, 2), 2)
    scale = float(re.search(r"\(try (\S+)\)", stall_warning(stalled, 251, b))[1])
    mended = cbc(251, spod_weights(scale * b, 2), 2)
    assert stall_warning(mended, 251, b) is None

    def error(z):
        """Return the relative error in the variance of Σ b_j sin(2π y_j), which is Σ b_j²/2."""
        sums = np.sin(2 * np.pi * np.outer(np.arange(251), z) / 251) @ b
        return abs(sums.var() / (b @ b / 2) - 1)

    assert error(stalled) > 0.05
    assert error(mended) < 1e-12
