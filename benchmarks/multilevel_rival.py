"""Whole-process time to a relative 1e-3 in the flow cell's mean conductance, against QMCPy.

The rival is QMCPy's `CubMLQMC` on scrambled Sobol' points. It drives a DOLFINx `LinearProblem` that
is made once for each mesh, with a Cholesky solver and a tabulated coefficient, constant on each
cell. It has the same modes and coarsest mesh, and is told the mean, as its tolerance is absolute.
It stops by the scatter of its replications, not by that of their mean, so its time grows in
proportion to their number. The default here is 4, the fewest that it allows; its manual takes 32.
"""

import argparse
import json
import os
import statistics
from functools import cache, partial

from timing import RESULTS, print_table, process

CELLS, TERMS = 8, 100
CASE = f"""
[domain]
shape = "square"
cells = {CELLS}

[field]
model = "lognormal"
median = "1"
covariance = "matern"
smoothness = 1.5
length = 0.3
variance = 1.0
terms = {TERMS}

[pde]
source = "0"
dirichlet = {{ left = "1", right = "0" }}

[quantities]
K = {{ flux = "right" }}
"""
FOLDER = RESULTS / "multilevel-rival"
REFERENCE = 1.16389  # by `puq run --tol 1e-4 --set rule.seed=1000`


def conductance(loaded, refinements):
    """Return the map from the rows of ξ to K, on the case's mesh refined that often."""
    from mpi4py import MPI

    import basix.ufl
    import dolfinx.fem.petsc
    import numpy as np
    import ufl
    from dolfinx import fem
    from plain_loop import SOLVERS

    from puq_hpc.pipeline.loading import problem_of

    given = problem_of(loaded, refinements)
    cells, nodes = given.mesh.cells.astype(np.int64), given.mesh.nodes[:, :2]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, e=element, x=nodes)
    table = given.modes.values[:, cells[mesh.topology.original_cell_index]].mean(axis=2)
    V, a = (
        fem.functionspace(mesh, ("Lagrange", 1)),
        fem.Function(fem.functionspace(mesh, ("DG", 0))),
    )
    u, v, solution = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    sides = [fem.locate_dofs_geometrical(V, lambda x, c=c: np.isclose(x[0], c)) for c in (0, 1)]
    problem = dolfinx.fem.petsc.LinearProblem(
        a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(mesh, 0.0) * v * ufl.dx,
        bcs=[fem.dirichletbc(1.0, sides[0], V), fem.dirichletbc(0.0, sides[1], V)],
        u=solution,
        petsc_options_prefix=f"level{refinements}_",
        petsc_options={"ksp_type": "preonly", **SOLVERS["Cholesky"]},
    )
    energy = fem.form(a * ufl.inner(ufl.grad(solution), ufl.grad(solution)) * ufl.dx)

    def solve(xi):
        a.x.array[:] = np.exp(xi @ table)
        problem.solve()
        return fem.assemble_scalar(energy)

    return lambda rows: np.apply_along_axis(solve, -1, rows)


def rival(tolerance, seed, replications):
    """Print QMCPy's mean, and its points on each level."""
    import numpy as np
    import qmcpy

    from puq_hpc.case.load import load_case
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.loading import load_inputs

    class FlowCell(qmcpy.AbstractIntegrand):
        def __init__(self, sampler, level=None):
            self.sampler, self.level, self.multilevel = sampler, level, True
            self.true_measure = qmcpy.Gaussian(sampler)
            # A solve costs about as much as 500 cells before its own cells count.
            meshes = range(level - 1, level + 1) if level else [0]
            self.cost = sum(500 + 2 * (CELLS << mesh) ** 2 for mesh in meshes)
            shape = () if level is None else (2,)  # the coarse value and the fine one
            super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

        def g(self, t):
            fine = on_level(self.level)(t)
            return np.stack([on_level(self.level - 1)(t) if self.level else 0 * fine, fine])

        def dimension_at_level(self, level):
            return TERMS

        def _spawn(self, level, sampler):
            return FlowCell(sampler, int(level))

    with make_communicators() as comms:
        on_level = cache(partial(conductance, load_inputs(load_case(FOLDER / "case.toml"), comms)))
        integrand = FlowCell(qmcpy.DigitalNetB2(TERMS, seed=seed, replications=replications))
        mean, data = qmcpy.CubMLQMC(integrand, abs_tol=tolerance * REFERENCE, n_init=16).integrate()
    print(json.dumps([mean, (replications * data.n_level).tolist()]))


def timed(*words):
    """Return a process's wall-clock and CPU seconds, and its output."""
    before = sum(os.times()[2:4])
    seconds, _, output = process(*words)
    return seconds, sum(os.times()[2:4]) - before, output


def ours(tolerance, seed):
    """Return the seconds, the CPU seconds, the mean and the points on each level."""
    options = ["--tol", tolerance, "--set", f"rule.seed={seed}", "--out", FOLDER / "run"]
    *seconds, _ = timed("-m", "puq_hpc", "run", FOLDER / "case.toml", *options, "--overwrite")
    result = json.loads((FOLDER / "run" / "result.json").read_text())
    points = [2 * level["shifts"] * level["points"] for level in result["levels"]]
    return *seconds, result["quantities"]["K"]["mean"], points


def theirs(tolerance, seed, replications):
    """Return the same for the rival."""
    *seconds, output = timed(__file__, "--tol", tolerance, "--as-rival", seed, replications)
    return *seconds, *json.loads(output.splitlines()[-1])


def compare(tolerance, seeds, replications):
    """Print each run, for each program that many `seeds`, and then the medians."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / "case.toml").write_text(CASE)
    runs = {name: [] for name in seeds}

    def rows():
        for name, program in (("puq", ours), ("QMCPy", partial(theirs, replications=replications))):
            program(0.1, 0) if seeds[name] else None  # it may compile
            for seed in range(1, seeds[name] + 1):
                wall, cpu, mean, points = program(tolerance, seed)
                runs[name].append((wall, cpu, error := abs(mean / REFERENCE - 1) / tolerance))
                yield name, seed, f"{wall:.1f}", f"{cpu:.1f}", f"{mean:.6f}", f"{error:.2f}", points

    header = "program", "seed", "seconds", "CPU s", "E K", "error / tolerance", "points by level"
    print_table(header, rows())
    for name, found in runs.items():
        if found:
            wall, cpu, errors = zip(*found, strict=True)
            print(
                f"{name}: median {statistics.median(wall):.1f} s, {statistics.median(cpu):.1f} s "
                f"of CPU; within the tolerance in {sum(e <= 1 for e in errors)} of {len(found)}."
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed each, to 1e-2")
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rival-seeds", type=int, default=3)
    parser.add_argument("--replications", type=int, default=4, help="QMCPy's")
    parser.add_argument("--as-rival", type=int, nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.as_rival is not None:
        rival(given.tol, *given.as_rival)
    elif given.quick:
        compare(1e-2, {"puq": 1, "QMCPy": 1}, given.replications)
    else:
        compare(given.tol, {"puq": given.seeds, "QMCPy": given.rival_seeds}, given.replications)
