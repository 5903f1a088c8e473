"""Learning which terms matter: a regression of log c_ν² on ν and its neighbours."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack
from scipy.special import gammaln

from puq_hpc.analysis.surrogate.posterior import Posterior
from puq_hpc.analysis.surrogate.terms import MOST_ORDER, leading_terms
from puq_hpc.support.types import Floats, Ints

_LOG_CHI_SQUARED = -1.27  # E log x², for a standard normal x
_TINY = 1e-60


@dataclass(frozen=True)
class Prior:
    """Terms, the first of them the constant, with their variances for values of variance 1."""

    terms: csr_array
    variances: Floats
    typical: Floats | None  # those of terms like them, whatever their own coefficients; if learnt
    guess: Floats | None  # of the coefficients, from the pass before
    logs: Floats  # of the factors' squared sizes, as they were given
    most: Ints  # the highest power of each factor


def first_prior(sizes: Floats, most: Ints, count: int) -> Prior:
    """Return the `count` largest terms for v_ν = Π sizes_j^(2ν_j), and all linear ones."""
    logs = 2 * np.log(sizes)
    linear = eye_array(len(logs), dtype=np.int64, format="csr")
    terms = _distinct([leading_terms(logs, most, count), linear])
    return Prior(terms, np.exp(terms @ logs), None, None, logs, most)


def next_prior(prior: Prior, found: Posterior, count: int) -> Prior:
    """Return the `count` most promising terms, among the present ones and their neighbours."""
    known, squares = found.determined.clip(1e-12, 1), found.mean**2
    expected, learnt = _expected_squares(prior, found), 2 * np.log(learnt_sizes(prior, found))
    terms = _distinct(
        [
            prior.terms,
            _children(prior, np.log(expected), np.maximum(learnt, prior.logs), count),
            leading_terms(prior.logs, prior.most, count),
            leading_terms(learnt, prior.most, count),
        ]
    )
    old = len(known)
    x = _predictors(terms, np.log(expected), prior.logs, learnt)
    weighted = x[1:old].T * known[1:]
    normal = weighted @ x[1:old] + 1e-3 * np.eye(x.shape[1])
    slopes = np.linalg.solve(
        normal, weighted @ (np.log(squares / known + _TINY)[1:] - _LOG_CHI_SQUARED)
    )
    typical = np.exp(np.clip(x @ slopes, np.log(_TINY), np.log(_envelope(terms, expected))))
    variances = np.concatenate([(typical[:old] + squares) / (1 + known), typical[old:]])
    variances[0] = 10 * variances.max()
    best = np.argsort(-variances, kind="stable")[:count]
    guess = np.pad(found.mean, (0, len(variances) - old))
    return Prior(terms[best], variances[best], typical[best], guess[best], prior.logs, prior.most)


def learnt_sizes(prior: Prior, found: Posterior) -> Floats:
    """Return the root of each factor's share of the variance, which is kept below 1/2."""
    totals = prior.terms.sign().T @ _expected_squares(prior, found) + _TINY
    return np.asarray(np.sqrt(totals / max(2 * totals.max(), totals.sum())))


def _expected_squares(prior: Prior, found: Posterior) -> Floats:
    """Return the posterior mean of each c², but 1 for the constant."""
    known, squares, typical = found.determined.clip(1e-12, 1), found.mean**2, prior.typical
    if typical is None:  # the first prior has no scale
        ratios = squares / known / prior.variances
        typical = prior.variances * np.median(ratios[known <= max(0.5, known.min())])
    return np.concatenate([[1], (squares + (1 - known) * typical + _TINY)[1:]])


def _envelope(terms: csr_array, expected: Floats) -> Floats:
    """Return bounds that keep the regression from extrapolating to growth.

    No term is expected to exceed all the known ones whose order is at least its own less two.
    """
    order = terms.sum(axis=1)
    largest = np.zeros(order[: len(expected)].max() + 1)
    np.maximum.at(largest, order[: len(expected)], expected)
    return np.maximum.accumulate(largest[::-1])[::-1][(order - 2).clip(0, len(largest) - 1)]


def _codes(factors: int) -> Ints:
    """Return random words, whose sum over a term's factors identifies the term."""
    return np.random.default_rng(0).integers(2**63, size=factors)


def _distinct(parts: list[csr_array]) -> csr_array:
    terms = vstack(parts, format="csr")
    return terms[np.sort(np.unique(terms @ _codes(terms.shape[1]), return_index=True)[1])]


def _children(prior: Prior, scores: Floats, logs: Floats, count: int) -> csr_array:
    """Return about `count` terms that have one factor more than a large term."""
    parents, factors = np.argsort(-scores, kind="stable"), np.argsort(-logs, kind="stable")
    # The pair of ranks (i, j) is beaten by i j others, so only those under a hyperbola can win.
    widths = np.minimum(count // np.arange(1, len(parents) + 1), len(factors))
    parent = np.repeat(parents, widths)
    factor = factors[np.arange(len(parent)) - np.repeat(np.cumsum(widths) - widths, widths)]
    best = np.argsort(-scores[parent] - logs[factor], kind="stable")[:count]
    unit = eye_array(len(logs), dtype=np.int64, format="csr")
    children = prior.terms[parent[best]] + unit[factor[best]]
    excess = children.copy()
    excess.data = (children.data > prior.most[children.indices]).astype(int)
    return children[(excess.sum(axis=1) == 0) & (children.sum(axis=1) <= MOST_ORDER)]


def _predictors(terms: csr_array, scores: Floats, given: Floats, learnt: Floats) -> Floats:
    """Return a row for each term. `scores` holds log E c² for the first terms."""
    count, codes, support = terms.shape[0], _codes(terms.shape[1]), np.diff(terms.indptr)
    row, factor, power = np.repeat(np.arange(count), support), terms.indices, terms.data
    keys = terms @ codes
    by_key = np.argsort(keys[: len(scores)])
    known_keys, absent = keys[by_key], np.quantile(scores, 0.1)

    def score_of(wanted: Ints) -> Floats:
        at = np.searchsorted(known_keys, wanted).clip(max=len(scores) - 1)
        return np.where(known_keys[at] == wanted, scores[by_key[at]], absent)

    def summed(entries: Floats) -> Floats:
        return np.bincount(row, entries, count).astype(float)

    order, size = terms.sum(axis=1), terms @ given
    linear, higher, third = order == 1, order > 1, order > 2
    columns = [np.ones(count), order, support, gammaln(order + 1), summed(gammaln(power + 1))]
    columns += [size, linear, linear * size, third, third * size, higher * (terms @ learnt)]
    parents = score_of(keys[row] - codes[factor])
    for logs in given, learnt:
        inherited = parents + logs[factor]
        columns.append(higher * summed(inherited) / support.clip(1))
        columns.append(higher * np.log(summed(np.exp(inherited)) + _TINY**2))
    # Where G is even or odd in a parameter, the nearest term like this one is two degrees below.
    second = np.where(power > 1, score_of(keys[row] - 2 * codes[factor]) + 2 * learnt[factor], 0)
    repeated = summed(1.0 * (power > 1))
    columns += [third * summed(second) / repeated.clip(1), third * (repeated > 0)]
    return np.array(columns, dtype=float).T
