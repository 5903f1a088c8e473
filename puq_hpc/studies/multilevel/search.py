"""Improve a plan, one step at a time, until every mean meets the tolerance or no step is left.

Each choice follows from the values so far and from modelled costs. The clock can only end the
search, or forbid a step.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from puq_hpc.mesh.limits import MAX_CELLS
from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.memory_budget import TooLarge
from puq_hpc.sampling.loop import OutOfTime
from puq_hpc.studies.multilevel.antithetic import LAST_LOG2_POINTS
from puq_hpc.studies.multilevel.degree import degree_advice
from puq_hpc.studies.multilevel.error_budget import ErrorBudget
from puq_hpc.studies.multilevel.estimator import LevelPlan, MultilevelEstimator
from puq_hpc.studies.multilevel.goal import Goal
from puq_hpc.support import memory
from puq_hpc.support.notices import warn

CHEAP = 2.0  # modelled seconds that a third mesh may take when two seem to be enough
PATIENCE = 5.0  # modelled seconds that a step may take towards a tolerance that is out of reach
_TRUNCATION, _CUBATURE = 0.1, 0.3  # shares of the tolerance that are aimed at
_MESH = 0.5  # the share that the mesh may take where the cubature is of first order
_ORDER, _LEAP = (
    0.85,
    3,
)  # the order that such a rule shows, and for how many doublings it is trusted
_SOLVER = 0.7  # the share that the solver may take
# Finer meshes loosen the solver until its error is these shares of the tolerance and the standard
# deviation. It may then grow by `_DRIFT`, as extrapolation and a flux's sensitivity magnify it.
_LOOSE, _SPREAD, _DRIFT = 1e-2, 1e-6, 20
_WORTH, _LOOSEST = 100, 1e-6  # a smaller step would save less than it keeps from being reused


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """The last plan that was carried out. `obstacle` is why the search ended short of the goal."""

    plan: LevelPlan
    budgets: list[ErrorBudget]
    obstacle: str | None = None  # time, memory, size, feature, points, solver or zero
    remark: str = ""


class Search:
    """One search. `deadline` is on rank 0's `time.monotonic`."""

    def __init__(self, estimator: MultilevelEstimator, goal: Goal, deadline: float | None) -> None:
        self.estimator, self.goal, self.deadline = estimator, goal, deadline
        self.binding_limit: tuple[str, str] | None = None  # on larger set-ups, and in what words
        self.obstacle, self.advised = "points", False
        levels = estimator.levels
        self.first_order = levels.jumps or not levels.inputs.law.bounded  # is the cubature
        # Rank 0 holds a rule's values, twice over, in at most a quarter of the memory.
        case = estimator.case
        most = (case.solver.memory or on_root(levels.world, memory.total)) / (
            128 * estimator.shifts * len(case.quantities)
        )
        self.last_log2_points = min(LAST_LOG2_POINTS, math.floor(math.log2(most)))

    def run(self) -> SearchOutcome:
        """Return the outcome. Collective."""
        estimator, world = self.estimator, self.estimator.levels.world
        plan = estimator.first_plan()
        now = SearchOutcome(plan, estimator.budgets(plan))  # there is an answer, whatever the time
        while True:
            step, self.binding_limit, self.obstacle = on_root(world, partial(self._decide, now))
            if step is None:
                return self._ended(now, self.obstacle)
            try:
                exempt = self._exempt(step, now.plan)
                now = SearchOutcome(
                    step, estimator.budgets(step, None if exempt else self.deadline)
                )
            except OutOfTime:
                return self._ended(now, "time")
            except TooLarge as error:
                if self.binding_limit:  # not even a mesh that fitted before fits now
                    return self._ended(now, "memory")
                self.binding_limit = "memory", error.reason

    def met(self, budget: ErrorBudget) -> bool:
        """Return whether a quantity meets the tolerance."""
        return budget.total <= self.goal.allowed(budget.statistics.mean)

    def _ended(self, now: SearchOutcome, obstacle: str) -> SearchOutcome:
        if all(map(self.met, now.budgets)):
            return now
        limit, words = self.binding_limit or (None, "")
        return replace(now, obstacle=obstacle, remark=words if limit == obstacle else "")

    def _decide(self, now: SearchOutcome) -> tuple[LevelPlan | None, tuple[str, str] | None, str]:
        """Return all that the other ranks must learn of rank 0's choice."""
        return self._next(now), self.binding_limit, self.obstacle

    def _next(self, now: SearchOutcome) -> LevelPlan | None:
        """Return the next plan. If there is none, `obstacle` says why."""
        plan = now.plan
        if len(plan.log2_sizes) == 1:
            plan = replace(plan, terms=self._terms(now), tolerance=self._tolerance(now))
        elif self._too_loose(now):
            tighter = replace(plan, tolerance=self._tolerance(now))
            if self._possible(tighter, plan):
                return tighter
        if len(plan.log2_sizes) < 3:
            finer = plan.refined()
            needed = len(plan.log2_sizes) == 1 or sum(self.estimator.cost(finer, now.plan)) <= CHEAP
            if needed and self._possible(finer, now.plan):
                return finer
        obstacles = []
        unmet = [budget for budget in now.budgets if not self.met(budget)]
        self._advise(plan, unmet)
        for budget in sorted(unmet, key=lambda budget: self._aim(budget) / budget.total):
            hopeless = self._hopeless(budget, now.plan)
            self.obstacle = "points"
            for step in self._steps(budget, now):
                patient = sum(self.estimator.cost(step, now.plan)) <= PATIENCE
                if hopeless and not patient and self.deadline is None:
                    self.obstacle = hopeless
                elif self._possible(step, now.plan):
                    return step
            obstacles.append(hopeless if hopeless in ("solver", "zero") else self.obstacle)
        self.obstacle = obstacles[0] if obstacles else self.obstacle
        return None

    def _advise(self, plan: LevelPlan, unmet: list[ErrorBudget]) -> None:
        for budget in () if self.advised else unmet:
            if advice := degree_advice(self.estimator, plan, budget, self._aim(budget)):
                self.advised = True
                warn(advice)
                return

    def _aim(self, budget: ErrorBudget) -> float:
        """Return the tolerance, or the least that is worth trying for beside the solver's error."""
        allowed, solver = self.goal.allowed(budget.statistics.mean), budget.parts["solver"]
        return allowed if solver < _SOLVER * allowed else 2 * solver

    def _steps(self, budget: ErrorBudget, now: SearchOutcome) -> Iterator[LevelPlan]:
        """Yield the steps that would help a quantity, the best first."""
        plan, parts, aim = now.plan, budget.parts, self._aim(budget)
        if budget.total <= aim:
            return
        if parts["truncation"] > 2.5 * _TRUNCATION * aim and self._terms(now) > plan.terms:
            yield replace(plan, terms=self._terms(now))
        mesh, cubature = parts["mesh"], parts["cubature"]
        room = aim - parts["truncation"] - parts["solver"]
        # The changes must stand well above their noise, or their order cannot be measured.
        if self.first_order:  # points are dear, so they get most of the room, and come last
            noisy = mesh < _MESH * room or 6 * budget.noise[-1] > mesh
            denser = self._allocated(budget, plan, max(room - mesh, (1 - _MESH) * aim / 2))
        else:
            noisy = cubature > max(_CUBATURE * room, 0.03 * max(mesh, parts["truncation"]))
            denser = self._denser(budget, plan, aim)
        steps = [plan.refined()] if mesh > 0.1 * room else []
        if denser and (noisy or (mesh < 0.9 * room and cubature > 0.1 * room)):
            steps.insert(0, denser)
        if cubature < 0.8 * room:  # either may be enough
            steps.sort(key=lambda step: sum(self.estimator.cost(step, plan)))
        yield from steps

    def _terms(self, now: SearchOutcome) -> int:
        norm_product = self.estimator.norm_product(now.plan)
        allowed = [
            self._aim(a) / size for a, size in zip(now.budgets, norm_product, strict=True) if size
        ]
        return self.estimator.terms_for(_TRUNCATION * min(allowed, default=math.inf) / 2)

    def _solver_shares(self, now: SearchOutcome) -> Iterator[float]:
        """Yield each quantity's solver error, over the error that is harmless for it."""
        for budget in now.budgets:
            found = budget.statistics
            harmless = min(
                _LOOSE * self.goal.allowed(found.mean), _SPREAD * found.standard_deviation
            )
            yield budget.parts["solver"] / harmless if harmless > 0 else math.inf

    def _tolerance(self, now: SearchOutcome) -> float | None:
        """Return the loosest power of ten for the solver, unless the case has about that."""
        loaded = self.estimator.levels.loaded
        own = loaded.case.solver.tolerance
        fitting = (now.plan.tolerance or own) / max(*self._solver_shares(now), 1e-16)
        if loaded.legacy or fitting < _WORTH * own:
            return None
        tolerance = float(f"1e{math.floor(math.log10(min(fitting, _LOOSEST)))}")
        return tolerance if tolerance > own else None

    def _too_loose(self, now: SearchOutcome) -> bool:
        """Return whether finer meshes or more points have shown the solver's error to matter."""
        return now.plan.tolerance is not None and max(self._solver_shares(now)) > _DRIFT

    def _denser(self, budget: ErrorBudget, plan: LevelPlan, aim: float) -> LevelPlan | None:
        """Return the plan with more points where they take most variance off for their cost."""
        gains = {}
        for summand, noise in enumerate(budget.noise):
            if (
                plan.log2_sizes[summand] < self.last_log2_points
                and noise > 0.2 * budget.noise.max()
            ):
                cost = sum(self.estimator.cost(plan.raised(summand, 1), plan))
                gains[summand] = noise / math.sqrt(cost + 1e-9)
        if not gains:
            return None
        best = max(gains, key=gains.__getitem__)
        far = budget.noise[best] > aim and plan.log2_sizes[best] + 2 <= self.last_log2_points
        return plan.raised(best, 2 if far else 1)

    def _allocated(self, budget: ErrorBudget, plan: LevelPlan, target: float) -> LevelPlan | None:
        """Return the cheapest plan whose cubature error is predicted to fall to `target`.

        A rule shares no points with a smaller one, so the sizes between would be wasted.
        """
        sizes, cost = np.array(plan.log2_sizes), partial(self.estimator.cost, done=plan)
        most = np.minimum(sizes + _LEAP, self.last_log2_points)

        def variance(step: LevelPlan) -> float:
            return math.fsum((budget.noise * 2 ** (_ORDER * (sizes - step.log2_sizes))) ** 2)

        def gain(step: LevelPlan) -> float:
            return (variance(best) - variance(step)) / (sum(cost(step)) - sum(cost(best)) + 1e-9)

        best = plan
        while variance(best) * budget.parts["cubature"] ** 2 > target**2 * variance(plan):
            steps = [best.raised(i, 1) for i in range(len(sizes))]
            if np.any((step := max(steps, key=gain)).log2_sizes > most):
                break
            best = step
        return None if best is plan else best

    def _hopeless(self, budget: ErrorBudget, plan: LevelPlan) -> str | None:
        """Return why a quantity is not going to meet the tolerance, if that is clear by now."""
        mean, parts = abs(budget.statistics.mean), budget.parts
        meshes = self.estimator.comparable(plan)
        norm_product = self.estimator.norm_product(plan)[budget.quantity]
        mesh = budget.limit.error + budget.unresolved  # a guess, if the order is absurd
        total = mesh + math.fsum(size for part, size in parts.items() if part != "mesh")
        cells, dimension = self.estimator.info(plan)[-1].cells, self.estimator.dimension
        left = math.floor(math.log2(MAX_CELLS / cells) / dimension)
        if meshes > 2 and self._stays_hidden(budget, plan, left):
            return "feature"
        if (
            self.goal.atol is None
            and mean <= total <= 1e-3 * norm_product
            and budget.unresolved <= mean
        ):
            return "zero"
        allowed = self.goal.allowed(mean + total)
        if parts["solver"] >= _SOLVER * allowed:
            return "solver"
        spare = self.last_log2_points - np.array(plan.log2_sizes)
        if self.first_order and (budget.noise * 2.0**-spare).max() > allowed:
            return "points"
        fastest = 2.0 * self.estimator.case.domain.degree + 2  # the order after extrapolation
        if meshes > 4 and not budget.limit.richardson_weight:
            fastest = max(budget.limit.order or 0, 0) + 1
        return "size" if meshes > 3 and mesh > allowed * 2 ** (fastest * left) else None

    def _stays_hidden(self, budget: ErrorBudget, plan: LevelPlan, left: int) -> bool:
        """Return whether what the cells omit falls too slowly for `left` more refinements."""
        known = [info.hidden for info in self.estimator.info(plan)[-3:]]
        first, *_, last = (math.inf if e is None else float(e[budget.quantity]) for e in known)
        if math.inf in (first, last):
            return last == math.inf
        ratio = min(math.sqrt(last / first), 1) if first else 1
        return last * ratio**left > max(self._aim(budget), budget.parts["solver"])

    def _exempt(self, step: LevelPlan, done: LevelPlan) -> bool:
        """Return whether a step is taken whatever the time: without it there is no mesh error."""
        return len(done.log2_sizes) == 1 and sum(self.estimator.cost(step, done)) <= CHEAP

    def _possible(self, step: LevelPlan, done: LevelPlan) -> bool:
        """Return whether the limits and the time allow a step; if not, note the obstacle."""
        estimator = self.estimator
        if len(step.log2_sizes) == len(done.log2_sizes) and step.terms == done.terms:
            return True
        last = estimator.info(done)[-1]
        growth = 2 ** (estimator.dimension * (len(step.log2_sizes) - len(done.log2_sizes)))
        if self.binding_limit is None and growth * last.cells > MAX_CELLS:
            self.binding_limit = "size", ""
        known = estimator.level(step, len(step.log2_sizes) - 1).name in estimator.levels.known
        if self.binding_limit is None and self.deadline is not None and not known:
            # Set-up cannot be interrupted, so it does not begin unless it should end in time.
            pace = last.seconds / last.setup_cost(len(last.beta))
            seconds = estimator.cost(step, done)[0] * float(np.clip(pace, 0.2, 5))
            if time.monotonic() + seconds > self.deadline and not self._exempt(step, done):
                self.binding_limit = "time", ""
        if self.binding_limit:
            self.obstacle = self.binding_limit[0]
        return self.binding_limit is None
