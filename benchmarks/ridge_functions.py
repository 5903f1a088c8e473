"""Random functions G = f(Σ h_j(y_j)) with a rising f, whose statistics follow by convolution.

No polynomial and no sample enters them: the law of each h_j is put on a fine grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from puq_hpc.analysis.records import Parameters
from puq_hpc.fields.laws import AFFINE, LOGNORMAL, PERIODIC

LAWS = {
    "periodic": [PERIODIC],
    "uniform": [AFFINE],
    "normal": [LOGNORMAL],
    "any periodic": [PERIODIC],
    "mixed": [PERIODIC, AFFINE, LOGNORMAL],
}
SHAPES = {  # f(x, c), where c is a value that x often takes
    "exp": lambda x, c: np.exp(x),
    "tanh": lambda x, c: np.tanh(2 * (x - c)) + x / 4,
    "even": lambda x, c: np.exp(x),  # with a square in each h_j
    "kink": lambda x, c: x + 2 * np.maximum(x - c, 0),
    "jump": lambda x, c: x + 0.2 * (x > c),
}


@dataclass
class Ridge:
    family: str
    shape: str
    parameters: Parameters
    slopes: np.ndarray
    phases: np.ndarray
    corner: float

    def h(self, j, y):
        law = self.parameters.laws[j]
        t = law.theta(y + self.phases[j]) * law.precision**0.5
        return self.slopes[j] * (t + (self.shape == "even") * 0.1 * (t * t - 1) * self.bent(law))

    def bent(self, law):
        return 1 if np.isinf(law.amplitude) else 6  # a normal law must keep its variance finite

    def f(self, x):
        return SHAPES[self.shape](x, self.corner)

    def __call__(self, y):
        return self.f(sum(self.h(j, column) for j, column in enumerate(y.T)))


def random_ridge(number):
    """Return a function. Any 25 numbers in a row have every family with every shape."""
    random = np.random.default_rng(number)
    family, shape = list(LAWS)[number % 5], list(SHAPES)[number // 5 % 5]
    dims, spread = random.choice([1, 2, 3, 6, 12, 30]), random.uniform(0.05, 0.5)
    sizes = np.arange(1.0, dims + 1) ** -random.uniform(0.7, 2.5)
    sizes *= spread / np.linalg.norm(sizes)
    slopes = sizes * random.uniform(0.5, 1.3, dims) * random.choice([-1, 1], dims)
    laws = tuple(LAWS[family][i] for i in random.integers(len(LAWS[family]), size=dims))
    general = family == "any periodic"
    parameters = Parameters(tuple(map(str, range(dims))), laws, sizes, through_theta=not general)
    phases = general * random.random(dims)
    corner = np.linalg.norm(slopes) * random.uniform(-1.2, 1.2)
    return Ridge(family, shape, parameters, slopes, phases, corner)


class Truth:
    """A function's indices and distribution, on so many cells; `offset` cells move the latter."""

    def __init__(self, ridge, cells, offset=0):
        inputs = [_quadrature(law, 16 * cells) for law in ridge.parameters.laws]
        terms = [(ridge.h(j, y), weights) for j, (y, weights) in enumerate(inputs)]
        reach = [np.abs(h).max() for h, _ in terms]
        step = 2.02 * min(sum(reach), 2 * max(reach) + 3 * np.linalg.norm(reach)) / cells
        x = step * fft.fftfreq(cells, 1 / cells)
        spectra = np.array([fft.rfft(_binned(h / step, weights, cells)) for h, weights in terms])
        mass = fft.irfft(spectra.prod(axis=0))
        g = ridge.f(x.clip(-12, 12 if ridge.shape in ("kink", "jump") else 7))
        g -= mass @ g
        variance, of_g = mass @ g**2, fft.rfft(g)

        def explained(kept, averaged):
            return fft.irfft(kept) @ fft.irfft(of_g * averaged.conj()) ** 2 / variance

        rests = [np.delete(spectra, j, axis=0).prod(axis=0) for j in range(len(spectra))]
        self.first = np.array(list(map(explained, spectra, rests)))
        self.total = 1 - np.array(list(map(explained, rests, spectra)))
        self.deviation = variance**0.5
        self.levels = ridge.f(fft.fftshift(x) + step * (0.5 + offset))
        self.below = np.maximum.accumulate(fft.fftshift(mass).cumsum())

    def exceedance(self, threshold):
        return 1 - np.interp(threshold, self.levels, self.below)

    def quantile(self, level):
        return np.interp(level, self.below, self.levels)


def _quadrature(law, count):
    """Return nodes y and weights, which for a normal law reach far into the tails."""
    middles = (np.arange(count) + 0.5) / count - 0.5
    if np.isfinite(law.amplitude):
        return middles, np.full(count, 1 / count)
    weights = np.exp(-((14 * middles) ** 2) / 2)
    return special.ndtr(14 * middles) - 0.5, weights / weights.sum()


def _binned(places, weights, cells):
    """Share each weight between the two nearest cells, so that the mean is kept."""
    low = np.floor(places).astype(int)
    upper = weights * (places - low)
    return np.bincount(low % cells, weights - upper, cells) + np.bincount(
        (low + 1) % cells, upper, cells
    )
