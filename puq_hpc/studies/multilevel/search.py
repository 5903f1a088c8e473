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
from puq_hpc.studies.multilevel.antithetic import FIRST_RUNG, LAST_RUNG
from puq_hpc.studies.multilevel.error_budget import Account
from puq_hpc.studies.multilevel.estimator import Plan, Telescope
from puq_hpc.studies.multilevel.goal import Goal
from puq_hpc.studies.multilevel.truncation import terms_for
from puq_hpc.support import memory

CHEAP = 2.0  # modelled seconds that a third mesh may take when two seem to be enough
PATIENCE = 5.0  # modelled seconds that a step may take towards a tolerance that is out of reach
_TRUNCATION, _CUBATURE = 0.1, 0.3  # shares of the tolerance that are aimed at
_SOLVER = 0.7  # the share that the solver may take


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last plan that was carried out. `obstacle` is why the search ended short of the goal."""

    plan: Plan
    accounts: list[Account]
    obstacle: str | None = None  # time, memory, size, feature, points, solver or zero
    remark: str = ""


class Search:
    """One search. `deadline` is on rank 0's `time.monotonic`."""

    def __init__(self, telescope: Telescope, goal: Goal, deadline: float | None) -> None:
        self.telescope, self.goal, self.deadline = telescope, goal, deadline
        self.wall: tuple[str, str] | None = None  # what forbids a larger set-up, and in what words
        self.obstacle = "points"
        # Rank 0 holds a rule's values, twice over, in at most a quarter of the memory.
        case = telescope.case
        most = (case.solver.memory or on_root(telescope.levels.world, memory.total)) / (
            128 * telescope.shifts * len(case.quantities)
        )
        self.last_rung = min(LAST_RUNG, math.floor(math.log2(most)))

    def run(self) -> Outcome:
        """Return the outcome. Collective."""
        telescope, world = self.telescope, self.telescope.levels.world
        first = FIRST_RUNG + (4 if telescope.case.output.fields else 2)
        plan = Plan((first,), terms_for(telescope.ranked, math.inf))
        now = Outcome(plan, telescope.accounts(plan))  # there is an answer, whatever the time
        while True:
            step, self.wall, self.obstacle = on_root(world, partial(self._decide, now))
            if step is None:
                return self._ended(now, self.obstacle)
            try:
                exempt = self._exempt(step, now.plan)
                now = Outcome(step, telescope.accounts(step, None if exempt else self.deadline))
            except OutOfTime:
                return self._ended(now, "time")
            except TooLarge as error:
                if self.wall:  # not even a mesh that fitted before fits now
                    return self._ended(now, "memory")
                self.wall = "memory", str(error)

    def met(self, account: Account) -> bool:
        """Return whether a quantity meets the tolerance."""
        return account.total <= self.goal.allowed(account.statistics.mean)

    def _ended(self, now: Outcome, obstacle: str) -> Outcome:
        if all(map(self.met, now.accounts)):
            return now
        remark = self.wall[1] if self.wall and self.wall[0] == obstacle else ""
        return replace(now, obstacle=obstacle, remark=remark)

    def _decide(self, now: Outcome) -> tuple[Plan | None, tuple[str, str] | None, str]:
        """Return all that the other ranks must learn of rank 0's choice."""
        return self._next(now), self.wall, self.obstacle

    def _next(self, now: Outcome) -> Plan | None:
        """Return the next plan. If there is none, `obstacle` says why."""
        plan = now.plan
        if len(plan.rungs) == 1:
            plan = replace(plan, terms=self._terms(now))
        if len(plan.rungs) < 3:
            finer = plan.refined()
            needed = len(plan.rungs) == 1 or sum(self.telescope.cost(finer, now.plan)) <= CHEAP
            if needed and self._possible(finer, now.plan):
                return finer
        obstacles = []
        unmet = [account for account in now.accounts if not self.met(account)]
        for account in sorted(unmet, key=lambda account: self._aim(account) / account.total):
            hopeless = self._hopeless(account, now.plan)
            self.obstacle = "points"
            for step in self._steps(account, now):
                patient = sum(self.telescope.cost(step, now.plan)) <= PATIENCE
                if hopeless and not patient and self.deadline is None:
                    self.obstacle = hopeless
                elif self._possible(step, now.plan):
                    return step
            obstacles.append(hopeless if hopeless in ("solver", "zero") else self.obstacle)
        self.obstacle = obstacles[0] if obstacles else self.obstacle
        return None

    def _aim(self, account: Account) -> float:
        """Return the tolerance, or the least that is worth trying for beside the solver's error."""
        allowed, solver = self.goal.allowed(account.statistics.mean), account.parts["solver"]
        return allowed if solver < _SOLVER * allowed else 2 * solver

    def _steps(self, account: Account, now: Outcome) -> Iterator[Plan]:
        """Yield the steps that would help a quantity, the best first."""
        plan, parts, aim = now.plan, account.parts, self._aim(account)
        if account.total <= aim:
            return
        if parts["truncation"] > 2.5 * _TRUNCATION * aim and self._terms(now) > plan.terms:
            yield replace(plan, terms=self._terms(now))
        finer, denser = plan.refined(), self._denser(account, plan, aim)
        mesh, cubature = parts["mesh"], parts["cubature"]
        room = aim - parts["truncation"] - parts["solver"]
        # The changes must stand well above their noise, or their order cannot be measured.
        noisy = cubature > max(_CUBATURE * room, 0.03 * max(mesh, parts["truncation"]))
        steps = [finer] if mesh > 0.1 * room else []
        if denser and (noisy or (mesh < 0.9 * room and cubature > 0.1 * room)):
            steps.insert(0, denser)
        if cubature < 0.8 * room:  # either may be enough
            steps.sort(key=lambda step: sum(self.telescope.cost(step, plan)))
        yield from steps

    def _terms(self, now: Outcome) -> int:
        reach = self.telescope.reach(now.plan)
        allowed = [self._aim(a) / size for a, size in zip(now.accounts, reach, strict=True) if size]
        return terms_for(self.telescope.ranked, _TRUNCATION * min(allowed, default=math.inf) / 2)

    def _denser(self, account: Account, plan: Plan, aim: float) -> Plan | None:
        """Return the plan with more points where they take most variance off for their cost."""
        gains = {}
        for summand, noise in enumerate(account.noise):
            if plan.rungs[summand] < self.last_rung and noise > 0.2 * account.noise.max():
                cost = sum(self.telescope.cost(plan.raised(summand, 1), plan))
                gains[summand] = noise / math.sqrt(cost + 1e-9)
        if not gains:
            return None
        best = max(gains, key=gains.__getitem__)
        far = account.noise[best] > aim and plan.rungs[best] + 2 <= self.last_rung
        return plan.raised(best, 2 if far else 1)

    def _hopeless(self, account: Account, plan: Plan) -> str | None:
        """Return why a quantity is not going to meet the tolerance, if that is clear by now."""
        mean, parts, meshes = abs(account.statistics.mean), account.parts, len(plan.rungs)
        reach = self.telescope.reach(plan)[account.quantity]
        mesh = account.limit.error + account.unresolved  # a guess, if the order is absurd
        total = mesh + math.fsum(size for part, size in parts.items() if part != "mesh")
        cells, dimension = self.telescope.facts(plan)[-1].cells, self.telescope.dimension
        left = math.floor(math.log2(MAX_CELLS / cells) / dimension)
        if meshes > 2 and self._stays_hidden(account, plan, left):
            return "feature"
        if self.goal.atol is None and mean <= total <= 1e-3 * reach and account.unresolved <= mean:
            return "zero"
        allowed = self.goal.allowed(mean + total)
        if parts["solver"] >= _SOLVER * allowed:
            return "solver"
        fastest = 2.0 * self.telescope.case.domain.degree + 2  # the order after extrapolation
        if meshes > 4 and not account.limit.boost:
            fastest = max(account.limit.order or 0, 0) + 1
        return "size" if meshes > 3 and mesh > allowed * 2 ** (fastest * left) else None

    def _stays_hidden(self, account: Account, plan: Plan, left: int) -> bool:
        """Return whether what the cells omit falls too slowly for `left` more refinements."""
        known = [facts.hidden for facts in self.telescope.facts(plan)[-3:]]
        first, *_, last = (errors[account.quantity] if errors else None for errors in known)
        if last is None or first is None:
            return last is None
        ratio = min(math.sqrt(last / first), 1) if first else 1
        return last * ratio**left > max(self._aim(account), account.parts["solver"])

    def _exempt(self, step: Plan, done: Plan) -> bool:
        """Return whether a step is taken whatever the time: without it there is no mesh error."""
        return len(done.rungs) == 1 and sum(self.telescope.cost(step, done)) <= CHEAP

    def _possible(self, step: Plan, done: Plan) -> bool:
        """Return whether the limits and the time allow a step; if not, note the obstacle."""
        telescope = self.telescope
        if len(step.rungs) == len(done.rungs) and step.terms == done.terms:
            return True
        last = telescope.facts(done)[-1]
        growth = 2 ** (telescope.dimension * (len(step.rungs) - len(done.rungs)))
        if self.wall is None and growth * last.cells > MAX_CELLS:
            self.wall = "size", ""
        known = telescope.level(step, len(step.rungs) - 1).name in telescope.levels.known
        if self.wall is None and self.deadline is not None and not known:
            # Set-up cannot be interrupted, so it does not begin unless it should end in time.
            pace = last.seconds / last.setup_cost(len(last.beta))
            seconds = telescope.cost(step, done)[0] * float(np.clip(pace, 0.2, 5))
            if time.monotonic() + seconds > self.deadline and not self._exempt(step, done):
                self.wall = "time", ""
        if self.wall:
            self.obstacle = self.wall[0]
        return self.wall is None
