"""Choose the degree of the map's interpolant and that of the quadrature rule, on trial samples.

Each is raised until the cells' integrals are right to a small part of the element's own error. On
a mesh so coarse that it costs little, they are raised until the integrals are right to ten digits.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from puq_hpc.mesh.geometry import near
from puq_hpc.pde.fem.pullback.features import Feature, map_features
from puq_hpc.pde.fem.pullback.functions import Draw
from puq_hpc.pde.fem.pullback.integrands import Integrands
from puq_hpc.pde.fem.pullback.trials import cell_moments, distance, peak_cells, without_overshoot
from puq_hpc.pde.fem.quadrature import quadrature
from puq_hpc.support.types import Ints

_HIGHEST_ORDER = (12, 8, 4)  # of the map, by dimension
_HIGHEST_DEGREE = (199, 30, 15)
_PROBES = 128  # cells that are tried
_FINE, _ENOUGH = 1e-10, 0.1  # a relative error; a share of the element's
_CHEAP = 12_000  # points in the mesh, up to which the finer aim is kept
_FEATURES = 200_000  # and up to which a rule is raised for jumps and peaks
_MOST = 3_000_000
_NOTABLE = 1e-5  # a relative error that is warned of


class Rule(NamedTuple):
    """How the cells are integrated."""

    order: int  # of the map's interpolant
    degree: int
    facet_degree: int
    shortfall: float  # a relative error in the integrals that finer meshes need not show
    uneven: bool  # something has a new place in its cell on each mesh
    warnings: dict[str, str]  # by key


def choose_rule(
    integrands: Integrands, features: Sequence[Feature], trials: Draw, least: int
) -> Rule:
    """Return a rule of at least degree `least`. It does not depend on the partition."""
    problem, mesh = integrands.problem, integrands.problem.mesh
    kinks, search = (
        list(map_features(integrands, trials.chosen([0]))),
        _Search(integrands, trials, least),
    )
    rough = np.unique(np.concatenate([[], *(cells for cells, _ in kinks)])).astype(int)
    order, unresolved = search.order(rough) if problem.mapping else (mesh.order, 0.0)
    if problem.quadrature is None:
        degree, error = search.degree(order, rough, features)
        unresolved = max(unresolved, error)
    else:
        degree, unresolved = max(problem.quadrature, least), 0.0
    facet_degree = max(degree + 4, 13 * (mesh.dimension == 2))
    if any(feature.corners is not None for feature in features):
        facet_degree = max(facet_degree, _HIGHEST_DEGREE[mesh.dimension - 2])

    warnings, missed = {}, dict[str, float]()
    for feature in features:
        own = degree if feature.corners is None else facet_degree
        key, error = feature.function.key, float(feature.errors(own).sum())
        if error > _NOTABLE >= missed.get(key, 0):
            warnings[key] = (
                f"{key}: has a jump or a narrow feature that moves within the cells, as near "
                f"{near(feature.function.mesh, feature.place(own))}. It is only sampled at "
                f"quadrature points, so its integrals are off by about {error:.1g} of their size. "
                "Refine the mesh, or fit it to the feature and move both with domain.map."
            )
        missed[key] = max(missed.get(key, 0), error)
    if unresolved > _NOTABLE:
        warnings[problem.name] = (
            f"{problem.name}: the map or the data vary so fast within the cells that their "
            f"integrals are off by about {unresolved:.1g} of their size. Refine the mesh."
        )
    if bumps := [place for _, place in kinks if place is not None]:
        unresolved = np.inf
        warnings[integrands.motion.key] = (
            f"{integrands.motion.key}: the map has a feature narrower than a cell near "
            f"{near(mesh, bumps[0])}. It may be lost, so the results may be far off. Refine the "
            "mesh there."
        )
    shortfall = unresolved + sum(missed.values())
    return Rule(order, degree, facet_degree, shortfall, bool(features or kinks), warnings)


class _Search:
    """Each method returns what it has chosen, and its error if that is above the aim."""

    def __init__(self, integrands: Integrands, trials: Draw, least: int) -> None:
        self.integrands, self.trials, self.least = integrands, trials, least
        self.problem, self.mesh = integrands.problem, integrands.problem.mesh
        count = len(self.mesh.cells)
        self.scattered = np.random.default_rng(0).permutation(count)
        self.aim = _ENOUGH * (2 / count ** (1 / self.mesh.dimension)) ** (2 * self.problem.degree)

    def order(self, rough: Ints) -> tuple[int, float]:
        """Choose the map's. It is above the element's, unless that is exact already."""
        lowest, fixed = max(self.problem.degree, self.mesh.order), self.problem.quadrature
        orders = range(lowest, _HIGHEST_ORDER[self.mesh.dimension - 1] + 3)
        if fixed is None:
            probes = self.scattered[~np.isin(self.scattered, rough)]
            rung, error = self._climb([(k, self._paired(k)) for k in orders], probes, 1, None)
        else:
            rung, error = max(sum(self._paired(k) <= fixed + 1 for k in orders[1:-2]), 1), 0.0
        order = without_overshoot(self.integrands, rough, orders[rung::-1], self.trials)
        return order, error if order > lowest else 0.0  # that one's is the element's own

    def degree(self, order: int, rough: Ints, features: Sequence[Feature]) -> tuple[int, float]:
        """Choose the rule's: on the cells where all is smooth, and then for the `features`."""
        items, top = self.integrands, _HIGHEST_DEGREE[self.mesh.dimension - 1]
        degrees = [self._paired(order)]
        while len(degrees) < 3 or degrees[-3] < top:
            step = degrees[-1] + 2 * max(degrees[-1] // 8, 1)
            degrees.append(min(step, top) if degrees[-1] < top else step)
        inner = [feature for feature in features if feature.corners is None]
        cut = np.concatenate([rough, np.flatnonzero(items.cut), *(f.cells for f in inner)])
        cuts = [(series.key, found) for series in items.series for found in series.cuts.values()]
        cuts += [(feature.function.key, feature.cut) for feature in inner]
        heights = [
            max((np.abs(found.average).max() for key, found in cuts if key == item.key), default=0)
            for item in items.data
        ]
        probes = np.r_[peak_cells(items, self.trials), self.scattered]
        rungs = [(order, degree) for degree in degrees]
        rung, error = self._climb(rungs, probes[~np.isin(probes, cut)], 0, heights)
        for degree, higher in itertools.pairwise(degrees[rung:-1]):
            goal = _FINE if self._points(higher) <= 2 * _CHEAP else min(self.aim, _NOTABLE)
            dear = self._points(higher) > _FEATURES and higher > self.least + 2
            if dear or all(feature.errors(degree).sum() <= goal for feature in inner):
                break
        return degree, error

    def _climb(
        self, rungs: list[tuple[int, int]], cells: Ints, usual: int, heights: list[float] | None
    ) -> tuple[int, float]:
        """Choose among orders and degrees; without `heights` of the data, for the map alone.

        A rung below the `usual` one has to be exact.
        """
        probes, data = cells[:_PROBES], heights is not None
        found = cache(lambda i: cell_moments(self.integrands, probes, *rungs[i], self.trials, data))
        for i in range(len(rungs) - 2):
            # Two rungs up, since neighbouring rules can agree by chance.
            with np.errstate(all="ignore"):
                error = distance(found(i), found(i + 2), heights or []) if len(probes) else 0.0
            most = _CHEAP if error <= self.aim else _MOST
            if error <= _FINE or (i >= usual and self._points(rungs[i + 1][1]) > most):
                break
        return i, 0.0 if error <= max(self.aim, _FINE) else error

    def _paired(self, order: int) -> int:
        return self.least + 2 * max(order - self.problem.degree - 1, 0)

    def _points(self, degree: int) -> int:
        return len(self.mesh.cells) * len(quadrature(self.mesh.cell, degree)[1])
