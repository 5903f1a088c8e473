"""The cheapest plain run that meets a tolerance, found by a search that knows the true answer.

It tries the case's mesh and its refinements, 1, 2, 4, … terms, and unshifted rules of about
2, 4, 8, … points. Such a run has no estimate of its error, and may profit from errors that cancel.
"""

import itertools
import math
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache

import numpy as np

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.fields.laws import LAWS
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde.memory_budget import space_bytes
from puq_hpc.pipeline.loading import load_inputs, open_model
from puq_hpc.pipeline.model import in_batches
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.studies.multilevel.antithetic import points_on
from puq_hpc.studies.multilevel.level_info import setup_cost

LARGEST = 5.5e7  # bytes of a mesh that is solved, about 256 × 256 cells; others are extrapolated
RUNGS = range(1, 14)
EFFORT = 0.1  # modelled seconds for the points of one rule


@dataclass(frozen=True)
class Pick:
    refinements: int
    terms: int
    points: int
    work: float  # modelled seconds
    seconds: float | None  # of CPU; None if the mesh is extrapolated


@dataclass(frozen=True)
class Mesh:
    memory_bytes: float
    cost: tuple[float, float]
    error: np.ndarray  # of the means, with its sign
    solved: bool

    def work(self, terms, points):
        return setup_cost(self.memory_bytes, terms) + points * (self.cost[0] + terms * self.cost[1])


def timed(function, *args, **kwargs):
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began


class Picker:
    """Predicts each run's error, from a coarser mesh where it is dear, and then makes the run."""

    def __init__(self, case, answer, kind=None):
        self.case, self.answer, self.model = case, np.array(answer), case["field"]["model"]
        self.best = "analytic" if self.model == "periodic" else "interlaced"
        self.kind, self.held = kind or self.best, ExitStack()
        self.mesh, self.rule, self.means = cache(self._mesh), cache(self._rule), cache(self._means)
        self.open = cache(lambda level: self.held.enter_context(open_model(self.loaded, level)))

    def __enter__(self):
        self.loaded = load_inputs(
            load_case(self.case), self.held.enter_context(make_communicators())
        )
        self.open(0)
        return self

    def __exit__(self, *failure):
        self.held.__exit__(*failure)

    def pick(self, allowed):
        most = self.loaded.terms
        counts = [2**k for k in range(most.bit_length()) if 2**k < most] + [most]
        for refinements in itertools.count():
            mesh, tries = self.mesh(refinements), 0
            if (np.abs(mesh.error) > 2 * allowed).any():  # beyond what could cancel
                continue
            near_miss = (np.abs(mesh.error) > allowed).any()  # then only a small rule can help
            choices = itertools.product(counts, RUNGS[:4] if near_miss else RUNGS)
            for terms, log2_points in sorted(choices, key=lambda c: mesh.work(c[0], 2 ** c[1])):
                if (
                    tries > 3
                    or (np.abs(self._error(refinements, terms, log2_points)) > allowed).any()
                ):
                    continue
                points, tries = points_on(log2_points, LAWS[self.model]), tries + 1
                work = mesh.work(terms, points)
                if not mesh.solved:
                    return Pick(refinements, terms, points, work, None)
                changes = {"domain.refine": refinements, "field.terms": terms}
                changes |= {"rule.kind": self.kind, "rule.points": points}
                result, seconds = timed(puq_hpc.run, self.case, changes)
                means = [found.mean for found in result.quantities.values()]
                if (np.abs(means - self.answer) <= allowed).all():
                    return Pick(refinements, terms, points, work, seconds)

    def _rule(self, kind, terms, log2_points):
        spec, bounds = RuleSpec(kind, points_on(log2_points, LAWS[self.model])), self.open(0).bounds
        return design_rule(
            spec, LAWS[self.model], bounds.b[:terms], bounds.beta[:terms], threads=1
        ).rule

    def _means(self, refinements, kind, terms, log2_points):
        rule = self.rule(kind, terms, log2_points)
        return in_batches(self.open(refinements), rule.points(0, range(rule.n))).values.mean(axis=0)

    def _affordable(self, refinements):
        """Return the highest rung that is worth solving on a mesh."""
        fixed, each_term = self.open(refinements).sample_cost
        log2_points = math.floor(math.log2(EFFORT / (fixed + self.loaded.terms * each_term)))
        return min(max(log2_points, 5), RUNGS[-1]) if refinements else RUNGS[-1]

    def _error(self, refinements, terms, log2_points):
        near = refinements
        while near and not (self.mesh(near).solved and self._affordable(near) >= log2_points):
            near -= 1
        there = self.means(near, self.kind, terms, log2_points) - self.answer
        return there + self.mesh(refinements).error - self.mesh(near).error

    def _mesh(self, refinements):
        terms, growth = self.loaded.terms, 2**self.loaded.mesh.dimension
        last = self.mesh(refinements - 1) if refinements else None
        if refinements > 2 and last.memory_bytes * growth > LARGEST:
            ratio = np.abs(self.mesh(refinements - 2).error / last.error).clip(2, 64)
            cost = (growth * last.cost[0], growth * last.cost[1])
            return Mesh(growth * last.memory_bytes, cost, last.error / ratio, solved=False)
        model, rule = self.open(refinements), (self.best, terms, self._affordable(refinements))
        before = self.means(refinements - 1, *rule) - last.error if last else self.answer
        memory_bytes = space_bytes(model.mesh, self.loaded.case.domain.degree)
        return Mesh(
            memory_bytes, model.sample_cost, self.means(refinements, *rule) - before, solved=True
        )
