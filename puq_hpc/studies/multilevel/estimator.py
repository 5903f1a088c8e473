"""The telescoping sum E[G_0] + Σ_l E[G_l − G_{l−1}], in which each summand has its own rule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from puq_hpc.parallel.collective import on_root
from puq_hpc.studies.multilevel.antithetic import FIRST_LOG2_POINTS, shifts_for
from puq_hpc.studies.multilevel.error_budget import ErrorBudget, Summand, error_budget
from puq_hpc.studies.multilevel.level_info import LevelInfo
from puq_hpc.studies.multilevel.levels import Level, Levels
from puq_hpc.studies.multilevel.regularity import Regularities
from puq_hpc.studies.multilevel.truncation.mode_effects import homogenised_effects, measured_effects
from puq_hpc.studies.multilevel.truncation.second_order import (
    effects,
    term_counts,
    terms_for,
    unresolved,
)
from puq_hpc.support.types import Floats

_ALWAYS = 128  # modes on the case's own mesh whatever the tolerance, so that its solves are reused


@dataclass(frozen=True)
class LevelPlan:
    """The size of each summand's rule, from the coarsest mesh on, and the modes on finer meshes."""

    log2_sizes: tuple[int, ...]
    terms: int
    first: int = 0  # refinements of the coarsest mesh
    growing: bool = False  # a mesh takes no more of those modes than about it has unknowns
    tolerance: float | None = None  # of the solver on the finer meshes, if looser than the case's

    def refined(self) -> "LevelPlan":
        """Return the plan with one more mesh."""
        return replace(self, log2_sizes=(*self.log2_sizes, FIRST_LOG2_POINTS))

    def raised(self, summand: int, steps: int) -> "LevelPlan":
        """Return the plan with more points for a summand, and no fewer for those before it.

        Where two in a row have the same rule, the mesh between them is solved once and cancels.
        """
        log2_points = self.log2_sizes[summand] + steps
        before = (max(old, log2_points) for old in self.log2_sizes[: summand + 1])
        return replace(self, log2_sizes=(*before, *self.log2_sizes[summand + 1 :]))


class MultilevelEstimator:
    """Carries plans out, and says beforehand what they cost."""

    def __init__(self, levels: Levels) -> None:
        self.levels, self.own = levels, levels.info(levels.own)
        self.case, self.dimension = levels.case, levels.loaded.mesh.dimension
        law = self.case.field.law
        self.linear = law.link.linear
        self.effects = effects(self.own.beta, law) if self.linear else homogenised_effects(levels)
        self.regularities = Regularities(levels.loaded)
        self.shifts = shifts_for(self.case.rule, levels.inputs.law)
        # With other inputs no one problem is central, so the modes' effects have no bound.
        self.truncates = not levels.inputs.others
        self.bounded = self.linear and self.truncates

    @cached_property
    def ranked(self) -> Floats:
        """Return what leaving each mode out may cost, from the largest down. Collective."""
        return self.effects[self.levels.ranking] if self.linear else measured_effects(self.levels)

    def terms_for(self, allowed: float) -> int:
        """Return how many modes leave out at most that, in units of `norm_product`."""
        return terms_for(self.ranked, allowed) if self.truncates else self.levels.own.terms

    def first_plan(self) -> LevelPlan:
        """Return the plan with which a search begins: the case's mesh alone. Collective."""
        fields = self.case.output.fields  # they come from the first summand, which needs its modes
        fewest = self.terms_for(math.inf)  # here all ranks are at hand to measure
        terms = fewest if self.linear else self.levels.own.terms
        growing = self.truncates and not (self.linear or fields)
        return LevelPlan((FIRST_LOG2_POINTS + (4 if fields else 2),), terms, growing=growing)

    def level(self, plan: LevelPlan, summand: int) -> Level:
        """Return the mesh on which a summand ends."""
        refinements = plan.first + summand
        if not refinements:  # its solves serve every tolerance
            return self.levels.own
        return Level(refinements, self.terms(plan, summand), tolerance=plan.tolerance)

    def terms(self, plan: LevelPlan, summand: int) -> int:
        """Return how many modes a summand varies."""
        if plan.growing:  # more could not be told apart, and would only add noise
            room = self.own.unknowns * 2 ** (self.dimension * summand)
            return next((n for n in term_counts(plan.terms) if n >= 0.7 * room), plan.terms)
        if summand or plan.first:
            return plan.terms
        return max(plan.terms, min(_ALWAYS, self.levels.own.terms))

    def comparable(self, plan: LevelPlan) -> int:
        """Return how many of the finest meshes differ in nothing but their cells."""
        terms = [self.terms(plan, i) for i in range(len(plan.log2_sizes))]
        return terms.count(terms[-1]) if plan.growing else len(terms)

    def samplings(self, plan: LevelPlan) -> Iterator[tuple[Level, int, int]]:
        """Yield each summand's coarse mesh and then its fine one, as `Levels.moments` takes it."""
        for summand, log2_points in enumerate(plan.log2_sizes):
            for mesh in range(max(summand - 1, 0), summand + 1):
                terms = self.terms(plan, mesh if plan.growing else summand)
                yield self.level(plan, mesh), terms, log2_points

    def summands(self, plan: LevelPlan, deadline: float | None = None) -> list[Summand]:
        """Return the summands, having sampled what is new. Collective."""
        first, *rest = [self.levels.moments(*wanted, deadline) for wanted in self.samplings(plan)]
        return [Summand(first), *map(Summand, rest[1::2], rest[::2])]

    def budgets(self, plan: LevelPlan, deadline: float | None = None) -> list[ErrorBudget]:
        """Return each quantity's error budget. Collective."""
        summands = self.summands(plan, deadline)
        finest = self.level(plan, len(summands) - 1)
        held, omitted = self.levels.largest(finest.terms), self.levels.hidden(finest).tolist()
        terms = self.terms(plan, len(summands) - 1)
        left_out = math.fsum(self.ranked[terms:]) if terms < self.levels.own.terms else 0.0

        def reduce() -> list[ErrorBudget]:
            info = self.info(plan)
            hidden = unresolved(self.effects[held], info[-1].resolved_fraction)
            hidden += info[-1].subcell_variance
            solver = np.max([level.solver_error for level in info], axis=0).tolist()
            known = self.regularities.on(plan.first + max(len(summands) - 3, 0))
            return [
                error_budget(
                    summands,
                    i,
                    replace(known[i], steady=False)
                    if any(f.uneven_data[i] for f in info[-2:])
                    else known[i],
                    truncation=norm_product * left_out,
                    unresolved=norm_product * hidden + omitted[i],
                    solver=solver[i],
                    comparable=self.comparable(plan),
                )
                for i, norm_product in enumerate(self.norm_product(plan).tolist())
            ]

        return on_root(self.levels.world, reduce)

    def info(self, plan: LevelPlan) -> list[LevelInfo]:
        """Return what is known of the meshes of a plan that has been carried out."""
        return [self.levels.known[self.level(plan, i).name] for i in range(len(plan.log2_sizes))]

    def norm_product(self, plan: LevelPlan) -> Floats:
        """Return the unit of the modes' effects on each quantity.

        It is from coarse meshes: for a point value or a flux it grows without bound, unlike them.
        """
        first = self.summands(replace(plan, log2_sizes=plan.log2_sizes[:1]))[0].fine
        products = np.max([info.norm_product for info in self.info(plan)[:2]], axis=0)
        if not self.truncates:  # the central problem's data may be 0
            deviations = np.ldexp(np.sqrt(first.central[:, 0].mean(axis=0)), first.exponents)
            products = products + 3 * deviations
        return np.where(
            products > 0, products, np.abs(first.means[0])
        )  # 0 if no free node is involved

    def cost(self, plan: LevelPlan, done: LevelPlan) -> tuple[float, float]:
        """Return the modelled seconds of set-up and of solves that `plan` needs after `done`.

        It takes no notice of the folder, so that a resumed run decides as the first did.
        """
        known, setup, solves, others = self.info(done), 0.0, 0.0, self.levels.inputs.others
        for level, terms, log2_points in dict.fromkeys(self.samplings(plan)):
            if not self.levels.has_moments(level, terms, log2_points):
                info, growth = self._nearest(known, level.refinements - plan.first)
                each = info.cost(terms + others)
                solves += 0.005 + 2 * self.shifts * 2**log2_points * growth * each
        for mesh in range(1, len(plan.log2_sizes)):
            if mesh >= len(known) or self.level(plan, mesh) != self.level(done, mesh):
                info, growth = self._nearest(known, mesh)
                setup += info.setup_cost(self.terms(plan, mesh), growth)
        return setup, solves

    def _nearest(self, known: list[LevelInfo], mesh: int) -> tuple[LevelInfo, int]:
        nearest = min(mesh, len(known) - 1)
        return known[nearest], 2 ** (self.dimension * (mesh - nearest))
