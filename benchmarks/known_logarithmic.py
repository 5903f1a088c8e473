"""Problems of the logarithmic models whose means are known without puq_hpc."""

import itertools
from pathlib import Path

import numpy as np
from known_answers import gauss, texts, torsion, value
from known_cases import END, FED, ONE, Known
from numpy.polynomial import hermite_e
from scipy.optimize import brentq
from scipy.special import i0

FOLDER = Path("results/tolerance")
EXPECTED_EXP = {  # E exp(tΘ)
    "lognormal": lambda t: np.exp(t * t / 2),
    "logperiodic": lambda t: i0(2**0.5 * t),
    "loguniform": lambda t: np.sinc(3**0.5 * 1j * t / np.pi).real,
}
CELL = {"source": "0", "dirichlet": {"left": "1", "right": "0"}}
OUTFLOW = {"flux": "right"}


def case_of(domain, model, field, pde, quantities):
    if isinstance(domain, tuple):
        domain = dict(zip(("shape", "cells", "degree", "cell"), domain, strict=False))
    field = {"model": model, "median": "1", **field}
    named = {f"q{i}": quantity for i, quantity in enumerate(quantities)}
    return {"domain": domain, "field": field, "pde": pde, "quantities": named}


def modes_at(field, x):
    """Return the modes at the points x of [0, 1]; those of exp(−r/ℓ) have a closed form."""
    if "modes" in field:
        return np.array([value(text, [x, x], j) for j, text in enumerate(texts(field), start=1)])
    c = 1 / field["length"]
    w = np.array(
        [
            brentq(lambda w, j=j: w - 2 * np.arctan2(c, w) - j * np.pi, j * np.pi, (j + 1) * np.pi)
            for j in range(field["terms"])
        ]
    )[:, None]
    shapes = (w * np.cos(w * x) + c * np.sin(w * x)) / np.sqrt((w * w + c * c) / 2 + c)
    return np.sqrt(field["variance"] * 2 * c / (w * w + c * c)) * shapes


def mean_factor(case, breaks=()):
    """Return points of [0, 1], weights, and E[a/ā] there, which is also E[ā/a]."""
    x, w, _ = gauss(sorted({*np.linspace(0, 1, 65), *breaks}), 16)
    return x, w, EXPECTED_EXP[case["field"]["model"]](modes_at(case["field"], x)).prod(axis=0)


def in_series(case, median=None, jumps=()):
    """Return the means for a u′ = 1 and u(0) = 0: integrals of E[1/a]."""
    quantities = case["quantities"].values()
    x, w, factor = mean_factor(case, [*jumps, *(q["point"][0] for q in quantities if "point" in q)])
    slope = w * factor / value(median or case["field"]["median"], [x])
    return [slope @ (x < q["point"][0] if "point" in q else 1 - x) for q in quantities]


def in_parallel(case):
    """Return the outflow where a varies only across the flow: the integral of E[a]."""
    _, w, factor = mean_factor(case)
    return [w @ factor]


def harmonic(case):
    """Return E[1/∫(1/a)] for a few normal parameters, by a tensor Gauss rule."""
    x, w, _ = gauss(np.linspace(0, 1, 5), 16)
    modes, (nodes, weights) = modes_at(case["field"], x), hermite_e.hermegauss(24)
    index = np.array(list(itertools.product(range(24), repeat=len(modes))))
    values = 1 / (np.exp(-nodes[index] @ modes) @ w)
    return [np.average(values, weights=weights[index].prod(axis=1))]


def two_layers():
    """Write [0, 1] as a Gmsh file, with sand up to 3/8 and clay beyond."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", 4, '0 1 "left"']
    lines += ['0 2 "right"', '1 3 "sand"', '1 4 "clay"', "$EndPhysicalNames", "$Nodes", 9]
    lines += [*(f"{i + 1} {i / 8} 0 0" for i in range(9)), "$EndNodes", "$Elements", 10]
    lines += [f"{i} 1 2 {3 + (i > 3)} 1 {i} {i + 1}" for i in range(1, 9)]
    lines += ["9 15 2 1 1 1", "10 15 2 2 2 9", "$EndElements\n"]
    FOLDER.mkdir(parents=True, exist_ok=True)
    (path := FOLDER / "two-layers.msh").write_text("\n".join(map(str, lines)))
    return {"mesh": str(path)}


def logarithmic_problems():
    """Yield the problems."""

    def known(name, tolerances, answer, *words):
        case = case_of(*words)
        return Known(name, case, lambda: answer(case), tolerances)

    def rough(terms, length=0.3, variance=1.0):
        return {"covariance": "exponential", "length": length, "variance": variance, "terms": terms}

    line, square, normal, both = ("interval", 8), ("square", 8), "lognormal", (1e-2, 1e-3)
    sines = {"modes": "j**-2 * sin(j*pi*x1)", "terms": 100}
    for model, tight in ((normal, 1e-4), ("logperiodic", 1e-6), ("loguniform", 1e-5)):
        yield known(f"1D, {model}", (1e-2, tight), in_series, line, model, sines, FED, [END, ONE])
        name = f"1D, {model}, exponential"
        yield known(name, both, in_series, line, model, rough(20), FED, [END, ONE])
    for name, tolerances, field, quantity in (
        ("log-variance 3", (3e-2, 3e-3), rough(50, variance=3.0), END),
        ("log-variance 3 in one mode", (3e-2, 3e-3), {"modes": ["3**0.5"]}, END),
        ("short correlation", (3e-2, 3e-3), rough(200, length=0.03), END),
        ("probe off the nodes", both, sines, {"point": [0.3]}),
        ("a mode finer than the mesh", both, {"modes": ["0.5", "sin(64*pi*x1)"]}, END),
        ("slow decay", both, {"modes": "sin(j*pi*x1) / j", "terms": 200}, END),
    ):
        yield known(f"1D, {name}", tolerances, in_series, line, normal, field, FED, [quantity])
    layers = {"median": {"sand": "1", "clay": "0.01"}, "modes": ["0.5", "x1 > 0.375", "x1"]}
    yield known(
        "1D, layers by region",
        both,
        lambda case: in_series(case, "where(x1 < 0.375, 1, 0.01)"),
        *(two_layers(), normal, layers, FED, [END, {"point": [0.25]}]),
    )
    cut = {"median": "where(x1 < 0.3, 1, 0.1)", "modes": ["0.5", "1.2 * (x1 > 0.3)"]}
    yield known(
        "1D, jumps that cut cells",
        (3e-2, 3e-3),
        lambda case: in_series(case, jumps=[0.3]),
        *(line, normal, cut, FED, [END]),
    )
    yield known("1D, conductance", both, harmonic, line, normal, rough(3), CELL, [OUTFLOW])
    across = {"modes": "cos(j*pi*x2) / j", "terms": 30}
    yield known(
        "2D, layers along the flow", both, in_parallel, square, normal, across, CELL, [OUTFLOW]
    )
    along, probe = {"modes": "cos(j*pi*x1) / j", "terms": 12}, {"point": [0.75, 0.5]}
    quadratic = ("square", 4, 2, "quadrilateral")
    yield known("2D, degree 2, layers", both, in_series, quadratic, normal, along, FED, [probe])
    cosines = ["0.5*cos(pi*x1)", "0.5*cos(pi*x2)", "0.4*cos(pi*x1)*cos(pi*x2)"]
    yield known(  # by a tensor Gauss rule and a spectral method, to 1e-6
        "2D, flow cell of three modes",
        (1e-2, 1e-4),
        lambda _: [1.00657478122, 0.741266247272],
        *(square, normal, {"modes": cosines}, CELL, [OUTFLOW, {"point": [0.25, 0.25]}]),
    )
    yield known(
        "3D, constant modes",
        (1e-2,),
        lambda _: [np.exp(0.625) * torsion(3)],
        *(("cube", 4), normal, {"modes": ["1", "0.5"]}, {"source": "1"}, [ONE]),
    )
