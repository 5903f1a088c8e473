"""The tables of a case and their keys."""

COVARIANCE = ("covariance", "variance", "length", "smoothness", "share")
SHAPE = ("shape", "cells", "cell")
BESIDE_MESH = ("facets", "grid", "cell_tags", "facet_tags")

KEYS = {
    "domain": (*SHAPE, "mesh", *BESIDE_MESH, "degree", "quadrature", "refine"),
    "field": ("model", "mean", "modes", "modes_file", "terms", *COVARIANCE),
    "pde": ("source", "dirichlet", "neumann"),
    "rule": ("kind", "points", "alpha", "shifts", "seed", "file", "scale"),
    "solver": (
        "method",
        "tolerance",
        "max_iterations",
        "preconditioner",
        "petsc",
        "group",
        "memory",
    ),
    "output": ("fields", "samples", "checkpoint"),
}
TABLES = ("constants", "domain", "field", "pde", "quantities", "rule", "solver", "output")
"""Users choose the keys of `constants` and `quantities`."""

PATHS = (("domain", "mesh"), ("domain", "facets"), ("field", "modes_file"), ("rule", "file"))
REST = "rest"
"""In a table by region, the key for the cells that no other key names."""
