"""Sets of multi-indices, as sparse matrices with a term a row."""

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from puq_hpc.support.types import Floats

MOST_ORDER = 60


def leading_terms(logs: Floats, most: np.ndarray, count: int) -> csr_array:
    """Return the `count` terms ν ≤ `most` of largest Σ ν_j logs_j, in order. The logs are < 0."""
    order = np.argsort(-logs, kind="stable")
    falling, unit = logs[order], eye_array(len(logs), dtype=np.int64, format="csr")
    levels, scores = [csr_array((1, len(logs)), dtype=np.int64)], [np.zeros(1)]
    last, run, floor = np.zeros(1, int), np.zeros(1, int), -np.inf
    while len(last) and len(levels) <= MOST_ORDER:
        # A term is built in one way only: by factors whose place in `order` never falls.
        first = last + (run >= most[order[last]])
        stop = np.searchsorted(-falling, scores[-1] - floor, "right")
        stop = np.minimum(stop, first + count // np.arange(1, len(last) + 1) + 1)
        widths = np.maximum(stop - first, 0)
        parent = np.repeat(np.arange(len(last)), widths)
        place = first[parent] + np.arange(len(parent)) - (np.cumsum(widths) - widths)[parent]
        score = scores[-1][parent] + falling[place]
        if len(every := np.concatenate([*scores, score])) > count:
            floor = np.partition(every, -count)[-count] + 1e-9
        keep = np.argsort(-score, kind="stable")[: min(count, np.sum(score >= floor - 2e-9))]
        parent, place = parent[keep], place[keep]
        levels.append(levels[-1][parent] + unit[order[place]])
        scores.append(score[keep])
        last, run = place, np.where(place == last[parent], run[parent], 0) + 1
    best = np.argsort(-np.concatenate(scores), kind="stable")[:count]
    return vstack(levels, format="csr")[best]
