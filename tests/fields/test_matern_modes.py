import math
from functools import partial

import numpy as np
import pytest

from puq_hpc.fields.binning import binned, midpoints
from puq_hpc.fields.covariances import Matern
from puq_hpc.fields.matern_modes import matern_modes
from puq_hpc.support.errors import InputError

SQUARE = partial(midpoints, np.zeros(2), np.ones(2), length=(1.0,))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_short_waves_of_a_covariance_are_a_covariance(dimension):
    x = np.random.default_rng(0).uniform(size=(150, dimension))
    long = Matern(1.0, (0.5,), 0.5, band=20)(x, x)
    short = Matern(1.0, (0.5,), 0.5)(x, x) - long
    assert min(np.linalg.eigvalsh(long)[0], np.linalg.eigvalsh(short)[0]) > -1e-10
    tail = (2 / math.pi, 1, 4 / math.pi)[dimension - 1] / 20  # of the spectral density
    assert short[0, 0] == pytest.approx(tail, rel=0.02)


def test_hundreds_of_rough_modes_match_the_closed_form():
    line = partial(midpoints, np.zeros(1), np.ones(1), length=(1.0,))
    found = matern_modes(Matern(1.0, (0.1,), 0.5), line, terms=400)
    omega = np.zeros(400)
    for _ in range(40):
        omega = np.pi * np.arange(1, 401) - 2 * np.arctan(0.1 * omega)
    assert found.eigenvalues == pytest.approx(0.2 / (1 + (0.1 * omega) ** 2), rel=1e-3)


def test_a_share_keeps_the_squares_symmetry():
    told = []
    kernel = Matern(1.0, (0.3,), 0.5)
    found = matern_modes(kernel, SQUARE, share=0.3, progress=lambda *step: told.append(step))
    assert len(found.eigenvalues) == 3 and found.eigenvalues[:2].sum() > 0.3
    x = np.random.default_rng(0).uniform(size=(9, 2))
    modes, turned = found.at(x), found.at(np.c_[1 - x[:, 1], x[:, 0]])
    assert np.abs(modes.T @ modes - turned.T @ turned).max() < 1e-9
    assert told[0][:2] == ("modes", 0) and told[-1][1] == told[-1][2]


def test_a_share_out_of_reach_is_refused_at_once():
    with pytest.raises(InputError, match="needs more than 4,000 terms"):
        matern_modes(Matern(1.0, (0.1,), 0.5), SQUARE, share=0.99)


def test_eigenvalues_near_rounding_are_left_to_the_other_method():
    assert matern_modes(Matern(1.0, (5.0,), math.inf), SQUARE, terms=60) is None


@pytest.mark.parametrize(
    ("rotation", "axes"),
    [
        ((30,), [[0.75**0.5, 0.5], [-0.5, 0.75**0.5]]),
        ((90, 45), [[0, 0.5**0.5, -(0.5**0.5)], [-1, 0, 0], [0, 0.5**0.5, 0.5**0.5]]),
        ((0, 0, 30), [[1, 0, 0], [0, 0.75**0.5, 0.5], [0, -0.5, 0.75**0.5]]),
    ],
)
def test_each_length_lies_along_its_turned_axis(rotation, axes):
    length = (2.0, 0.5, 0.1)[: len(axes)]
    ends = np.array(axes) * np.array(length)[:, None]
    assert Matern(1.0, length, 0.5, rotation)(ends + 1, np.ones((1, len(axes)))) == pytest.approx(
        math.exp(-1)
    )


def test_rotated_modes_have_their_covariance():
    kernel = Matern(1.0, (1.0, 0.3), 2.5, (30,))
    domain = partial(binned, *SQUARE(40_000), length=kernel.length, rotation=kernel.rotation)
    x = np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))
    modes = matern_modes(kernel, domain, share=0.999, precision=1).at(x)
    assert np.abs(modes.T @ modes - kernel(x, x)).max() < 2e-3
