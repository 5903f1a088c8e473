"""From the outcomes of a curve's runs to its errors and rates."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from puq_hpc.case.records import Covariance, Shape
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import l2_norm
from puq_hpc.mesh.refine import prolong, refine
from puq_hpc.pipeline.loading import LoadedCase
from puq_hpc.problem import PointValue
from puq_hpc.studies.convergence.curves import Curve, Run
from puq_hpc.studies.convergence.outcomes import RunOutcome
from puq_hpc.studies.convergence.rates import fitted_rate
from puq_hpc.studies.convergence.records import (
    Axis,
    CurveRecord,
    CurveRule,
    Noise,
    Reference,
    Row,
    Series,
    Study,
)
from puq_hpc.support.types import Floats

ROUNDING = 4 * float(np.finfo(float).eps)

_SIZES: dict[str, Callable[[int], float]] = {
    "refinements": lambda k: 2.0**k,
    "terms": lambda s: s + 0.5,  # Σ_{j>s} j^−(r+1) is (s + 1/2)^−r / r, to second order
}


def measure(study: Study, curve: Curve, outcomes: Mapping[Run, RunOutcome]) -> CurveRecord:
    """Return the curve's record: a series for each quantity, and one for the mean of u."""
    loaded, reference = curve.reference.loaded, outcomes[curve.reference]
    names: list[str | None] = list(reference.quantities)
    names += [] if reference.field is None else [None]
    rule, best = outcomes[curve.runs[max(curve.runs)]].rule, reference.rule
    described = CurveRule(rule.kind, rule.alpha, rule.shifts)
    if any(run.rule.kind == "auto" for run in curve.runs.values()):
        chosen = [outcomes[run].rule.chosen for run in curve.runs.values()]
        described = CurveRule("auto", None, rule.shifts, chosen)
    return CurveRecord(
        changes=dict(curve.changes),
        axis=_axis(study, loaded),
        model=loaded.case.field.law.name,
        rule=described,
        reference=Reference(curve.limit, best.kind, best.points, reference.unknowns),
        warnings=list(dict.fromkeys(w for r in curve.every_run() for w in outcomes[r].warnings)),
        series=[_series(study, curve, outcomes, name) for name in names],
    )


def _axis(study: Study, loaded: LoadedCase) -> Axis:
    if study != "mesh":
        return study
    return "cells" if isinstance(loaded.case.domain.source, Shape) else "refinements"


def _series(
    study: Study, curve: Curve, outcomes: Mapping[Run, RunOutcome], name: str | None
) -> Series:
    """Return the errors of one quantity, or with None of the mean field in L²."""
    loaded, reference = curve.reference.loaded, outcomes[curve.reference]
    meshes = [] if name is not None else _meshes(loaded.mesh, reference)

    def value(run: Run) -> Any:
        found = outcomes[run]
        return _prolonged(meshes, found) if name is None else found.quantities[name].mean

    def norm(difference: Any) -> float:
        return l2_norm(meshes[-1], difference) if name is None else abs(difference)

    exact, halves = value(curve.reference), curve.halves
    size = norm(exact)
    floor = ROUNDING * size + (
        (loaded.case.solver.tolerance + ROUNDING) * size
        if name is None
        else reference.quantities[name].solver_error
    )
    drift = exact - value(halves.get(curve.reference, curve.reference))
    noise: Noise = "reference" if study == "points" else "cubature"
    normal = not loaded.case.law.bounded  # its shifts measure the rule's error
    rows = []
    for x, run in curve.runs.items():
        found = None if name is None else outcomes[run].quantities[name]
        difference = value(run) - exact
        error, doubt = norm(difference), 0.0
        if study == "points":  # the error of one copy of n points, in the mean square over shifts
            copies = max(run.rule.shifts, 1)
            error *= math.sqrt(copies)
            if found:
                error = math.hypot(*(mean - exact for mean in found.copies)) / math.sqrt(copies)
            doubt = norm(drift) / 2
            if name is not None and curve.reference.rule.shifts:
                doubt = 2 * (reference.quantities[name].standard_error or 0.0)
        elif name is not None and found and normal and len(found.copies) > 1:
            pairs = np.subtract(found.copies, reference.quantities[name].copies)
            doubt = 2 * float(pairs.std(ddof=1)) / math.sqrt(len(pairs))
        elif run in halves:
            doubt = norm(value(run) - value(halves[run]) - drift) / 2
        rows.append(
            Row(
                value=x,
                mean=found.mean if found else None,
                error=error,
                relative_error=error / size if size > 10 * floor else None,
                standard_error=found.standard_error if found else None,
                cubature_bound=found.cubature_bound if found else None,
                left_out="solver" if error <= floor else noise if error <= doubt else None,
            )
        )
    scale = _SIZES.get(_axis(study, loaded), float)
    kept = [row for row in rows if not row.left_out]
    limit = None if study == "points" else scale(curve.limit)
    return Series(
        quantity="u" if name is None else name,
        norm="L2" if name is None else "absolute",
        reference=size if name is None else exact,
        reference_change=norm(drift) if halves else None,
        solver_error=floor,
        rate=fitted_rate([scale(row.value) for row in kept], [row.error for row in kept], limit),
        theory=_theory(study, loaded, outcomes[curve.runs[max(curve.runs)]], name),
        rows=rows,
    )


def _theory(
    study: Study, loaded: LoadedCase, outcome: RunOutcome, name: str | None
) -> float | None:
    """Return the theory's rate; in h, that for a smooth solution."""
    theory, case, order = outcome.rule.theory, loaded.case, loaded.mesh.order
    if study == "terms":
        return theory.truncation_rate
    if study == "points":  # no α caps the analytic rule's rate 1/p
        uncapped = outcome.rule.kind == "analytic" and theory.p and case.field.law.link.linear
        return theory.decay if uncapped else theory.cubature_rate
    degree = case.domain.degree
    if name is None:  # the field is known at nodes, and interpolated between them
        return min(degree, order) + 1
    rate = degree + 1 if isinstance(case.quantities[name], PointValue) else 2 * degree
    return min(rate, order + 1) if isinstance(case.field.modes, Covariance) else rate


def _meshes(mesh: MeshData, reference: RunOutcome) -> list[MeshData]:
    """Return the refinements of `mesh`, up to that which holds the reference's field."""
    assert reference.field is not None
    meshes = [mesh]
    while len(meshes[-1].nodes) < len(reference.field):
        meshes.append(refine(meshes[-1]))
    return meshes


def _prolonged(meshes: list[MeshData], outcome: RunOutcome) -> Floats:
    assert outcome.field is not None
    values = outcome.field
    for mesh in meshes[:-1]:
        if len(mesh.nodes) == len(values):
            values = prolong(mesh, values, "nodes")
    return values
