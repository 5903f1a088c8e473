"""What is analysed after a run to a tolerance: the quantities on its finest mesh.

That mesh has few samples, and the coarsest, which has many, a large error. So each of the many is
corrected as the mean is, G_0(y) + Σ_l (G_l − G_{l−1})(y). A difference that was not solved at these
points is taken from a surrogate of its own samples: it is small, so few digits of it are needed.
The check solves are on the finest mesh, and so measure the error of all this together.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from puq_hpc.analysis.records import Parameters
from puq_hpc.fields.inputs import Inputs
from puq_hpc.pipeline.analysis import Subject, with_analysis
from puq_hpc.pipeline.checks import Checker
from puq_hpc.pipeline.model import Model
from puq_hpc.pipeline.record import LevelDetails, RunRecord, case_parameters
from puq_hpc.rules.points.listed import blocks
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.searches import by_size
from puq_hpc.rules.spec import ParameterSizes, RuleSpec
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.sampling.storage.store import finished_values
from puq_hpc.studies.multilevel.antithetic import antithetic_rule, pairs_name
from puq_hpc.studies.multilevel.levels import Level, Levels
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints, silent

type Solved = Callable[[Level, int, int], tuple[Rule, Floats]]
"""Gives on rank 0 the rule and the values behind `Levels.moments` of these arguments."""

type Opened = Callable[[Level], AbstractContextManager[Model]]

_HELD_OUT = 256  # at most, of the last shift of a difference: they measure its surrogate's error


@dataclass(frozen=True, eq=False)
class _Solves(Rule):
    """Where a rule's solves were made. They claim no structure that a fit could rely on."""

    source: Rule = field(kw_only=True)
    coordinates: Ints = field(kw_only=True)  # those of the source that are kept
    each: int = field(kw_only=True)  # 2 if every y is followed by −y

    def points(self, copy: int, indices: range, *, centred: bool = True) -> Floats:
        """Return consecutive points of one copy, one a row."""
        first, skipped = divmod(indices.start, self.each)
        y = self.source.points(copy, range(first, -(-indices.stop // self.each)))
        y = np.stack([y, -y][: self.each], axis=1)[..., self.coordinates].reshape(-1, self.dims)
        return y[skipped:][: len(indices)] + 0.5 * (not centred)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The summands of a finished run to a tolerance."""

    names: tuple[str, ...]
    summands: Sequence[LevelDetails]
    inputs: Inputs
    sizes: ParameterSizes  # of all of them

    @property
    def dims(self) -> int:
        """Return how many of the field's modes any summand varies."""
        return max(summand.terms for summand in self.summands)

    def subject(self, solved: Solved, opened: Opened) -> Subject:
        """Return the quantities on the finest mesh, given the ways to samples and to models."""
        corrected = cache(partial(self._corrected, solved))
        return Subject(
            self._parameters(self.dims),
            lambda: (corrected()[0], dict(zip(self.names, corrected()[1], strict=True))),
            partial(self._check, opened),
            lambda: dict(zip(self.names, corrected()[2].tolist(), strict=True)),
        )

    def largest(self, terms: int) -> Ints:
        """Return the places of that many of the largest modes, in the case's order."""
        return np.sort(by_size(self.sizes.beta[: self.inputs.terms])[:terms])

    def _places(self, terms: int) -> Ints:
        return self.inputs.with_others(self.largest(terms))

    def stored(
        self, folder: Path, seed: int, level: Level, terms: int, log2_points: int
    ) -> tuple[Rule, Floats]:
        """Return what `Solved` does, from a run's folder."""
        law, b, beta = self.sizes
        places = self._places(terms if law.link.linear else self.inputs.terms)
        spec = RuleSpec("auto", None, shifts=self.summands[0].shifts, seed=seed)
        sizes = ParameterSizes(law, b[places], beta[places])
        rule = antithetic_rule(spec, sizes, log2_points, silent)
        path = checkpoint_folder(folder, level.name, pairs_name(rule, terms))
        if (values := finished_values(rule, path)) is None:
            raise InputError(
                "is missing, and a run to a tolerance has its samples nowhere else. Restore it, "
                "or repeat the run.",
                key=path,
            )
        return rule, values

    def _level(self, number: int) -> Level:
        summand = self.summands[number]
        terms = summand.terms if number else self.inputs.terms
        return Level(summand.refinements, terms, tolerance=summand.solver_tolerance)

    def _parameters(self, terms: int) -> Parameters:
        return case_parameters(self.inputs, self.sizes.beta, self._places(terms).tolist())

    def _columns(self, terms: int, among: int) -> Ints:
        return np.searchsorted(self._places(among), self._places(terms))

    def _summand(self, solved: Solved, number: int, dims: int) -> tuple[_Solves, Floats]:
        """Return a summand's points in the `dims` largest modes, and its values there."""
        summand = self.summands[number]
        log2_points = (summand.points - 1).bit_length()
        rule, values = solved(self._level(number), summand.terms, log2_points)
        if number:
            terms = min(summand.terms, self.summands[number - 1].terms)
            values = values - solved(self._level(number - 1), terms, log2_points)[1]
        each = values.shape[-1] // len(self.names)
        kept = self._columns(dims, rule.dims - self.inputs.others)
        size = MonteCarlo(each * rule.n, len(kept))
        points = _Solves(size, rule.shifts, rule.seed, source=rule, coordinates=kept, each=each)
        return points, values.reshape(rule.copies, points.n, len(self.names))

    def _corrected(self, solved: Solved) -> tuple[Rule, Floats, Floats]:
        """Return the coarsest points, each quantity's values there, and the corrections' errors."""
        from puq_hpc.analysis.surrogate import fit  # much of SciPy

        rule, values = self._summand(solved, 0, self.dims)
        values, errors = values.copy(), np.zeros(len(self.names))
        for number, summand in enumerate(self.summands[1:], start=1):
            own, change = self._summand(solved, number, summand.terms)
            if own.source.digest == rule.source.digest:
                values += change
                continue
            parameters = self._parameters(summand.terms)
            rest, rows = replace(own, shifts=own.shifts - 1), change[:-1].reshape(-1, len(errors))
            held = own.points(rest.shifts, range(own.n)[:_HELD_OUT]), change[-1, :_HELD_OUT]
            fits = fit(rest, rows, parameters.laws, parameters.sizes, held)
            errors += np.array([found.error for found in fits], float)
            columns = self._columns(summand.terms, self.dims)
            for copy, span in blocks(rule):
                y = rule.points(copy, span)[:, columns]
                values[copy, span.start : span.stop] += np.transpose([found(y) for found in fits])
        return rule, np.moveaxis(values, -1, 0), errors

    def _check(self, opened: Opened, checker: Checker) -> Floats:
        """Return G_L, with the effect on G_0 of any modes that only the coarsest mesh varies."""
        dims, few = self.dims, self.summands[-1].terms
        width = dims + self.inputs.others

        def values(level: Level, terms: int) -> Floats:
            taken, columns = self._columns(terms, dims), self._columns(terms, level.terms)

            def placed(y: Floats) -> Floats:
                point = np.zeros((len(y), columns[-1] + 1))
                point[:, columns] = y[:, taken]
                return point

            names = level.name, f"checks-terms{terms}-of{dims}"
            return checker.values(partial(opened, level), width, *names, placed=placed)

        finest = values(self._level(len(self.summands) - 1), few)
        if few == dims:
            return finest
        return finest + (values(self._level(0), dims) - values(self._level(0), few))


def with_level_analysis(record: RunRecord, levels: Levels, deadline: float | None) -> RunRecord:
    """Return the record of a run to a tolerance with what its case asks for. Collective."""
    case = levels.case
    if not case.analysis.wanted:
        return record
    hierarchy = Hierarchy(tuple(record.quantities), record.levels, levels.inputs, levels.sizes)
    subject = hierarchy.subject(
        lambda *sampling: levels.kept[sampling],
        lambda level: nullcontext(levels.model(level)),
    )
    place = levels.loaded.comms, levels.folder, case.output.checkpoint
    checker = Checker(case.analysis.checks, case.rule.seed, *place, levels.progress, deadline)
    return with_analysis(record, case.analysis, subject, checker)
