"""All that is known of a run, typed, and its one way to JSON. Importing this loads no MPI."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from puq_hpc.analysis.moments import Statistics
from puq_hpc.analysis.records import Parameters, QuantityAnalysis
from puq_hpc.fields.inputs import Inputs
from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.pde.solvers.interface import SolverDetails
from puq_hpc.pipeline.result import Result
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.construction import Design
from puq_hpc.support.types import Floats

PARTS = ("truncation", "mesh", "cubature", "solver")  # of a mean's error


@dataclass(frozen=True)
class ProblemDetails:
    """The mesh and the field of a case. After a run on several meshes, the mesh is the finest."""

    cell: str
    degree: int
    cells: int
    unknowns: int
    law: str
    terms: int
    share: float | None  # of a covariance's variance, that the terms hold
    a_min: float
    a_max: float  # infinite if a is unbounded
    modes: Mapping[str, Any]  # where they come from; it is only written out


@dataclass(frozen=True)
class MeanErrors:
    """The absolute errors of one quantity's mean. One that is not finite is unknown."""

    parts: Mapping[str, float]  # for each of `PARTS`
    guaranteed: Sequence[str]  # the parts that are no estimates
    mesh_order: float | None
    shape: float | None  # how far a smooth boundary would move the mean
    # Only a run to a tolerance has these.
    allowed: float | None = None
    extrapolated: bool = False
    beyond_terms: float | None = None  # how far the rest of the modes' series would move it

    @property
    def known(self) -> dict[str, float]:
        """Return the parts that are known."""
        return {part: error for part, error in self.parts.items() if math.isfinite(error)}

    @property
    def total(self) -> float:
        """Return the sum of the parts."""
        return math.fsum(self.parts.values())

    @property
    def dominant(self) -> str:
        """Return the largest part."""
        return max(PARTS, key=self.parts.__getitem__)

    def to_json(self) -> dict[str, Any]:
        """Return the entry of result.json."""
        entry: dict[str, Any] = dict.fromkeys(PARTS)
        for part, error in self.known.items():
            kind = "guaranteed" if part in self.guaranteed else "estimated"
            entry[part] = {"value": error, "kind": kind}
        entry |= {"dominant": self.dominant, "mesh_order": self.mesh_order}
        if self.allowed is not None:
            entry |= {"allowed": self.allowed, "extrapolated": self.extrapolated}
            entry["beyond_terms"] = _or_unknown(self.beyond_terms)
        return {**entry, "shape": _or_unknown(self.shape)}


@dataclass(frozen=True)
class LevelDetails:
    """One summand of the multilevel estimator."""

    refinements: int
    cells: int
    unknowns: int
    terms: int
    points: int  # antithetic pairs in one shift
    shifts: int
    summand: Mapping[str, float]
    solver_tolerance: float | None = None  # if it is looser than the case's


@dataclass(frozen=True)
class Verdict:
    """Whether a tolerance is met, and if not, the quantity and the part that are furthest off."""

    tol: float | None
    atol: float | None
    max_time: float | None
    met: bool
    limiting_quantity: str | None
    limiting_term: str | None
    obstacle: str | None
    work: float  # modelled seconds


@dataclass(frozen=True, eq=False)
class AnalysisRecord:
    """What `[analysis]` found. It holds for the mesh of the run's `problem`."""

    quantities: Mapping[str, QuantityAnalysis]
    parameters: Sequence[str]  # the coordinates of a surrogate's y
    samples: int
    checks: int  # random points at which the surrogates were tested
    solves: int  # made for those by this call
    warnings: Sequence[str]  # those of the run's that are about the analysis


@dataclass(frozen=True, eq=False)
class RunRecord:
    """What the package computes and prints from. A part is None if the run has none."""

    quantities: Mapping[str, Statistics]
    solves: int  # made by this call
    timings: Mapping[str, float]
    # Of a run by one rule; `no_bound` and `solver_error` need an error model.
    design: Design | None = None
    no_bound: Mapping[str, str] | None = None  # why a quantity has no cubature bound
    solver_error: Mapping[str, float] | None = None
    parameters: Parameters | None = None
    # Of a case.
    problem: ProblemDetails | None = None
    solver: SolverDetails | None = None
    sizing_solves: int | None = None  # those of `solves` that found the inputs' sizes
    # Of a run on several meshes.
    errors: Mapping[str, MeanErrors] | None = None
    levels: Sequence[LevelDetails] = ()
    notes: Sequence[str] = ()
    error_solves: int | None = None  # those of `solves` that only measured the errors
    tolerance: Verdict | None = None
    failure: str | None = None  # why the tolerance is not met, in words
    analysis: AnalysisRecord | None = None
    # On rank 0 only.
    samples: Mapping[str, Floats] | None = None
    fields: SolutionFields | None = None
    # Of a finished run: see `run.stamped`.
    ranks: int = 1
    warnings: Sequence[str] = ()
    case: Mapping[str, Any] = field(default_factory=dict)
    begun_by: str = ""
    versions: Mapping[str, Any] = field(default_factory=dict)

    @property
    def not_measured(self) -> list[str]:
        """Return the parts of the error that are unknown for some quantity."""
        if self.errors is not None:
            return [p for p in PARTS if any(p not in e.known for e in self.errors.values())]
        blind = any(q.standard_error is q.cubature_bound is None for q in self.quantities.values())
        return ["mesh", "truncation", *["cubature"] * blind]

    @property
    def discretisation_errors(self) -> dict[str, float]:
        """Return how far the mesh of `problem` and the terms move each mean, if that was measured.

        A run to a tolerance has extrapolated some of it away, but only from its means.
        """
        moves = {}
        for name, found in (self.errors or {}).items():
            moves[name] = found.parts["mesh"] + found.parts["truncation"]
            if self.tolerance:
                finest = math.fsum(level.summand[name] for level in self.levels)
                moves[name] += abs(self.quantities[name].mean - finest)
        return moves

    def result(self) -> Result:
        """Return what the user is given."""
        rule = self.design.rule if self.design else None
        known = self.quantities, self.solves, self.to_json(), self.samples, self.fields
        return Result(*known, rule, self.analysis.quantities if self.analysis else {})

    def to_json(self) -> dict[str, Any]:
        """Return `Result.details`: result.json without its format, solves, quantities and files."""
        details: dict[str, Any] = {
            "ranks": self.ranks,
            "tolerance": self.tolerance and asdict(self.tolerance),
            "rule": self.design and self.design.details.to_json(),
            "parameters": self.parameters and _sizes(self.parameters),
            "sizing_solves": self.sizing_solves,
            "analysis": self.analysis and self._analysis(self.analysis),
            "timings": self.timings,
            "warnings": list(self.warnings),
            "no_bound": self.no_bound,
            "solver_error": self.solver_error,
        }
        if (p := self.problem) and self.solver:
            details["not_measured"] = self.not_measured
            details["mesh"] = {"cell": p.cell, "cells": p.cells, "unknowns": p.unknowns}
            a_max = p.a_max if p.a_max < math.inf else None
            details["field"] = {**p.modes, "a_min": p.a_min, "a_max": a_max}
            details["solver"] = self.solver.to_json()
        details |= {"case": self.case, "begun_by": self.begun_by, "versions": self.versions}
        if self.errors is not None:
            details["errors"] = {name: found.to_json() for name, found in self.errors.items()}
            details["levels"] = [asdict(level) for level in self.levels]
            details |= {"error_solves": self.error_solves, "notes": list(self.notes)}
        return {key: value for key, value in details.items() if value is not None}

    def _analysis(self, found: AnalysisRecord) -> dict[str, Any]:
        moves = {name: _or_unknown(move) for name, move in self.discretisation_errors.items()}
        return {
            "samples": found.samples,
            "checks": found.checks,
            "solves": found.solves,
            "cells": self.problem and self.problem.cells,
            "terms": len(found.parameters),
            "parameters": list(found.parameters),
            "discretisation_error": moves or None,
            "warnings": list(found.warnings),
        }


def case_parameters(
    inputs: Inputs, sizes: Floats, places: Iterable[int] | None = None
) -> Parameters:
    """Return a case's inputs, or those at some places. `sizes` are of all."""
    columns, names = list(range(inputs.count) if places is None else places), inputs.names
    laws = tuple(inputs.laws[i] for i in columns)
    return Parameters(tuple(names[i] for i in columns), laws, sizes[columns])


def function_parameters(law: ParameterLaw, sizes: Floats) -> Parameters:
    """Return the coordinates of a function's y."""
    names = tuple(f"y.{j + 1}" for j in range(len(sizes)))
    return Parameters(names, (law,) * len(names), sizes, through_theta=not law.link.linear)


def _sizes(parameters: Parameters) -> dict[str, Any]:
    laws = {law.name for law in parameters.laws}
    law = laws.pop() if len(laws) == 1 else "mixed"
    return {"law": law, "names": list(parameters.names), "sizes": parameters.sizes.tolist()}


def _or_unknown(value: float | None) -> float | str | None:
    return value if value is None or math.isfinite(value) else "unknown"
