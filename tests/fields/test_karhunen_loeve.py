import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import gamma, kv

from puq_hpc.fields.binning import binned
from puq_hpc.fields.covariances import Matern, distances
from puq_hpc.fields.karhunen_loeve import karhunen_loeve
from puq_hpc.fields.laws import LAWS
from puq_hpc.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
FEW = (256,)


def midpoints(count, dimension):
    axes = np.meshgrid(*[(np.arange(count) + 0.5) / count] * dimension)
    return np.stack(axes, -1).reshape(-1, dimension), np.full(count**dimension, count**-dimension)


LINE, SQUARE = midpoints(2**15, 1), midpoints(192, 2)


def exponential_spectrum(length, count):
    """On [0, 1], ψ is cos(ωx − arccot(ωℓ)), where ω + 2 arctan(ωℓ) is a multiple of π."""
    omega = np.array(
        [
            brentq(lambda w, k=k: w + 2 * math.atan(w * length) - k * math.pi, 0, k * math.pi)
            for k in range(1, count + 1)
        ]
    )
    return omega, 2 * length / (1 + (omega * length) ** 2)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 1.5, 2.5, 30, math.inf])
def test_matern_follows_its_formula(nu):
    x = RANDOM.uniform(size=(200, 3)) * 10 ** RANDOM.uniform(-4, 1, (200, 1))
    r = np.linalg.norm((x[:100, None] - x[100:]) / (0.5, 1, 2), axis=2)
    if nu == math.inf:
        expected = np.exp(-(r**2) / 2)
    else:
        t = math.sqrt(2 * nu) * r
        expected = 2 ** (1 - nu) / gamma(nu) * t**nu * kv(nu, t)
    kernel = Matern(3.0, (0.5, 1, 2), nu)
    assert np.abs(kernel(x[:100], x[100:]) - 3 * expected).max() < 1e-12
    assert kernel(x[:1], np.vstack([x[0], x[0] + 1e9])).tolist() == [[3, 0]]


def test_binning_keeps_mass_and_centre_and_follows_the_lengths():
    points, weights = SQUARE[0] + 5e6, SQUARE[1] * 2 * SQUARE[0][:, 0]
    few, masses = binned(points, weights, 400, (4.0, 1.0))
    assert len(few) == 400 and len(np.unique(np.floor((few[:, 1] - 5e6) * 40))) == 40
    assert masses.sum() == pytest.approx(weights.sum())
    assert masses @ (few - 5e6) == pytest.approx(weights @ SQUARE[0])


def test_the_exponential_covariance_on_an_interval():
    found = karhunen_loeve(Matern(2.0, (0.2,), 0.5), *LINE, terms=20)
    omega, exact = exponential_spectrum(0.2, 20)
    errors = 1 - found.eigenvalues / (2 * exact)
    assert errors.min() > 0 and errors.max() < 1e-4 and errors[0] < 1e-6
    assert found.error == pytest.approx(errors.max(), rel=0.2)
    assert found.share == pytest.approx(exact.sum(), rel=1e-5)
    x = LINE[0][8::16]
    shapes = np.cos(omega[:, None] * x.T - np.arctan(1 / (0.2 * omega[:, None])))
    shapes *= np.sqrt(24 * exact / (shapes**2).mean(axis=1))[:, None]
    assert np.abs(found.at(x) - shapes).max() < 1e-4


def test_a_separable_covariance_on_the_square_has_products_for_eigenvalues():
    def kernel(x, y):
        first, second = (Matern(1.0, (length,), 0.5) for length in (1.0, 0.5))
        return first(x[:, :1], y[:, :1]) * second(x[:, 1:], y[:, 1:])

    found = karhunen_loeve(kernel, *SQUARE, terms=8, anchors=(1024,))
    products = np.outer(exponential_spectrum(1, 8)[1], exponential_spectrum(0.5, 8)[1])
    assert found.eigenvalues == pytest.approx(np.sort(products, axis=None)[::-1][:8], rel=0.015)


def test_brownian_motion():
    found = karhunen_loeve(lambda x, y: np.minimum(x, y.T), *LINE, terms=5, anchors=FEW)
    assert found.eigenvalues == pytest.approx((np.pi * np.arange(0.5, 5)) ** -2, rel=4e-4)


@pytest.mark.parametrize("model", ["periodic", "affine"])
def test_the_sampled_covariance_is_the_requested_one(model):
    points, weights = (part[np.hypot(*(SQUARE[0] - 0.5).T) > 0.2] for part in SQUARE)
    kernel = Matern(0.5, (0.8, 0.4), 2.5)
    found = karhunen_loeve(kernel, points, weights, share=0.999, length=(0.8, 0.4), anchors=(512,))
    assert found.eigenvalues[:-1].sum() < 0.999 * 0.5 * weights.sum() <= found.eigenvalues.sum()
    x = points[::700]
    modes = found.at(x)
    assert np.abs(modes.T @ modes / 12 - kernel(x, x)).max() < 0.005
    fields = LAWS[model].theta(RANDOM.uniform(-0.5, 0.5, (40_000, len(modes)))) @ modes
    assert np.abs(np.cov(fields.T) - kernel(x, x)).max() < 0.015
    modes = found.at(points) / np.sqrt(12 * found.eigenvalues)[:, None]
    assert np.abs(modes * weights @ modes.T - np.eye(len(modes))).max() < 0.01


@pytest.mark.parametrize(("domain", "anchors"), [(SQUARE, 256), (midpoints(32, 3), 512)])
def test_degenerate_modes_do_not_depend_on_order_or_rounding(domain, anchors):
    (points, weights), kernel = domain, Matern(1.0, (0.4,), 1.5)
    order = RANDOM.permutation(len(points))
    first = karhunen_loeve(kernel, points, weights, terms=6, anchors=(anchors,))
    second = karhunen_loeve(kernel, points[order], weights[order], terms=6, anchors=(anchors,))
    cut = karhunen_loeve(kernel, points, weights, terms=2, anchors=(anchors,))
    x = points[::97]
    assert first.eigenvalues[1] == first.eigenvalues[2]
    assert np.abs(first.at(x) - second.at(x)).max() < 1e-8
    assert np.abs(first.at(x)[:2] - cut.at(x)).max() < 0.01  # of modes of size 2
    assert (first.at(x)[0] > 0).all()


def test_more_anchors_are_taken_until_the_eigenvalues_are_accurate():
    found = karhunen_loeve(Matern(1.0, (0.2,), 0.5), *LINE, terms=30, anchors=(128, 256, 512))
    assert len(found.anchors) == 256
    assert found.eigenvalues == pytest.approx(exponential_spectrum(0.2, 30)[1], rel=0.02)


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (lambda x, y: np.exp(x - 2 * y.T), {"terms": 1}, "not symmetric"),
        (lambda x, y: 1.0 * (distances(x, y, (0.3,)) < 1), {"terms": 1}, "not positive semi"),
        (lambda x, y: -x * y.T, {"terms": 1}, "not positive semi"),
        (lambda x, y: np.where(x == y.T, np.nan, 1), {"terms": 1}, "it is nan for x = "),
        (lambda x, y: 0 * x * y.T, {"terms": 1}, "zero everywhere"),
        (lambda x, y: 1 + x * y.T, {"terms": 3}, "only 2 term.* lost in rounding"),
        (Matern(1.0, (1.0,), math.inf), {"terms": 30}, "lost in rounding"),
        (Matern(1.0, (1e-5,), 0.5), {"terms": 3}, "too fine a scale"),
        (Matern(1.0, (1e-5,), 0.5), {"share": 0.5}, "too fine a scale"),
        (Matern(1.0, (0.2,), 0.5), {"terms": 65}, "1 to 64 can be resolved"),
        (Matern(1.0, (0.2,), 0.5), {"share": 0.9999}, "needs more than 64 terms"),
        (Matern(1.0, (1.0, 1.0), 0.5), {"terms": 1}, "2 lengths"),
    ],
)
def test_refusals(kernel, options, message):
    with pytest.raises(InputError, match=message):
        karhunen_loeve(kernel, *LINE, anchors=FEW, **options)


def test_a_share_of_a_field_of_low_rank():
    found = karhunen_loeve(lambda x, y: 1 + 0 * x * y.T, *LINE, share=0.99, anchors=FEW)
    assert found.at(LINE[0][:2]) == pytest.approx(np.full((1, 2), math.sqrt(12)))
