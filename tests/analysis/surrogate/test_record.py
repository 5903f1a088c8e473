"""Calling, saving and loading a surrogate."""

import doctest
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from puq_hpc.analysis.surrogate import Surrogate, record
from puq_hpc.support.errors import InputError

DEGREES = csr_array([[0, 0], [1, 0], [1, 2]])
KNOWN = Surrogate(("legendre", "chebyshev"), DEGREES, np.array([1, 0.5, 0.25]), 1e-3)
Y = np.array([[0.5, -0.5], [0.1, 0.3]])


def test_the_values_are_those_of_the_polynomial():
    t = np.sin(2 * np.pi * Y[:, 1])
    exact = 1 + 12**0.5 * Y[:, 0] * (0.5 + 0.25 * 2**0.5 * (2 * t**2 - 1))
    assert KNOWN(Y) == pytest.approx(exact)
    assert replace(KNOWN, logarithmic=True)(Y) == pytest.approx(np.exp(exact))
    assert KNOWN([0.1, 0.3]) == KNOWN(Y)[1]
    assert KNOWN(Y[:0]).shape == (0,)
    assert doctest.testmod(record).failed == 0


@pytest.mark.parametrize(
    ("y", "text"),
    [
        (0.1, "has shape"),
        ([0.1, 0.2, 0.3], r"of shape \(2,\)"),
        ([0.1, 0.7], "holds 0.7"),
        ([[0.1, np.nan]], "holds nan"),
        ([0.1, 1j], "real numbers"),
        ([[0.1], [0.1, 0.2]], "real numbers"),
    ],
)
def test_wrong_points_are_refused(y, text):
    with pytest.raises(InputError, match=text):
        KNOWN(y)


@pytest.mark.parametrize("saved", [KNOWN, replace(KNOWN, error=None, logarithmic=True)])
def test_a_file_keeps_every_bit(saved, tmp_path):
    saved.save(tmp_path / "g")
    loaded = Surrogate.load(str(tmp_path / "g"))
    assert np.array_equal(loaded(Y), saved(Y))
    assert loaded.error == saved.error


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"format": 2}, "newer puq_hpc"),
        ({"families": ["legendre", "laguerre"]}, "damaged"),
        ({"families": np.array(["legendre", None])}, "damaged"),
        ({"parameters": [0, 0, 2]}, "damaged"),
        ({"degrees": [1, 1, 10**9]}, "damaged"),
        ({"coefficients": [1, np.nan, 2]}, "damaged"),
        ({"coefficients": [1.0]}, "damaged"),
    ],
)
def test_wrong_arrays_are_refused(change, text, tmp_path):
    KNOWN.save(path := tmp_path / "g.npz")
    with np.load(path) as arrays:
        changed = {**arrays, **change}
    np.savez(path, **changed)
    with pytest.raises(InputError, match=text):
        Surrogate.load(path)


def test_broken_and_missing_files_are_refused(tmp_path):
    KNOWN.save(path := tmp_path / "g.npz")
    np.save(tmp_path / "array.npy", Y)
    whole = path.read_bytes()
    flipped = whole[:80] + bytes([whole[80] ^ 255]) + whole[81:]
    for data in b"", b"text", whole[:-50], flipped, (tmp_path / "array.npy").read_bytes():
        path.write_bytes(data)
        with pytest.raises(InputError, match="damaged"):
            Surrogate.load(path)
    with pytest.raises(InputError, match="cannot be read"):
        Surrogate.load(tmp_path / "absent.npz")
