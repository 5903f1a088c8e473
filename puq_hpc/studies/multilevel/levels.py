"""The case on a hierarchy of meshes. A mesh is set up only when something new is asked of it."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from puq_hpc.case.records import Shape
from puq_hpc.expressions.operations import JUMPING
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.pde.memory_budget import TooLarge
from puq_hpc.pde.model import PdeModel, open_problem
from puq_hpc.pipeline.importance import Sizer
from puq_hpc.pipeline.loading import LoadedCase, problem_of
from puq_hpc.pipeline.model import values_at
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.searches import by_size
from puq_hpc.rules.spec import ParameterSizes
from puq_hpc.sampling.loop import OutOfTime, Samples, sample
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.sampling.stored import store_values, stored_samples, stored_values
from puq_hpc.sampling.worker import Evaluate
from puq_hpc.studies.multilevel.antithetic import (
    PAIRS,
    Moments,
    antithetic,
    antithetic_rule,
    holds_pairs,
    moments_of,
    pairs_name,
)
from puq_hpc.studies.multilevel.goal import LEVELS_FILE
from puq_hpc.studies.multilevel.level_info import (
    LevelInfo,
    level_info_of,
    read_level_info,
    write_level_info,
)
from puq_hpc.support import memory
from puq_hpc.support.types import Floats, Ints, Progress

_GRACE = 0.5  # seconds of set-up by which a deadline may be passed
_SPARE = 0.05  # of the memory, for meshes that are kept in case they are needed again


class Level(NamedTuple):
    """The case's mesh, refined that often (or coarsened), with that many of the largest modes.

    Those are the field's. Every level has all the other inputs.
    """

    refinements: int
    terms: int
    further: int = 0  # modes of the domain, beyond the case's
    tolerance: float | None = None  # of its solver, if that is looser than the case's

    @property
    def name(self) -> str:
        """Return its name in files."""
        more = f"-further{self.further}" if self.further else ""
        loose = f"-solver{self.tolerance:.0e}" if self.tolerance else ""
        return f"mesh{self.refinements}-terms{self.terms}{more}{loose}"


class Levels:
    """Every method is collective, and returns the same on every rank."""

    def __init__(self, loaded: LoadedCase, progress: Progress) -> None:
        self.loaded, self.progress = loaded, progress
        self.world, self.case = loaded.comms.world, loaded.case
        self.own, self.inputs = Level(0, loaded.terms), loaded.inputs
        self.jumps = any(s.name in JUMPING and not s.spatial for s in self.case.random_steps)
        self.folder: Path | None = None
        self.known: dict[str, LevelInfo] = {}
        self.solves = 0  # made by this call
        self.sizing_solves: int | None = None  # among them
        self.work = 0.0  # modelled seconds of this call
        self.timings = {"setup": 0.0, "rule": 0.0, "sampling": 0.0}
        # For an analysis, on rank 0: the rule and the values behind each of `_moments`.
        self.kept: dict[tuple[Level, int, int], tuple[Rule, Floats]] = {}
        self._open: dict[Level, tuple[PdeModel, ExitStack]] = {}
        self._rules: dict[tuple[int, int, int], Rule] = {}
        self._moments: dict[tuple[Level, int, int], Moments] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        while self._open:
            self._open.popitem()[1][1].__exit__(*failure)

    def attach(self, folder: Path) -> None:
        """Store what is found in a folder that has been claimed, and use what it holds."""
        self.folder = folder
        self.known = on_root(self.world, lambda: read_level_info(folder / LEVELS_FILE)) | self.known
        self._store()

    def info(self, level: Level) -> LevelInfo:
        """Return what is known of a level. `TooLarge` is raised if it does not fit."""
        if level.name not in self.known:
            self.model(level)
        return self.known[level.name]

    def hidden(self, level: Level) -> Floats:
        """Return each mean's error from what a level's cells omit; infinite where it is unknown."""
        if self.info(level).hidden is None:
            self.model(level)
        hidden = self.info(level).hidden
        assert hidden is not None
        return hidden

    @cached_property
    def ranking(self) -> Ints:
        """Return the places of all modes, from the largest down."""
        return by_size(self.info(self.own).beta)

    @cached_property
    def sizes(self) -> ParameterSizes:
        """Return the sizes of all inputs, which a plain run in the same folder shares."""
        info, law = self.info(self.own), self.inputs.law
        if not self.inputs.others:
            return ParameterSizes(law, info.b, info.beta)
        sizer = Sizer(self.loaded.comms, self.folder, self.case.output.checkpoint, self.progress)
        found = sizer.sizes(partial(self.model, self.own))
        self._count(sizer.solves, info.cost(self.inputs.count))
        self.sizing_solves = sizer.solves
        return ParameterSizes(law, found, found)

    def columns(self, terms: int) -> Ints:
        """Return the places in y of that many of the largest modes, and of the other inputs."""
        return self.inputs.with_others(self.largest(terms))

    def largest(self, terms: int) -> Ints:
        """Return the places of that many of the largest modes, in the case's order."""
        return np.arange(terms) if terms == self.own.terms else np.sort(self.ranking[:terms])

    def model(self, level: Level) -> PdeModel:
        """Return a level's model, which stays open at least until another is asked for."""
        if level not in self._open:
            self._make_room()
            try:
                self._set_up(level)
            except TooLarge:
                if not self._open:
                    raise
                self.__exit__(None, None, None)
                self._set_up(level)
        return self._open[level][0]

    def moments(
        self, level: Level, terms: int, log2_points: int, deadline: float | None
    ) -> Moments:
        """Return the moments on a level from its `terms` largest modes, by one rule.

        In a logarithmic model that rule has every mode, so that it couples any two counts of terms.
        """
        if (level, terms, log2_points) not in self._moments:
            law = self.inputs.law
            ruled = terms if law.link.linear else self.own.terms
            rule = self.rule(ruled, log2_points)
            coordinates = np.searchsorted(self.columns(ruled), self.columns(terms))
            columns = np.searchsorted(self.columns(level.terms), self.columns(terms))
            name = pairs_name(rule, terms)
            each = 1 if holds_pairs(law) else 2
            pairs = partial(antithetic, columns=columns, coordinates=coordinates, each=each)
            batch = 2 * PAIRS // each
            found = self.sample(level, name, rule, pairs, batch=batch, each=each, deadline=deadline)
            if found and self.case.analysis.wanted:
                self.kept[level, terms, log2_points] = rule, found.values
            moments = on_root(
                self.world, partial(moments_of, found, len(self.case.quantities), law, self.jumps)
            )
            self._moments[level, terms, log2_points] = moments
        return self._moments[level, terms, log2_points]

    def has_moments(self, level: Level, terms: int, log2_points: int) -> bool:
        """Return whether this call has asked for those moments before."""
        return (level, terms, log2_points) in self._moments

    def sample(
        self,
        level: Level,
        name: str,
        rule: Rule,
        evaluator: Callable[[PdeModel], Evaluate],
        *,
        batch: int,
        each: int = 1,
        deadline: float | None = None,
    ) -> Samples | None:
        """Return the samples on rank 0, from the checkpoint of that `name` as far as it goes.

        A point of the rule takes `each` solves.
        """
        comms, info = self.loaded.comms, self.info(level)
        stored = checkpoint_folder(self.folder, level.name, name) if self.folder else None
        found = None
        with collective_errors(self.world):
            if stored and comms.is_root:
                found = stored_samples(rule, batch, stored)
        if self.world.bcast(found is not None):  # a finished checkpoint needs no time, and no model
            return found
        if deadline is not None and level not in self._open:  # set-up cannot be interrupted
            late = on_root(self.world, lambda: time.monotonic() + info.seconds > deadline)
            if late and info.seconds > _GRACE:
                raise OutOfTime("The time ran out.")
        evaluate = evaluator(self.model(level))

        def progress(task: str, done: int, total: int) -> None:
            counts.append(done)
            self.progress(task, each * done, each * total)

        counts: list[int] = []
        try:
            with self._timed("sampling"):
                found = sample(
                    rule,
                    evaluate,
                    comms,
                    batch=batch,
                    checkpoint=stored,
                    interval=self.case.output.checkpoint,
                    deadline=deadline,
                    task=f"solves on {info.cells:,} cells",
                    progress=progress,
                )
        except OutOfTime:
            self._count(each * (counts[-1] - counts[0]) if counts else 0, info.cost(rule.dims))
            raise
        self._count(each * found.solves if found else 0, info.cost(rule.dims))
        return found

    def probe(self, y: Floats) -> Floats:
        """Return the quantities on the case's own mesh, at points that vary at most one mode each.

        They are stored, so a case has only one such set of points.
        """
        folder = checkpoint_folder(self.folder, self.own.name, "probes") if self.folder else None
        values = on_root(self.world, partial(stored_values, folder, len(y))) if folder else None
        if values is None:
            model = self.model(self.own)
            with self._timed("sampling"):
                values = values_at(model, y, self.world)
            self._count(len(y), self.info(self.own).cost(1))
            if folder:
                on_root(self.world, partial(store_values, folder, values))
        return values

    def _count(self, solves: int, cost: float) -> None:
        solves = self.world.bcast(solves)
        self.solves += solves
        self.work += solves * cost

    def rule(self, terms: int, log2_points: int, further: int = 0) -> Rule:
        """Return the rule of that size for that many of the largest modes, and the other inputs.

        The domain's `further` modes count as large as its last.
        """
        if (terms, log2_points, further) not in self._rules:
            (law, b, beta), places = self.sizes, self.columns(terms)
            last = terms + self.inputs.shapes - 1
            places = np.insert(places, last, np.repeat(places[last], further))
            sizes = ParameterSizes(law, b[places], beta[places])
            build = partial(antithetic_rule, self.case.rule, sizes, log2_points, self.progress)
            with self._timed("rule"):
                self._rules[terms, log2_points, further] = on_root(self.world, build)
        return self._rules[terms, log2_points, further]

    def _set_up(self, level: Level) -> None:
        loaded, refinements, domain = self.loaded, level.refinements, self.case.domain
        if (below := -refinements - domain.refine) > 0:
            shape = domain.source
            assert isinstance(shape, Shape)
            mesh = unit_mesh(shape.dimension, shape.cells >> below, shape.tensor)
            loaded, refinements = replace(loaded, mesh=mesh), -domain.refine
        places = self.largest(level.terms)
        fields = self.case.output.fields and level == self.own
        old = self.known.get(level.name)
        new = old is None or old.hidden is None
        began, held = time.perf_counter(), ExitStack()
        with self._timed("setup"):
            problem = problem_of(loaded, refinements, fields=fields, modes=places)
            problem = replace(problem, measured=new)
            if level.further and problem.mapping:
                problem = replace(problem, mapping=problem.mapping.extended(level.further))
            options = self.case.solver
            options = replace(options, tolerance=level.tolerance or options.tolerance)
            model = held.enter_context(open_problem(problem, options, loaded.comms))
        self._open[level] = model, held
        if new:
            seconds = time.perf_counter() - began
            info = on_root(
                self.world, lambda: level_info_of(model, self.case, problem.modes, places, seconds)
            )
            # Stored solves belong to the rules that the stored sizes gave.
            self.known[level.name] = replace(info, b=old.b, beta=old.beta) if old else info
            self._store()
        self.work += self.known[level.name].setup_cost(level.terms)

    def _make_room(self) -> None:
        """Close the largest meshes, until the rest take little of the memory."""
        node = self.loaded.comms.node
        limit = on_root(self.world, lambda: self.case.solver.memory or memory.total() / node.size)

        def size(level: Level) -> float:
            return self.known[level.name].memory_bytes * (
                3 + (level.terms + self.inputs.others + level.further) / 30
            )

        while sum(map(size, self._open)) > _SPARE * limit:
            self._open.pop(max(self._open, key=size))[1].close()

    def _store(self) -> None:
        if (folder := self.folder) and self.known:
            on_root(self.world, lambda: write_level_info(folder / LEVELS_FILE, self.known))

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[step] += time.perf_counter() - began
