"""What is known of a mesh once it has been set up, and the file that spares doing so again."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from puq_hpc.case.records import Case
from puq_hpc.pde.memory_budget import space_bytes
from puq_hpc.pde.model import PdeModel
from puq_hpc.pde.solvers.interface import SolverDetails
from puq_hpc.problem import Integral, Modes
from puq_hpc.studies.multilevel.off_centre import off_centre
from puq_hpc.studies.multilevel.sampled_features import (
    cuts_cells,
    lost_variance,
    resolved_squares,
    rippling_variance,
)
from puq_hpc.support.types import Floats, Ints
from puq_hpc.support.versioned import finished_work, write_versioned

FORMAT = 2
_FORMAT_1_NAMES = {
    "bulk": "memory_bytes",
    "reach": "norm_product",
    "cut": "subcell_variance",
    "cut_data": "uneven_data",
    "seen": "resolved_fraction",
}
_ARRAYS = ("solver_error", "norm_product", "b", "beta", "resolved_fraction")


@dataclass(frozen=True, eq=False)
class LevelInfo:
    """A mesh with some of the modes."""

    cells: int
    unknowns: int
    memory_bytes: float  # about the bytes that DOLFINx holds; the work of set-up is in proportion
    sample_cost: tuple[float, float]  # modelled seconds: for a sample, and for each term in it
    seconds: float  # that set-up took; only the time budget may look at this
    solver: SolverDetails
    solver_error: Floats  # for each quantity
    norm_product: Floats  # ‖u₀‖ ‖g‖ in the energy norm and its dual, for each quantity
    subcell_variance: float  # of a/ā within cells, from ripples and sampled jumps
    uneven_data: list[bool]  # for each quantity, whether the data or its weight jump in a cell
    range: tuple[float, float]  # of the coefficient
    b: Floats  # for each mode that is held, as are the next two
    beta: Floats
    resolved_fraction: Floats  # of its size, or in log a its variance, that the cells' means keep
    # Format 1 has none of the following.
    hidden: Floats | None = None  # each mean's error from what the cells omit; infinite if unknown
    warnings: list[str] = field(default_factory=list)  # of those omissions
    variances: Floats | None = None  # of log a from each mode: rows of the mean and the peak over x

    def cost(self, terms: int) -> float:
        """Return the modelled seconds of one sample."""
        return self.sample_cost[0] + terms * self.sample_cost[1]

    def setup_cost(self, terms: int, growth: int = 1) -> float:
        """Return the modelled seconds of setting up this mesh, or one `growth` times as large."""
        measured = self.hidden is not None and self.hidden[np.isfinite(self.hidden)].any()
        size, measuring = growth * self.memory_bytes, 2.5e-8 if measured else 0  # by solves
        return setup_cost(size, terms) + size * measuring


def setup_cost(memory_bytes: float, terms: int) -> float:
    """Return the modelled seconds of setting a mesh up."""
    return 0.02 + 5e-4 * terms + memory_bytes * (1.5e-8 + 3e-10 * terms)


def level_info_of(
    model: PdeModel, case: Case, modes: Modes, places: Ints, seconds: float
) -> LevelInfo:
    """Return what is known of an open model, which holds the case's `modes` at `places`."""
    bounds = model.bounds
    assert model.hidden_error is not None
    variances, norm_product = None, model.norm_product
    if bounds.law.link.linear:
        sizes = bounds.law.amplitude * bounds.uncut  # what is cut has its part in the hidden error
        resolved_fraction = np.divide(
            model.ratios, sizes, out=np.ones(model.terms), where=sizes > 1e-8 * bounds.beta
        )
    else:
        squares, resolved_fraction = resolved_squares(case.field, modes, model.mesh)
        variances = np.array([squares, bounds.sup**2]) / bounds.law.precision
        sharp = model.solver.constants  # for a flux, this one does not grow as the mesh is refined
        norm_product = np.where(np.isfinite(sharp), sharp, norm_product)
    if (
        case.domain.mapping and bounds.law.link.linear
    ):  # its modes are taken at points, not averaged
        resolved_fraction = np.sqrt(
            np.maximum(resolved_squares(case.field, modes, model.mesh)[1], 0)
        )
    cases = off_centre(case)
    data = [f for c in cases for f in (c.equation.source, c.equation.reaction) if f]
    source = model.omissions.uneven or any(cuts_cells(function, model.mesh) for function in data)
    return LevelInfo(
        cells=len(model.mesh.cells),
        unknowns=model.unknowns,
        memory_bytes=space_bytes(model.mesh, case.domain.degree),
        sample_cost=model.sample_cost,
        seconds=seconds,
        solver=model.solver_details,
        solver_error=model.solver_error,
        norm_product=norm_product,
        subcell_variance=max(
            lost_variance(case.field, model.mesh, places),
            *(rippling_variance(moved, model.mesh) for moved in cases),
        ),
        uneven_data=[
            source or cuts_cells(q.weight, model.mesh) if isinstance(q, Integral) else source
            for q in case.quantities.values()
        ],
        range=(float(bounds.a_min), float(bounds.a_max)),
        b=bounds.b,
        beta=bounds.beta,
        resolved_fraction=np.minimum(resolved_fraction, 1),
        hidden=model.hidden_error,
        warnings=model.omissions.warnings,
        variances=variances,
    )


def read_level_info(path: Path) -> dict[str, LevelInfo]:
    """Return what is stored. A damaged file counts as none: all can be found again."""
    ways_out = "Upgrade, choose another folder with --out, or start again with --overwrite."
    return finished_work(path, FORMAT, _parsed, ways_out) or {}


def _parsed(record: Mapping[str, Any]) -> dict[str, LevelInfo]:
    return {name: _from_json(entry) for name, entry in record["levels"].items()}


def write_level_info(path: Path, known: Mapping[str, LevelInfo]) -> None:
    """Store what is known; JSON keeps every bit of a float."""
    write_versioned(path, FORMAT, {"levels": {name: _to_json(i) for name, i in known.items()}})


def _from_json(stored: Mapping[str, Any]) -> LevelInfo:
    entry = {_FORMAT_1_NAMES.get(key, key): value for key, value in stored.items()}
    entry |= {key: np.array(entry[key], float) for key in _ARRAYS}
    entry["sample_cost"] = tuple(entry["sample_cost"])
    entry["solver"] = SolverDetails(entry["solver"].pop("method"), entry["solver"])
    if entry.get("hidden") is not None:
        entry["hidden"] = np.array([math.inf if e is None else e for e in entry["hidden"]])
    if entry.get("variances") is not None:
        entry["variances"] = np.array(entry["variances"])
    entry["range"] = tuple(math.inf if end is None else end for end in entry["range"])
    return LevelInfo(**entry)


def _to_json(info: LevelInfo) -> dict[str, Any]:
    entry = asdict(info) | {key: getattr(info, key).tolist() for key in _ARRAYS}
    entry["solver"] = info.solver.to_json()
    if info.hidden is not None:
        entry["hidden"] = [e if e < math.inf else None for e in info.hidden.tolist()]
    entry["range"] = [end if end < math.inf else None for end in info.range]
    if entry.pop("variances") is not None:
        entry["variances"] = np.asarray(info.variances).tolist()
    return entry
