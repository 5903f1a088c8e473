"""The boundary layers that a case's equation can have.

Until a mesh resolves one, the changes from mesh to mesh fall steadily towards the wrong limit: that
of a layer with no width. It is √(a/c) wide for a reaction c, and a/β where a Robin part with the
transfer β ends. Under a tensor it is the domain's size times the root of the eigenvalues' ratio.
"""

import math
from dataclasses import replace

import numpy as np

from puq_hpc.case.records import Case
from puq_hpc.mesh.data import MeshData
from puq_hpc.pde.fem.cell_functions import cell_function, values_at
from puq_hpc.problem import Piecewise, Tensor
from puq_hpc.studies.multilevel.sampled_features import probe_points
from puq_hpc.support.types import Floats, Ints


def cells_over_layers(case: Case, mesh: MeshData) -> float:
    """Return about the largest ratio of a cell's size to the width of a layer in it."""
    equation, tensor = case.equation, case.field.tensor
    if not (equation.reaction or equation.robin or tensor):
        return 0.0
    cells, reference, _ = probe_points(mesh)
    moved, x = central_shape(case, mesh)

    def sampled(function: Piecewise, on: MeshData) -> Floats:
        return cell_function(function, on).bind(cells, reference)(0)

    sizes = np.ptp(moved.nodes[mesh.cells[cells]], axis=1).max(axis=1, keepdims=True)
    a, ratios = sampled(case.field.mean, mesh), [np.zeros(1)]
    with np.errstate(all="ignore"):
        if tensor:
            spectra = np.linalg.eigvalsh(tensor_at(tensor, mesh, cells, reference))
            a, extent = a * spectra[..., 0], np.ptp(moved.nodes, axis=0).max()
            ratios.append(math.pi * sizes / extent * np.sqrt(spectra[..., -1] / spectra[..., 0]))
        if equation.reaction:
            ratios.append(sizes * np.sqrt(sampled(equation.reaction, moved) / a))
        for robin in equation.robin:  # wherever it lies, which errs on the safe side
            ratios.append(np.fmax.reduce(np.ravel(robin.transfer.bind(x)(0))) * sizes / a)
    return max(float(np.nan_to_num(ratio).max()) for ratio in ratios)


def central_shape(case: Case, mesh: MeshData) -> tuple[MeshData, Floats]:
    """Return the mesh as the domain's map moves it, and its nodes as (3, n)."""
    x, dimension = np.zeros((3, len(mesh.nodes))), mesh.dimension
    x[:dimension] = mesh.nodes.T
    if case.domain.mapping and (position := case.domain.mapping.position):
        x[:dimension] = [values_at(part, x, dimension) for part in position]
        return replace(mesh, nodes=x[:dimension].T.copy()), x
    return mesh, x


def tensor_at(tensor: Tensor, mesh: MeshData, cells: Ints, reference: Floats) -> Floats:
    """Return the tensor at reference points in cells, as (cells, points, d, d)."""
    matrices = np.zeros((len(cells), reference.shape[-2], mesh.dimension, mesh.dimension))
    for (i, k), entry in tensor.entries.items():
        values = cell_function(entry, mesh).bind(cells, reference)(0)
        matrices[..., i, k] = matrices[..., k, i] = values
    return np.nan_to_num(matrices)
