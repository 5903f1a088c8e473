"""The cells in which a tensor's entries are not resolved."""

import numpy as np

from puq_hpc.mesh.cells import cell_centre
from puq_hpc.mesh.geometry import near, placed
from puq_hpc.mesh.topology import around
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.subcell.coefficient import reciprocal
from puq_hpc.pde.fem.subcell.cuts import cut_cells, is_local
from puq_hpc.pde.fem.subcell.findings import CONTRAST, REFINE, narrow_warning
from puq_hpc.pde.fem.subcell.narrow import narrow_place
from puq_hpc.support.types import Floats


def in_tensor(discrete: Discrete) -> tuple[Floats | None, list[str]]:
    """Return by what factor each cell may conduct less than its average, if any may; and warnings.

    On the diagonal that is the ratio of the arithmetic mean to the harmonic one. An entry beside
    it that is off its average by δ takes up to δ²/λ from the least eigenvalue λ.
    """
    mesh, search, warnings = discrete.space.data, discrete.space.search, []
    contrast = np.ones(len(mesh.cells))
    for n, entry in discrete.diffusion.central:
        (i, k), inverse = discrete.space.entries[n], reciprocal(entry)
        if is_local(entry, [0], search)[0] and len((cut := cut_cells(entry, 0, search, 0)).rows):
            if (place := narrow_place(entry, 0, cut)) is not None:
                treatment = "The cell takes its average"
                warnings.append(narrow_warning(discrete, entry.key, "", place, treatment))
            if i < k:
                least = discrete.diffusion.principal_values[cut.rows, 0]
                np.maximum.at(contrast, cut.rows, 1 + ((cut.high - cut.low) / (2 * least)) ** 2)
        if i == k and is_local(inverse, [0], search)[0]:
            cut = cut_cells(inverse, 0, search, 0, further=lambda _, __, r: [1 / r])
            if len(cut.rows):
                ratios = around(mesh.cells[cut.rows], cut.average * cut.further[:, 0])
                np.maximum.at(contrast, cut.rows, ratios)
    if discrete.problem.tensor and contrast.max() > CONTRAST:
        place = placed(mesh, contrast.argmax()[None], cell_centre(mesh.cell)[None])[0, 0]
        warnings.append(
            f"{discrete.problem.tensor.key}: changes greatly within a cell near "
            f"{near(mesh, place)}. The cell takes its average, which lets too much flow across. "
            f"{REFINE}"
        )
    return contrast if contrast.max() > 1 else None, warnings[:1]
