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
from puq_hpc.problem import Integral
from puq_hpc.studies.multilevel.sampled_features import cuts_cells, lost_variance, rippling_variance
from puq_hpc.support.types import Ints
from puq_hpc.support.versioned import finished_work, write_versioned

FORMAT = 2
_FORMAT_1_NAMES = {
    "bulk": "memory_bytes",
    "reach": "norm_product",
    "cut": "subcell_variance",
    "cut_data": "uneven_data",
    "seen": "resolved_fraction",
}


@dataclass(frozen=True)
class LevelInfo:
    """A mesh with some of the modes; all is fit for JSON."""

    cells: int
    unknowns: int
    memory_bytes: float  # about the bytes that DOLFINx holds; the work of set-up is in proportion
    sample_cost: list[float]  # modelled seconds: for a sample, and for each term in it
    seconds: float  # that set-up took; only the time budget may look at this
    solver: dict[str, Any]
    solver_error: list[float]  # for each quantity
    norm_product: list[float]  # ‖u₀‖ ‖g‖ in the energy norm and its dual, for each quantity
    subcell_variance: (
        float  # the coefficient's relative variance within cells, from ripples and sampled jumps
    )
    uneven_data: list[bool]  # for each quantity, whether the data or its weight jump in a cell
    range: list[float]  # of the coefficient
    b: list[float]  # for each mode that is held, as are the next two
    beta: list[float]
    resolved_fraction: list[
        float
    ]  # the share of its size that is left after averaging over the cells
    # Format 1 has none of the following.
    hidden: list[float | None] | None = None  # each mean's error from what the cells omit, if known
    warnings: list[str] = field(default_factory=list)  # of those omissions

    def cost(self, terms: int) -> float:
        """Return the modelled seconds of one sample."""
        return self.sample_cost[0] + terms * self.sample_cost[1]

    def setup_cost(self, terms: int, growth: int = 1) -> float:
        """Return the modelled seconds of setting up this mesh, or one `growth` times as large."""
        measuring = 2.5e-8 if any(self.hidden or ()) else 0  # the solves for the hidden error
        return (
            setup_cost(growth * self.memory_bytes, terms) + growth * self.memory_bytes * measuring
        )


def setup_cost(memory_bytes: float, terms: int) -> float:
    """Return the modelled seconds of setting a mesh up."""
    return 0.02 + 5e-4 * terms + memory_bytes * (1.5e-8 + 3e-10 * terms)


def level_info_of(model: PdeModel, case: Case, places: Ints, seconds: float) -> LevelInfo:
    """Return the facts of an open model, which holds the case's modes at `places`."""
    bounds = model.bounds
    assert model.hidden_error is not None
    sizes = bounds.law.amplitude * bounds.uncut  # what is cut has its part in the hidden error
    resolved_fraction = np.divide(
        model.ratios, sizes, out=np.ones(model.terms), where=sizes > 1e-8 * bounds.beta
    )
    source = model.omissions.uneven or cuts_cells(case.equation.source, model.mesh)
    return LevelInfo(
        cells=len(model.mesh.cells),
        unknowns=model.unknowns,
        memory_bytes=space_bytes(model.mesh, case.domain.degree),
        sample_cost=[float(part) for part in model.sample_cost],
        seconds=seconds,
        solver=model.solver_details.to_json(),
        solver_error=model.solver_error.tolist(),
        norm_product=model.norm_product.tolist(),
        subcell_variance=max(
            lost_variance(case.field, model.mesh, places), rippling_variance(case.field, model.mesh)
        ),
        uneven_data=[
            source or cuts_cells(q.weight, model.mesh) if isinstance(q, Integral) else source
            for q in case.quantities.values()
        ],
        range=[float(bounds.a_min), float(bounds.a_max)],
        b=bounds.b.tolist(),
        beta=bounds.beta.tolist(),
        resolved_fraction=np.minimum(resolved_fraction, 1).tolist(),
        hidden=[e if e < math.inf else None for e in model.hidden_error.tolist()],
        warnings=model.omissions.warnings,
    )


def read_level_info(path: Path) -> dict[str, LevelInfo]:
    """Return the stored facts. A damaged file counts as none: they can be found again."""
    ways_out = "Upgrade, choose another folder with --out, or start again with --overwrite."
    return finished_work(path, FORMAT, _parsed, ways_out) or {}


def _parsed(record: Mapping[str, Any]) -> dict[str, LevelInfo]:
    return {
        name: LevelInfo(**{_FORMAT_1_NAMES.get(key, key): value for key, value in info.items()})
        for name, info in record["levels"].items()
    }


def write_level_info(path: Path, known: Mapping[str, LevelInfo]) -> None:
    """Store the facts; JSON keeps every bit of a float."""
    write_versioned(path, FORMAT, {"levels": {name: asdict(info) for name, info in known.items()}})
