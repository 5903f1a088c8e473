"""Which runs a convergence study needs. Planning reads the case's files, and solves nothing."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from puq_hpc.case.load import as_legacy, vary
from puq_hpc.case.records import Case, ModesFile, Shape
from puq_hpc.mesh.limits import require_cells
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pipeline.destination import Destination, release_of
from puq_hpc.pipeline.loading import LoadedCase, load_inputs
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.io.reading import read_source
from puq_hpc.rules.spec import Kind, RuleSpec, high_order_kind
from puq_hpc.studies.convergence.records import Study
from puq_hpc.studies.convergence.variants import (
    Variant,
    halved,
    ladder_points,
    plain_key,
    variants,
    with_points,
)
from puq_hpc.support.errors import InputError
from puq_hpc.version import FIRST_RELEASE

_REFERENCE_SHIFTS = 8
_STUDIED = {
    "points": ("rule.points",),
    "terms": ("field.terms", "field.share"),
    "mesh": ("domain.cells", "domain.refine"),
}


@dataclass(frozen=True)
class Request:
    """A study, as it is asked for. What is left out follows from the case."""

    study: Study
    values: Sequence[int] = ()  # points; terms; cells a side, or refinements of a mesh file
    reference: int | None = None
    reference_kind: Kind | None = None  # of the reference's rule, in a study of the points
    vary: Sequence[str] = ()  # each "KEY=a,b"


@dataclass(frozen=True)
class Run:
    """One estimate. Equal runs are made once."""

    loaded: LoadedCase
    rule: RuleSpec
    refinements: int = 0
    terms: int | None = None  # the later modes are zero, and the rule is still that of all


@dataclass(frozen=True, eq=False)
class Curve:
    """The runs of one variant, by their value, and the run that they are measured against."""

    changes: Mapping[str, str]
    runs: Mapping[int, Run]
    limit: int  # the reference's value
    reference: Run
    halves: Mapping[Run, Run] = field(default_factory=dict)  # the same with half the points

    def every_run(self) -> list[Run]:
        """Return all that must be run."""
        return [*self.runs.values(), *self.halves.values(), self.reference]


type _Load = Callable[[Case], LoadedCase]


def plan(
    case: Case, request: Request, comms: Communicators, destination: Destination
) -> tuple[LoadedCase, list[Curve]]:
    """Return the loaded case and the study's curves, or refuse the request. Collective."""
    loads: dict[str, LoadedCase] = {}

    def load(case: Case) -> LoadedCase:
        key = json.dumps({**case.resolved, "rule": None})
        if key not in loads:
            loads[key] = load_inputs(case, comms, destination)
        return loads[key]

    if release_of(destination, comms.world) == FIRST_RELEASE:
        case = as_legacy(case)
    with collective_errors(comms.world):
        found = variants(case, request.vary, _STUDIED[request.study])
    if request.study == "points":
        curves = _points(case, found, request, load)
    else:
        make = _terms if request.study == "terms" else _mesh
        curves = [make(variant, request, load) for variant in found]
    return load(case), curves


def _points(case: Case, found: Sequence[Variant], request: Request, load: _Load) -> list[Curve]:
    """Variants that differ only in their rule share a reference."""
    ladders = [
        [with_points(v.case, v.case.rule, n) for n in request.values or _ladder(v.case)]
        for v in found
    ]
    most = max(rule.points or 0 for ladder in ladders for rule in ladder)
    chosen = any(v.case.rule.kind == "auto" for v in found)
    curves = []
    for variant, ladder in zip(found, ladders, strict=True):
        loaded, law = load(variant.case), variant.case.law
        kind = request.reference_kind or _reference_kind(law, chosen)
        best = RuleSpec(kind, None)
        if not law.bounded:  # it needs shifts, and others than those that it measures
            best = replace(best, shifts=_REFERENCE_SHIFTS, seed=case.rule.seed ^ 1)
        if kind == case.rule.kind:
            best = replace(best, alpha=case.rule.alpha, scale=case.rule.scale)
        points = request.reference or ladder_points(kind, 4 * most, law)
        best = with_points(variant.case, best, points)
        n = best.points or 0
        runs = {rule.points or 0: Run(loaded, rule) for rule in ladder}
        if n < 8 or (replace(ladder[0], seed=best.seed, points=n) == best and n <= max(runs)):
            raise InputError(
                f"--reference: {kind} with {n} points is no better than the rules that it is to "
                f"measure. Give it more than {max(*runs, 8)} points."
            )
        reference, half = Run(loaded, best), halved(variant.case, best)
        runs = dict(sorted(runs.items()))
        curves.append(Curve(variant.changes, runs, n, reference, {reference: Run(loaded, half)}))
    return curves


def _reference_kind(law: ParameterLaw, chosen: bool) -> Kind:
    """An interlaced rule may be no better than a chosen one, and so may any for large modes."""
    if law.link.linear and (law.periodic or not chosen):
        return high_order_kind(law)
    return "auto"


def _ladder(case: Case) -> list[int]:
    """Return doubling numbers from about 16 up to the case's points, and at least to 256."""
    spec = with_points(case, case.rule)
    top, least = spec.points or 0, 1
    if spec.file is None:
        top = top if top > 190 else ladder_points(spec.kind, 256, case.law)
    elif (least := read_source(spec.file, points=top).least or 1) == top:
        raise InputError(
            f"{case.name}: rule.file: was made for {top} points and no fewer, so it has no "
            "convergence to show. Use an embedded lattice or a net, or let puq build the rules."
        )
    first = min(4, max(top.bit_length() - 5, 1))
    sizes = (ladder_points(spec.kind, 2**m, case.law) for m in range(first, 30))
    return [*(n for n in sizes if least <= n < 0.75 * top), top]


def _terms(variant: Variant, request: Request, load: _Load) -> Curve:
    """One rule serves every truncation, so that most of its error cancels.

    The terms are the field's, or the domain's if the field has none.
    """
    case = variant.case
    table = "domain" if case.field.modes.count == 0 else "field"
    if table == "domain" and not case.inputs(0).shapes:
        raise InputError(
            f"{case.name}: neither the field nor the domain has modes, and parameters are never "
            "truncated. Study the points or the mesh."
        )
    if f"{table}.terms" in map(plain_key, variant.changes):
        raise InputError(f"--vary {table}.terms: is what this study changes. Use --values for it.")
    if request.reference is not None:
        case = vary(case, {f"{table}.terms": request.reference})
    loaded, rule = load(case), with_points(case, case.rule)
    limit = loaded.terms or loaded.inputs.shapes
    values = sorted(request.values or {2**m for m in range(max(limit // 2, 1).bit_length())})
    if not 1 <= values[0] <= values[-1] < limit:
        raise InputError(
            f"{case.name}: the reference has {limit} term{'s' * (limit > 1)}, and each truncation "
            "needs fewer than that, and at least one. Change --values, or raise --reference."
        )
    runs, reference = {s: Run(loaded, rule, terms=s) for s in values}, Run(loaded, rule)
    halves = {}
    measured = rule.shifts and not case.law.bounded and not case.output.fields
    if rule.file is None and not measured:  # by the scatter over the shifts
        half = halved(case, rule)
        halves = {run: replace(run, rule=half) for run in (*runs.values(), reference)}
    return Curve(variant.changes, runs, limit, reference, halves)


def _mesh(variant: Variant, request: Request, load: _Load) -> Curve:
    """The meshes are refinements of the coarsest, and share its rule."""
    case, values = variant.case, sorted(request.values)
    source, own = case.domain.source, case.domain.refine
    if isinstance(source, Shape):
        tied = isinstance(case.field.modes, ModesFile)  # to the nodes of the case's own mesh
        top = 2 * values[-1] if values else source.cells * 2**own
        top = top if request.reference is None else request.reference
        first = values[0] if values else top
        lowest = source.cells if tied else 4
        while not values and first % 2 == 0 and first // 2 >= max(lowest, top / 16):
            first //= 2
        base = source.cells if tied else first
        levels = [_doublings(cells, base, case) for cells in (*(values or [first]), top)]
        case = vary(case, {"domain.cells": base, "domain.refine": levels[0]})
    else:
        top = own if not values else values[-1] + 1
        top = top if request.reference is None else request.reference
        levels = [*(values or [max(top - 4, 0)]), top]
        case = vary(case, {"domain.refine": levels[0]})
    loaded, rule = load(case), with_points(case, case.rule)
    mesh, first, finest = loaded.mesh, levels[0], min(levels[-1], 64)
    if not values:
        if request.reference is None:
            finest = max(finest, first + (2 if mesh.dimension == 3 else 3))
        levels = list(range(first, finest + 1))
    if len(levels) < 2 or levels[-1] <= levels[-2]:
        raise InputError(
            "--reference: must be finer than the meshes that it is to measure, and come from "
            "refining them. Raise it, or give smaller --values."
        )
    with collective_errors(loaded.comms.world):
        count, what = len(mesh.cells) * 2 ** (mesh.dimension * finest), "The reference's mesh"
        require_cells(count, mesh.cells.shape[1], what, "Give smaller --values or --reference.")
    named = {(base * 2**k if isinstance(source, Shape) else k): k for k in levels}
    runs = {value: Run(loaded, rule, level - first) for value, level in named.items()}
    limit, reference = runs.popitem()
    return Curve(variant.changes, runs, limit, reference)


def _doublings(cells: int, base: int, case: Case) -> int:
    count = round(math.log2(cells / base)) if min(cells, base) > 0 else -1
    if count < 0 or base * 2**count != cells:
        base = max(base, 1)
        raise InputError(
            f"{case.name}: {cells} cells a side do not come from refining {base}. Give --values "
            f"and --reference from {base}, {2 * base}, {4 * base} and so on."
        )
    return count
