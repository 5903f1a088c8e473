"""The tables of a case, and the one declaration of each of their keys.

Validation, defaults, `--set`, paths and a run's identity follow from it. What joins several keys
is checked by the table's reader. A record that is also built without a case holds its defaults
itself, and the declaration refers to them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, get_args

from puq_hpc.case import limits
from puq_hpc.case.formulas import ByRegion, read_formula, read_tags
from puq_hpc.case.records import Output
from puq_hpc.case.tensor import read_tensor
from puq_hpc.case.values import (
    Choice,
    Read,
    Real,
    Scope,
    ValueType,
    Whole,
    fold,
    is_list,
    read_flag,
    read_name,
    read_path,
    read_petsc,
    read_seconds,
    read_size,
    read_vector,
)
from puq_hpc.fields.laws import LAWS, PARAMETER_LAWS
from puq_hpc.mesh.limits import MAX_CELLS
from puq_hpc.pde.solvers.interface import SOLVERS
from puq_hpc.problem import AnalysisSpec, SolverOptions
from puq_hpc.rules.points.sizes import MAX_POINTS
from puq_hpc.rules.spec import Kind, RuleSpec
from puq_hpc.version import FIRST_RELEASE

type Keys = Mapping[str, Key]


@dataclass(frozen=True)
class Key:
    """A key of a case. The default of a new one must be what the program did without it."""

    help: str  # its row in docs/case.md holds these words
    type: ValueType | None  # None: only the table's reader can check it
    default: Any = None
    _: KW_ONLY
    since: str  # the release that added it
    identity: bool = True  # stored solves depend on it; a file counts by its contents instead
    belongs: str = ""  # with this key, without which it is refused
    displaces: tuple[str, ...] | Callable[[Any], tuple[str, ...]] = ()  # in `--set`; or by value

    def read(self, value: Any, place: str, scope: Scope) -> Read[Any]:
        """Check `value`, or for None the default."""
        value = self.default if value is None else value
        found = value if value is None or self.type is None else self.type(value, place, scope)
        return found if isinstance(found, Read) else Read(found, found)


def homes(name: str) -> list[str]:
    """Return the tables that have a key of this name; first the one that has had it longest."""
    return sorted((t for t in KEYS if name in KEYS[t]), key=lambda t: KEYS[t][name].since)


def belonging(keys: Keys, owner: str) -> list[str]:
    """Return the keys that belong with `owner`."""
    return [name for name, key in keys.items() if key.belongs == owner]


def _displaced_by_modes(value: Any) -> tuple[str, ...]:
    return ("modes_file", "covariance") + (("terms",) if is_list(value) else ())


def _displaced_by_kernel(value: Any) -> tuple[str, ...]:
    return ("modes", "modes_file") + (() if fold(value) == "matern" else ("smoothness",))


DIMENSIONS = {"interval": 1, "square": 2, "cube": 3}
SMOOTHNESS = {"exponential": 0.5, "matern": 1.5, "gaussian": math.inf}
_PRECONDITIONERS = get_args(SolverOptions.__annotations__["preconditioner"])

_first = partial(Key, since=FIRST_RELEASE)  # never for a new key: it would orphan stored runs
_free = partial(_first, identity=False)
_second = partial(Key, since="0.2.0")

_DOMAIN = {
    "shape": _first("of side 1", Choice(DIMENSIONS), displaces=("mesh",)),
    "cells": _first("the cells along a side", Whole(1, MAX_CELLS), belongs="shape"),
    "cell": _first("the kind of cell", None, "simplex", belongs="shape"),
    "mesh": _free("a Gmsh, XDMF, MED or Abaqus file", read_path, displaces=("shape", "mesh")),
    "facets": _free("a second file that holds the facet tags", read_path, belongs="mesh"),
    "grid": _first("the name of the XDMF grid or MED mesh", read_name, belongs="mesh"),
    "cell_tags": _free("the MeshTags of its cells", None, belongs="mesh"),
    "facet_tags": _free("the MeshTags of its facets", None, belongs="mesh"),
    "degree": _first("of the Lagrange elements", Whole(1, 3), 1),
    "quadrature": _first("the degree of the rule that integrates the modes", Whole(0, 100)),
    "refine": _first("how often every cell is cut", Whole(0, 20), 0),
    "map": _second("where each point of the mesh goes", None),
    "modes": _second("random displacements", None),
    "terms": _second("how many of those modes", Whole(1, limits.TERMS), belongs="modes"),
}
_FIELD = {
    "model": _first("the law of Θ", Choice(LAWS), "periodic"),
    "mean": _first("of the coefficient", ByRegion(zero_elsewhere=False), displaces=("median",)),
    "median": _second("of the coefficient", ByRegion(zero_elsewhere=False), displaces=("mean",)),
    "tensor": _second("a symmetric matrix that multiplies a", read_tensor),
    "modes": _first("the ψ_j as expressions", ByRegion("family"), displaces=_displaced_by_modes),
    "modes_file": _free("the ψ_j in a file", read_path, displaces=("modes", "covariance", "terms")),
    "terms": _first("how many modes", Whole(1, limits.TERMS), displaces=("share",)),
    "covariance": _first("of the field", Choice(SMOOTHNESS), displaces=_displaced_by_kernel),
    "variance": _first("of a, or of log a, at a point", Real(), 1.0, belongs="covariance"),
    "length": _first("one correlation length", read_vector, 1.0, belongs="covariance"),
    "smoothness": _first("ν, for matern", Real(), SMOOTHNESS["matern"], belongs="covariance"),
    "share": _first("of the variance", Real(below=1), belongs="covariance", displaces=("terms",)),
    "rotation": _second("of the lengths' axes, in degrees", read_vector, belongs="covariance"),
    "measurements": _second("a table of points and values of a", read_path, identity=False),
    "noise": _second("the standard deviation", Real(above=-math.inf), belongs="measurements"),
}
_PDE = {
    "source": _first("the right-hand side", ByRegion(), 0),
    "dirichlet": _first("the value of u", None),
    "neumann": _first("the value of a ∂u/∂n", None),
    "robin": _second("a ∂u/∂n = transfer · (value − u)", None),
    "reaction": _second("multiplies u", ByRegion()),
}
_RULE = {
    "kind": _first(
        "of rule",
        Choice(get_args(Kind.__value__)),
        "auto",
        displaces=lambda value: () if fold(value) == "file" else ("file",),
    ),
    "points": _first("how many points", Whole(1, MAX_POINTS)),
    "alpha": _first("the smoothness of spod", Real(above=1)),
    "shifts": _first("randomly shifted copies", Whole(0, 10_000), RuleSpec.shifts),
    "seed": _first("of the shifts and of montecarlo", Whole(0, 2**64 - 1), RuleSpec.seed),
    "file": _first("a generating vector or a net", read_path, displaces=("kind",)),
    "scale": _first("multiplies the sizes of the modes in the search", Real(), RuleSpec.scale),
}
_SOLVER = {
    "method": _first("of solving", Choice(tuple(SOLVERS)), SolverOptions.method),
    "tolerance": _first("on the error in the energy norm", Real(below=1), SolverOptions.tolerance),
    "max_iterations": _free("for one solve", Whole(1, 10**9), SolverOptions.max_iterations),
    "preconditioner": _first(
        "of the batched method", Choice(_PRECONDITIONERS), SolverOptions.preconditioner
    ),
    "petsc": _first("options of the plain method", read_petsc, {}),
    "group": _first("how many ranks solve each sample", Whole(1, 2**20), SolverOptions.group),
    "memory": _free("what one rank may use", read_size),
}
_OUTPUT = {
    "fields": _first("also write the mean and standard deviation of u", read_flag, Output.fields),
    "samples": _free("the format of the samples", Choice(("csv", "npy")), Output.samples),
    "checkpoint": _free("the seconds between checkpoints", read_seconds, Output.checkpoint),
    "points": _second("also write each sample's y", read_flag, Output.points, identity=False),
}
_analysing = partial(_second, identity=False)
_ANALYSIS = {
    "sobol": _analysing("first-order and total Sobol' indices", read_flag, AnalysisSpec.sobol),
    "quantiles": _analysing("the levels of the quantiles", None),
    "exceed": _analysing("thresholds, by quantity", None),
    "density": _analysing("the probability density", read_flag, AnalysisSpec.density),
    "surrogate": _analysing("fit the surrogates even so", read_flag, AnalysisSpec.surrogate),
    "checks": _analysing("extra solves at random points", Whole(8, 10_000), AnalysisSpec.checks),
}
KEYS = {
    "domain": _DOMAIN,
    "field": _FIELD,
    "pde": _PDE,
    "rule": _RULE,
    "solver": _SOLVER,
    "output": _OUTPUT,
    "analysis": _ANALYSIS,
}
TABLES = (
    "constants",
    "parameters",
    "domain",
    "field",
    "pde",
    "quantities",
    "rule",
    "solver",
    "output",
    "analysis",
)
"""Users choose the keys of `constants`, `parameters` and `quantities`."""

PATHS = [(name, key) for name in KEYS for key in KEYS[name] if KEYS[name][key].type is read_path]

PART = {
    "tags": _first("the regions, or the parts of the boundary", read_tags),
    "where": _first("a test of position", partial(read_formula, role="fixed")),
}
CONDITION = PART | {"value": _first("on this part of the boundary", None)}
ROBIN = CONDITION | {"transfer": _second("the coefficient of transfer", read_formula)}
PARAMETER = {
    "law": _second("of the parameter", Choice(PARAMETER_LAWS)),
    "mean": _second("of a normal one", Real(above=-math.inf)),
    "deviation": _second("its standard deviation", Real()),
    "median": _second("of a lognormal one", Real()),
    "sigma": _second("the standard deviation of its logarithm", Real()),
    "low": _second("the least value of a bounded one", Real(above=-math.inf)),
    "high": _second("its largest", Real(above=-math.inf)),
}
QUANTITIES = {
    "integral": _first("∫ weight · u", ByRegion("fixed")),
    "point": _first("u at a point", read_vector),
    "flux": _first("the outflow", None),
    "energy": _first("∫ a |∇u|²", read_flag),
}
"""The kinds of quantity. An entry of `[quantities]` has one of these keys, and perhaps `PART`'s."""
