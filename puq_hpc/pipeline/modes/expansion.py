"""The modes of a case's field and its centre ā, on its mesh and on refinements of it."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from puq_hpc.case.records import Case, Covariance, ModesFile, ModeSource
from puq_hpc.fields.kriging import Kriging
from puq_hpc.fields.matern_modes import anchor_kernel
from puq_hpc.fields.spectrum import TARGET_ERROR, Expansion
from puq_hpc.mesh import geometry
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.refine import prolong, refine
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.parallel.communicators import Comm
from puq_hpc.pipeline.destination import Destination
from puq_hpc.pipeline.identity import case_identity
from puq_hpc.pipeline.modes import conditioning
from puq_hpc.pipeline.modes.conditioning import Data, Pins
from puq_hpc.pipeline.modes.covariance import at_nodes, expand, require_modes, warn_if_coarse
from puq_hpc.pipeline.modes.stored import recall_modes
from puq_hpc.problem import ArrayModes, Centre, FormulaModes, Kriged, Modes
from puq_hpc.support.errors import about
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Ints, Progress, silent

type _Field = Callable[[MeshData, int, Ints | None], tuple[Centre, Modes]]


@dataclass(frozen=True)
class ModeDetails:
    """What a result says about the modes. What their source does not have is None."""

    source: Literal["formulas", "file", "covariance"]
    terms: int
    at: Literal["nodes", "cells"] | None = None  # where a file gives their values
    share: float | None = None  # of a covariance's variance, that they hold
    eigenvalues: list[float] | None = None
    eigenvalue_error: float | None = None  # relative, of the last ones
    measurements: int | None = None  # how many the field is conditioned on

    def to_json(self) -> dict[str, Any]:
        """Return the modes' part of a result's `field`."""
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, eq=False)
class FieldModes:
    """`field(mesh, refinements, places)` gives ā and the modes, given any measurements. Collective.

    The mesh is the source mesh refined that often. `places`, from 0, choose some of the modes.
    """

    details: ModeDetails
    digest: str  # of the modes and the measurements in files; otherwise empty
    field: _Field
    seconds: float | None = None  # that a covariance's expansion took

    @property
    def count(self) -> int:
        """Return how many modes there are."""
        return self.details.terms

    @property
    def timings(self) -> dict[str, float]:
        """Return their part of a result's timings."""
        return {} if self.seconds is None else {"modes": self.seconds}

    def on(self, mesh: MeshData, refinements: int) -> Modes:
        """Return all the modes. Collective."""
        return self.field(mesh, refinements, None)[1]


def field_modes(
    case: Case,
    mesh: MeshData,
    comm: Comm,
    source: ModeSource | None = None,
    *,
    legacy: bool = False,
    destination: Destination | None = None,
    progress: Progress = silent,
) -> FieldModes:
    """Return the case's modes, or `source`, for its unrefined `mesh`. Collective.

    They are alike on any number of ranks. A covariance's are taken from the `destination` if it has
    them, and are otherwise left with it to be stored. `legacy` gives those of release 0.1.0.
    """
    modes, data = source or case.field.modes, None
    if case.field.measurements:
        with about(_data_key(case)):
            data = on_root(comm, lambda: conditioning.load_data(case, mesh))
    if isinstance(modes, Covariance):
        found = _from_covariance(modes, mesh, comm, case, data, legacy, destination, progress)
    else:
        if isinstance(modes, ModesFile):
            found = _from_file(modes, mesh, comm, case)
        else:
            details = ModeDetails("formulas", modes.count)
            found = FieldModes(
                details, "", lambda _, __, places: (case.field.mean, _selected(modes, places))
            )
        found = _recombined(found, mesh, comm, case, data) if data else found
    if data is None:
        return found
    table = np.column_stack(astuple(data.given))
    digest = hashlib.sha256(found.digest.encode() + table.tobytes()).hexdigest()
    return replace(found, details=replace(found.details, measurements=len(table)), digest=digest)


def _from_file(source: ModesFile, mesh: MeshData, comm: Comm, case: Case) -> FieldModes:
    from puq_hpc.case.modes.array_file import read_modes

    key = f"{case.name}: field.modes_file"
    with about(key):
        modes = on_root(comm, lambda: read_modes(source, mesh))
    count = len(modes.values)

    def field(level: MeshData, refinements: int, places: Ints | None) -> tuple[Centre, Modes]:
        values, coarse = modes.values, mesh
        with collective_errors(comm), about(key):
            if refinements:
                require_modes(2 * count, len(level.nodes if modes.at == "nodes" else level.cells))
            for step in range(refinements):
                coarse = refine(coarse) if step else coarse
                values = prolong(coarse, values, modes.at)
        return case.field.mean, _selected(ArrayModes(values, modes.at), places)

    digest = hashlib.sha256(f"{modes.at} {count}".encode())
    digest.update(modes.values.data)
    return FieldModes(ModeDetails("file", count, modes.at), digest.hexdigest(), field)


def _recombined(
    prior: FieldModes, mesh: MeshData, comm: Comm, case: Case, data: Data
) -> FieldModes:
    """Return a finite list of modes, conditioned on the data."""
    key, law, given = _data_key(case), case.field.law, prior.on(mesh, 0)
    with about(key), threadpool_limits(1):
        rows, targets = on_root(
            comm, lambda: conditioning.recombination(given, mesh, data, law.precision, key)
        )
    unchecked = {case.domain.refine}

    def field(level: MeshData, refinements: int, places: Ints | None) -> tuple[Centre, Modes]:
        modes = prior.on(level, refinements)
        chosen = np.arange(len(rows)) if places is None else np.r_[0, places + 1]

        def exact(cells: Ints, reference: Floats) -> Floats:
            return rows[chosen[1:]] @ conditioning.sampled(modes, level, cells, reference)

        def combine() -> ArrayModes:
            require_modes(2 * prior.count, len(level.nodes))
            table = modes if isinstance(modes, ArrayModes) else conditioning.tabulated(modes, level)
            values = rows[chosen] @ table.values
            if table is not modes and table.at == "nodes":
                pins = _pins(level, mesh, case, data)
                values[:, pins.nodes] = pins.pinned(values[:, pins.nodes], targets[chosen])
                if refinements in unchecked:
                    unchecked.clear()
                    warn_if_coarse(exact, level, values[1:], key)
            return ArrayModes(values, table.at)

        with about(key), threadpool_limits(1):
            return _split(case, on_root(comm, combine))

    return FieldModes(replace(prior.details, terms=len(rows) - 1), prior.digest, field)


def _from_covariance(
    source: Covariance,
    mesh: MeshData,
    comm: Comm,
    case: Case,
    data: Data | None,
    legacy: bool,
    destination: Destination | None,
    progress: Progress,
) -> FieldModes:
    import scipy.linalg  # noqa: F401  # it brings its own BLAS, which the limits must reach

    key, began, kriging = f"{case.name}: field.covariance", time.perf_counter(), None
    if data:
        points = data.given.points
        with about(_data_key(case)), threadpool_limits(1):  # the bits depend on the threads
            factor = on_root(
                comm,
                lambda: conditioning.checked_factor(
                    source.kernel(points, points), data, _data_key(case)
                ),
            )
        kriging = Kriging(source.kernel, points, factor)

    def solve() -> Expansion:
        digest = _inputs(case, mesh, data, legacy) if destination else ""
        folder = destination.folder if destination and not destination.overwrite else None
        if not (found := recall_modes(folder, digest) if folder else None):
            found = expand(source, mesh, case.field.law.precision, kriging, legacy, progress)
            if destination:
                destination.modes[digest] = found
        if found.error > TARGET_ERROR:
            warn(
                f"{key}: the last eigenvalues are about {found.error:.0%} too small, as their "
                "modes vary on a very fine scale. Fewer terms avoid that."
            )
        return replace(found, kernel=np.inner)  # a stand-in: a Python function may not pickle

    with about(key), threadpool_limits(1):
        expansion = on_root(comm, solve)
    expansion = replace(expansion, kernel=anchor_kernel(source.kernel, expansion.band, kriging))
    unchecked = {case.domain.refine} if comm.rank == 0 else set()

    def rows(places: Ints | None, x: Floats) -> Floats:
        """Return the kriged mean, if there is one, and then the modes."""
        if places is None or legacy:  # a product of fewer columns may round otherwise
            modes = expansion.at(x) if places is None else expansion.at(x)[places]
        else:
            modes = expansion.at(x, places)
        return (
            np.vstack([kriging.weights(x) @ data.residuals, modes]) if kriging and data else modes
        )

    def pinned(level: MeshData, at: Callable[[Floats], Floats], data: Data) -> tuple[Ints, Floats]:
        pins = _pins(level, mesh, case, data)
        return pins.nodes, pins.pinned(at(level.nodes[pins.nodes]), at(data.given.points))

    def field(level: MeshData, refinements: int, places: Ints | None) -> tuple[Centre, Modes]:
        at, first = partial(rows, places), int(data is not None)
        count = first + len(expansion.eigenvalues if places is None else places)

        def exact(cells: Ints, reference: Floats) -> Floats:
            return at(geometry.map_points(level, reference, cells)[: level.dimension].T)[first:]

        with about(key), threadpool_limits(1):
            changes = on_root(comm, partial(pinned, level, at, data)) if data else None
            table = ArrayModes(at_nodes(at, count, level.nodes, comm, progress, changes), "nodes")
            with collective_errors(comm):
                if refinements in unchecked:
                    unchecked.clear()
                    warn_if_coarse(exact, level, table.values[first:], key)
        return _split(case, table) if data else (case.field.mean, table)

    values = expansion.eigenvalues.tolist()
    details = ModeDetails("covariance", len(values), None, expansion.share, values, expansion.error)
    return FieldModes(details, "", field, time.perf_counter() - began)


def _inputs(case: Case, mesh: MeshData, data: Data | None, legacy: bool) -> str:
    """Return a digest of all that a covariance's expansion depends on."""
    tables = case_identity(case)
    places = data and [data.given.points.tolist(), data.given.noise.tolist()]
    inputs = [tables["field"], tables["constants"], geometry.digest(mesh), places, legacy]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()


def _pins(level: MeshData, mesh: MeshData, case: Case, data: Data) -> Pins:
    """Return the correction on a level, with a warning if the case's own mesh is too coarse."""
    pins = conditioning.pins(level, data.given.points)
    if len(level.cells) == len(mesh.cells) * 2 ** (mesh.dimension * case.domain.refine):
        conditioning.warn_if_unresolved(pins, data, _data_key(case))
    return pins


def _split(case: Case, table: ArrayModes) -> tuple[Kriged, ArrayModes]:
    """Return ā and the modes, from a table whose first row is the kriged mean."""
    shift, modes = (ArrayModes(part, table.at) for part in np.split(table.values, [1]))
    return Kriged(case.field.mean, shift, case.field.law.link), modes


def _selected(modes: Modes, places: Ints | None) -> Modes:
    """Return some of the modes, or for None all."""
    if places is None:
        return modes
    if isinstance(modes, ArrayModes):
        return ArrayModes(modes.values[places], modes.at)
    return FormulaModes(tuple(modes.terms[i] for i in places), tuple((places + 1).tolist()))


def _data_key(case: Case) -> str:
    return f"{case.name}: field.measurements"
