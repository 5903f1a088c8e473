"""The parts of the variance of exp P, which the coefficients of the polynomial P do not show.

With A a sum of functions of one parameter each, exp A is a product, and its parts are known. What
the rest of P changes is estimated by quasi-Monte Carlo, from two points y and y′ and the points y^j
that are y with y′_j in place of y_j (Saltelli et al. 2010 for the first order, Jansen 1999 for the
total). So exp A is a control variate.
"""

import numpy as np
from scipy.sparse import block_array, csr_array, vstack
from scipy.special import roots_legendre

from puq_hpc.analysis.misfit import Misfit
from puq_hpc.analysis.surrogate.basis import Family, basis_values, combine
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Bools, Floats, Ints

_NODES = 256  # of the Gauss rule in one bounded parameter


def exponential_variances(misfit: Misfit, rule: Rule) -> tuple[Floats, Floats, float]:
    """Return each copy's first-order and total parts (copies, 2, dims), and its variance.

    The third number is the root mean square error. All are relative to the mean of exp A. The
    rule's points hold y and then y′.
    """
    families, dims = misfit.large.families, misfit.large.dims
    terms = vstack([misfit.large.degrees[1:], misfit.small.degrees], format="csr")
    c = np.r_[misfit.large.coefficients[1:], misfit.small.coefficients]
    doubt = misfit.factor * c * (np.arange(len(c)) >= len(c) - len(misfit.small.coefficients))
    additive = _additive(families, terms)
    log_mean, spreads = _product_moments(families, terms[additive], c[additive])
    every = np.log1p(spreads).sum()
    exact = np.array([spreads, spreads * np.exp(every - np.log1p(spreads))])

    pool = _at_all_points(terms)
    weights = vstack([_sums(terms, w) for w in (c, c * additive, doubt)], format="csr")
    weights = weights[: 2 * (dims + 2) + 1]  # the doubt is needed at y alone
    parts, variances, errors = [], [], []
    for copy in range(rule.copies):
        sums = combine(families * 2, pool, weights, rule.points(copy, range(rule.n)))
        g, control = (_values(half, log_mean) for half in np.split(sums[:-1], 2))
        parts.append(exact + _estimates(g) - _estimates(control))
        variances.append(np.expm1(every) + g[:2].var() - control[:2].var())
        errors.append(np.mean((g[0] * np.hypot(misfit.typical, sums[-1])) ** 2))
    return np.array(parts), np.array(variances), float(np.mean(errors) ** 0.5)


def _additive(families: tuple[Family, ...], terms: csr_array) -> Bools:
    """Tell which terms go into A. Of a normal parameter, a higher power may have no mean."""
    first = terms.indptr[:-1]
    bounded = np.array(families)[terms.indices[first]] != "hermite"
    return np.asarray((np.diff(terms.indptr) == 1) & (bounded | (terms.data[first] == 1)))


def _product_moments(
    families: tuple[Family, ...], terms: csr_array, c: Floats
) -> tuple[float, Floats]:
    """Return the log of the mean of exp A, and each factor's variance over its squared mean."""
    nodes, weights = roots_legendre(_NODES)
    log_mean, spreads = 0.0, np.zeros(len(families))
    for j in np.unique(terms.indices):
        own = terms.indices == j
        if families[j] == "hermite":
            square = c[own].sum() ** 2
            log_mean, spreads[j] = log_mean + square / 2, np.expm1(square)
        else:
            factor = np.exp(c[own] @ basis_values(families[j], terms.data[own, None], nodes / 2))
            mean = weights @ factor / 2
            log_mean, spreads[j] = log_mean + np.log(mean), weights @ (factor / mean - 1) ** 2 / 2
    return log_mean, spreads


def _owners(terms: csr_array) -> Ints:
    """Return the term of each factor."""
    return np.repeat(np.arange(terms.shape[0]), np.diff(terms.indptr))


def _at_all_points(terms: csr_array) -> csr_array:
    """Return terms in (y, y′): these in y, in y′, and once for each factor with it alone in y′."""
    factors = csr_array(
        (terms.data, terms.indices, np.arange(terms.nnz + 1)), shape=(terms.nnz, terms.shape[1])
    )
    others = terms[_owners(terms)] - factors
    return block_array([[terms, None], [None, terms], [others, factors]], format="csr")


def _sums(terms: csr_array, c: Floats) -> csr_array:
    """Return the weights on `_at_all_points` that give P(y), P(y′) and each P(y^j) − P(y)."""
    (count, dims), owners = terms.shape, _owners(terms)
    old = csr_array((-c[owners], (terms.indices, owners)), shape=(dims, count))
    new = csr_array((c[owners], (terms.indices, np.arange(terms.nnz))), shape=(dims, terms.nnz))
    row = csr_array(c[None])
    return block_array([[row, None, None], [None, row, None], [old, None, new]], format="csr")


def _values(sums: Floats, log_mean: float) -> Floats:
    """Return the function at y and y′, and its changes from y to each y^j."""
    ends = np.exp(sums[:2] - log_mean)
    return np.vstack([ends, ends[0] * np.expm1(sums[2:])])


def _estimates(values: Floats) -> Floats:
    changes = values[2:]
    return np.array([(changes * (values[1] - 1)).mean(axis=1), (changes**2).mean(axis=1) / 2])
