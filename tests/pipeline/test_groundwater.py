import tomllib

import meshio
import numpy as np
import pytest
from launching import EXAMPLES
from scipy import sparse
from scipy.sparse.linalg import spsolve
from solving import values

import puq_hpc
from puq_hpc.mesh.geometry import mesh_quadrature
from puq_hpc.mesh.io.read import read_mesh
from puq_hpc.mesh.tags import facet_vertices

AQUIFER = EXAMPLES / "groundwater.toml"


def quadratics(s, t):
    """Return the shape functions of Gmsh's triangle with six nodes."""
    r = 1 - s - t
    return np.array([*(v * (2 * v - 1) for v in (r, s, t)), 4 * r * s, 4 * s * t, 4 * t * r])


def slopes(s, t):
    """Return their gradients, for which central differences are exact."""
    return np.array([quadratics(s + i, t + j) - quadratics(s - i, t - j) for i, j in np.eye(2)]) / 2


@pytest.fixture(scope="module")
def at_the_mean():
    """The case's quantities at the sediments' medians, by isoparametric elements of our own."""
    mesh = meshio.read(EXAMPLES / "groundwater.msh")
    x, size = mesh.points[:, :2], len(mesh.points)

    def cells(name, kind):
        return mesh.cells_dict[kind][mesh.cell_sets_dict[name][kind]]

    nodes, weights = np.polynomial.legendre.leggauss(5)
    gauss = list(zip((nodes + 1) / 2, weights / 2, strict=True))
    matrix, load = sparse.csr_array((size, size)), np.zeros(size)
    for name, a in {"gravel": 900, "sand": 500, "silt": 300}.items():
        c, local = cells(name, "triangle6"), 0
        for s, t, w in [(s, t * (1 - s), v * w * (1 - s)) for s, v in gauss for t, w in gauss]:
            jacobian = slopes(s, t) @ x[c]
            area, gradients = (
                w * abs(np.linalg.det(jacobian)),
                np.linalg.inv(jacobian) @ slopes(s, t),
            )
            local += a * np.einsum("c,cki,ckj->cij", area, gradients, gradients)
            np.add.at(load, c, 0.2 / 365 * np.outer(area, quadratics(s, t)))
        places = np.repeat(c, 6), np.tile(c, 6).ravel()
        matrix += sparse.csr_array((local.ravel(), places), (size, size))
    for name, inflow in {"hills": 0.3, "well": -1500 / (4 * np.pi)}.items():
        c, edge = cells(name, "line3"), [0, 1, 3]
        for s, w in gauss:
            length = w * np.linalg.norm(slopes(s, 0)[0, edge] @ x[c], axis=1)
            np.add.at(load, c, inflow * np.outer(length, quadratics(s, 0)[edge]))

    river, lake = (np.unique(cells(name, "line3")) for name in ("river", "lake"))
    u, free = np.zeros(size), np.setdiff1d(np.arange(size), np.r_[river, lake])
    u[river], u[lake] = 42 - 0.001 * x[river, 0], 45
    u[free] = spsolve(matrix[free][:, free], (load - matrix @ u)[free])

    def head(point):
        every = mesh.cells_dict["triangle6"]
        for c in every[np.linalg.norm(x[every].mean(axis=1) - point, axis=1).argsort()]:
            at = np.full(2, 1 / 3)
            for _ in range(8):  # Newton's method, as the triangle may be curved
                at += np.linalg.solve((slopes(*at) @ x[c]).T, point - quadratics(*at) @ x[c])
            if min(*at, 1 - at.sum()) > -1e-9:
                return quadratics(*at) @ u[c]

    outflow = load - matrix @ u
    return [head([1550, 950]), head([1252, 660]), outflow[river].sum(), outflow[lake].sum()]


def test_the_aquifer_agrees_with_a_separate_solver(at_the_mean):
    case = tomllib.loads(AQUIFER.read_text())
    case["domain"]["mesh"] = str(EXAMPLES / "groundwater.msh")
    case["field"] = {"mean": case["field"]["median"], "modes": [1]}
    assert values(case, [0.0])[0] == pytest.approx(at_the_mean, rel=1e-7, abs=0)


def test_the_lognormal_field_moves_a_mean_at_second_order_only(at_the_mean):
    changes = {"field.measurements": None, "field.variance": 0.002, "output.fields": False}
    found = puq_hpc.run(AQUIFER, changes | {"rule.points": 32, "rule.shifts": 2}).quantities
    for quantity, centre in zip(found.values(), at_the_mean, strict=True):
        assert abs(quantity.mean - centre) < 0.15 * quantity.standard_deviation


def test_the_aquifer_conserves_water():
    changes = {"rule.points": 31, "rule.shifts": 2, "output.fields": False}
    found = puq_hpc.run(AQUIFER, changes).quantities
    mesh = read_mesh(EXAMPLES / "groundwater.msh")
    chords = np.diff(mesh.nodes[facet_vertices(mesh, "hills", "")], axis=1)
    rain = 0.2 / 365 * mesh_quadrature(mesh, 2)[1].sum()
    inflow = rain + 0.3 * np.linalg.norm(chords, axis=2).sum()
    river, lake = found["into_river"], found["into_lake"]
    # The chords are a little shorter than the curved foot of the hills.
    assert river.mean + lake.mean + 1500 == pytest.approx(inflow, rel=2e-4)
    assert river.variance == pytest.approx(lake.variance, rel=1e-8)
    assert found["head_at_well"].mean < 40 < found["head_at_farm"].mean < 45
