"""Sets of multi-indices, as sparse matrices with a term a row."""

import numpy as np
from scipy.sparse import csr_array

from puq_hpc.support.types import Floats, Ints

MOST_ORDER = 60


def leading_terms(logs: Floats, most: np.ndarray, count: int) -> csr_array:
    """Return the `count` terms ν ≤ `most` of largest Σ ν_j logs_j, in order. The logs are < 0."""
    order = np.argsort(-logs, kind="stable")
    falling, scores, leading = logs[order], [np.zeros(1)], np.zeros(1)
    last, run, floor, start = np.zeros(1, int), np.zeros(1, int), -np.inf, 0
    parents, factors = [last], [last]  # by order: each term is its parent times one factor
    while len(last) and len(scores) <= MOST_ORDER:
        # A term is built in one way only: by factors whose place in `order` never falls.
        first = last + (run >= most[order[last]])
        stop = np.searchsorted(-falling, scores[-1] - floor, "right")
        stop = np.minimum(stop, first + count // np.arange(1, len(last) + 1) + 1)
        widths = np.maximum(stop - first, 0)
        parent = np.repeat(np.arange(len(last)), widths)
        place = first[parent] + np.arange(len(parent)) - (np.cumsum(widths) - widths)[parent]
        score = scores[-1][parent] + falling[place]
        if len(leading := np.concatenate([leading, score])) > count:
            leading = np.partition(leading, -count)[-count:]
            floor = leading[0] + 1e-9
        keep = np.flatnonzero(score >= floor - 2e-9)
        keep = keep[np.argsort(-score[keep], kind="stable")[:count]]
        parent, place = parent[keep], place[keep]
        parents.append(start + parent)
        factors.append(order[place])
        start += len(last)
        scores.append(score[keep])
        last, run = place, np.where(place == last[parent], run[parent], 0) + 1
    best = np.argsort(-np.concatenate(scores), kind="stable")[:count]
    return _products(best, np.concatenate(parents), np.concatenate(factors), len(logs))


def _products(nodes: Ints, parents: Ints, factors: Ints, dims: int) -> csr_array:
    """Return the powers of the factors on the way from each node of a tree to its root, node 0."""
    count, row = len(nodes), np.arange(len(nodes))
    rows, columns = [], []
    while len(nodes):
        row, nodes = row[nodes > 0], nodes[nodes > 0]
        rows.append(row)
        columns.append(factors[nodes])
        nodes = parents[nodes]
    at = np.concatenate(rows), np.concatenate(columns)
    return csr_array((np.ones(len(at[0]), np.int64), at), shape=(count, dims))
