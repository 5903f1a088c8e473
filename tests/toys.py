"""A model with no PDE, for the sampling loop's tests."""

import numpy as np

from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import Rule
from puq_hpc.sampling.worker import BatchValues


def rule(n=101, shifts=0):
    return Rule(Lattice(np.array([1, 39, 18]) % n, n), shifts)


def values(y):
    return np.stack([y[:, 0] * y[:, 1] + 1 / 3, y[:, 2] ** 2], axis=1)


def model(y):
    return BatchValues(values(y))


def with_fields(y):
    """Its sums span forty orders of magnitude, so that rounding would show any change of order."""
    terms = np.ldexp(y, (130 * y[:, ::-1]).astype(int))
    return BatchValues(values(y), np.stack([terms.sum(axis=0), (y * y).sum(axis=0)]))


def direct(rule):
    return np.array([values(rule.points(copy, range(rule.n))) for copy in range(rule.copies)])


def bits(samples):
    return samples.values.tobytes(), samples.sums.tobytes()


def after(calls, action, model=with_fields):
    """Return `model`, doing `action` at the start of call number `calls`, counted from 0."""
    count = iter(range(10**9))

    def evaluate(y):
        if next(count) == calls:
            action()
        return model(y)

    return evaluate
