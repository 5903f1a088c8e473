import numpy as np
import pytest

from puq_hpc.rules.cbc.correlation import Correlation
from puq_hpc.rules.cbc.cyclic_group import cycles, folded
from puq_hpc.rules.cbc.fourier import Transform, transform_length
from puq_hpc.rules.cbc.korobov import cosine_table, korobov_table
from puq_hpc.rules.cbc.multiprecision_fft import FFT_ERROR, MultiprecisionCorrelation
from puq_hpc.rules.points.sizes import is_prime_power


def as_pairs(values):
    return np.stack([values, np.zeros(len(values))])


def integers(values):
    """Return pairs times 2^200, as whole numbers."""
    return np.array([int(hi) + int(lo) for hi, lo in np.ldexp(values, 200).T], dtype=object)


@pytest.mark.parametrize("n", [*filter(is_prime_power, range(2, 70)), 125, 243, 512, 1331])
def test_a_unit_turns_the_blocks(n):
    order = cycles(n)
    assert sorted(order.points) == list(range(n // 2 + 1))
    search = Correlation(as_pairs(order.points * 1.0), order.lengths, order.candidates)
    for c, z in enumerate(order.candidates):
        assert (search.turned(c)[0] == folded(order.points, z, n)).all()


@pytest.mark.parametrize("period", [1, 2, 17, 60, 127, 323, 1024])
def test_the_transform_correlates(period):
    x, w = np.random.default_rng(period).random((2, period))
    transform = Transform(period)
    kernel = transform.kernel(w)
    plain = [x @ np.roll(w, -c) for c in range(period)]
    np.testing.assert_allclose(transform.inverse(transform.forward(x) * kernel), plain, rtol=1e-13)


def test_awkward_lengths_are_padded_a_little():
    assert [transform_length(period) for period in (2000, 32003, 500_001)] == [2000, 65536, 2**20]


@pytest.mark.parametrize("n", [107, 1024, 2187, 4001, 16007])
@pytest.mark.parametrize("shape", ["kernel", "constant", "random"])
def test_estimates_keep_well_within_their_error_bounds(n, shape):
    order = cycles(n)
    lengths = [length for length in order.lengths if length > 1]
    points = order.points[: sum(lengths)]
    kernel = korobov_table(n, 2).take(points, axis=1)
    x = {
        "kernel": kernel,
        "constant": as_pairs(np.full(len(points), np.pi)),
        "random": cosine_table(n).take(np.random.default_rng(n).permutation(points), axis=1),
    }[shape]
    norms = np.linalg.norm(x[0]), np.linalg.norm(kernel[0])
    estimator = MultiprecisionCorrelation(kernel, norms[1], lengths, threads=1)
    search, whole = Correlation(kernel, lengths, order.candidates), integers(x)
    for c in (0, 1, lengths[0] // 2, lengths[0] - 1):
        true = whole @ integers(search.turned(c))
        hi = true / 2**400
        offset = [-hi, -((true - int(np.ldexp(hi, 400))) / 2**400)]
        rest = (true + sum(int(np.ldexp(part, 400)) for part in offset)) / 2**400
        for limbs in range(estimator.most + 1):
            error = abs(estimator.estimate(x, norms[0], offset, limbs)[c] - rest)
            assert error < max(estimator.error(limbs), 2.0**-103) / 4 * np.prod(norms)


@pytest.mark.parametrize("gap", [1e-3, 1e-14, 1e-18, 1e-27])
def test_the_choice_does_not_depend_on_how_the_fft_rounds(gap, monkeypatch):
    # Candidate c scores gap·levels[c], on top of terms of size one that cancel.
    size, random = 499, np.random.default_rng(0)
    levels = random.integers(1, 6, size) * 1.0
    kernel = as_pairs(np.append(np.eye(size)[0], 1.0))
    x = np.stack([np.append(np.ones(size), -1.0), np.append(gap * levels[-np.arange(size)], 0)])
    x[:] = x[0] + x[1], x[1] - ((x[0] + x[1]) - x[0])
    labels = random.permutation(size)
    inverse = Transform.inverse

    def rough(transform, spectrum):
        result = inverse(transform, spectrum)
        result += FFT_ERROR / 2 * np.abs(result).max() * random.uniform(-1, 1, len(result))
        return result

    for version in (inverse, rough, rough):
        monkeypatch.setattr(Transform, "inverse", version)
        best = Correlation(kernel, (size, 1), labels).best(x)
        assert labels[best] == labels[levels == 1].min()
