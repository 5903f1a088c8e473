"""Over random fields, the true error never exceeds `cubature_bound`."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, model_of, paper

from puq_hpc import run
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.run import integrate
from puq_hpc.rules.io.writing import write_points
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.spec import RuleSpec

SPACES = [
    *(("interval", degree) for degree in (1, 2, 3)),
    *(("triangle", degree) for degree in (1, 2)),
    ("quadrilateral", 1),
    ("tetrahedron", 1),
]
NODES = {1: 48, 2: 24, 3: 13}  # a side, of the product rule that gives the truth


def random_case(random, cell, degree, number):
    """Return a case whose modes wave, jump or stand still, with Σβ_j up to 0.85.

    By `number`, u is 0 on the boundary; or is given on all of it, so that the fluxes' parts meet
    others; or has a Neumann part too; or is driven by two Dirichlet parts alone.
    """
    d, terms = DIMENSIONS[cell], random.integers(1, 4)

    def shape():
        phase = "+".join(f"({random.normal(0, 4)})*x{i + 1}" for i in range(d))
        wave = f"cos({phase} + {random.uniform(0, 6)})"
        return random.choice([wave, f"where({wave} > 0, 1, -0.3)", "1", "-1"])

    mean = f"{10 ** random.uniform(-2, 2)} * (1.5 + {shape()})"
    sizes = random.dirichlet(np.ones(terms)) * random.uniform(0.1, 0.85) * np.sqrt(6)
    value, source = f"{random.normal(0, 3)} + 0.1 * {shape()}", f"0.3 + {shape()}"
    beside = {"bottom": f"x1 * {shape()}"} if d > 1 else {}
    pde = [
        {"source": source},
        {"source": source, "dirichlet": f"{value} + x1"},
        {"source": source, "dirichlet": {"left": value, **beside}, "neumann": {"right": shape()}},
        {"source": 0, "dirichlet": {"left": value, "right": shape()}},
    ][number]
    return {
        "domain": {**SHAPES[cell], "cells": (9, 4, 3)[d - 1], "degree": degree},
        "field": {"mean": mean, "modes": [f"{size} * ({mean}) * {shape()}" for size in sizes]},
        "pde": pde,
        "quantities": {
            "weighted": {"integral": shape()},
            "point": {"point": random.uniform(0.2, 0.8, d).tolist()},
            "energy": {"energy": True},
            "side": {"flux": "left"},
            "patch": {"flux": True, "where": "x1 < 0.6" if d == 1 else "x1 + x2 < 0.6"},
        },
        "solver": {"tolerance": 1e-13},
    }


def product_rule(model, nodes):
    """Return the means by Gauss–Chebyshev quadrature, which knows nothing of lattices."""
    line = (np.arange(nodes) + 0.5) / (2 * nodes) - 0.25
    y = np.array(list(itertools.product(line, repeat=model.terms)))
    batches = np.split(y, range(model.batch, len(y), model.batch))
    return np.vstack([model.evaluate(batch).values for batch in batches]).mean(axis=0)


def random_rules(random, terms, folder):
    """Yield built lattices, and from files arbitrary ones, with zeros and shared factors."""
    for shifts in (0, 2):
        for kind in ("spod", "analytic"):
            yield RuleSpec(kind, int(random.choice([3, 5, 8, 9, 17, 31])), shifts=shifts)
        for _ in range(3):
            n = int(random.integers(2, 20))
            write_points(folder / "z.txt", Lattice(np.r_[1, random.integers(0, n, terms - 1)], n))
            yield RuleSpec("file", n, shifts=shifts, seed=n, file=folder / "z.txt")


@pytest.mark.parametrize(("cell", "degree"), SPACES)
def test_the_true_error_never_exceeds_the_bound(tmp_path, cell, degree):
    random, shares = np.random.default_rng([DIMENSIONS[cell], degree, len(cell)]), []
    for number in range(4):
        case = random_case(random, cell, degree, number)
        with model_of(case) as model, make_communicators(MPI.COMM_SELF) as comms:
            truth = product_rule(model, NODES[model.terms])
            doubt = np.abs(truth - product_rule(model, NODES[model.terms] - 1))
            slack = doubt + 20 * model.solver_error
            for spec in random_rules(random, model.terms, tmp_path):
                result = integrate(model, spec, comms)
                bounds = np.array([q.cubature_bound for q in result.quantities.values()], float)
                copies = np.array([values.mean(axis=1) for values in result.samples.values()])
                errors = np.abs(copies - truth[:, None]).max(axis=1)
                assert (errors <= bounds + slack).all(), spec
                clear = bounds > 100 * slack
                shares += list(errors[clear] / bounds[clear])
    assert len(shares) > 100  # of 320: often the bound decided, and not the slack
    assert max(shares) > 0.3


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_the_bound_is_attained(method):
    """With one constant mode, the energy is C/(1 + β sin 2πy): the majorant itself."""
    case = {
        "domain": {"shape": "interval", "cells": 8},
        "field": {"mean": "2", "modes": ["3"]},
        "pde": {"source": "1", "dirichlet": 5},
        "quantities": {"energy": {"energy": True}},
        "solver": {"method": method},
    }
    with model_of(case) as model, make_communicators(MPI.COMM_SELF) as comms:
        found = integrate(model, RuleSpec("spod", 4), comms).quantities["energy"]
        error = abs(found.mean - product_rule(model, 48)[0])
    assert error == pytest.approx(found.cubature_bound, rel=1e-4)


def test_the_constant_of_a_flux_is_attained():
    """With one constant mode and no source, flux and energy are C·(1 + β sin 2πy)."""
    case = {
        "domain": {"shape": "square", "cells": 4},
        "field": {"mean": "2", "modes": ["3"]},
        "pde": {"source": 0, "dirichlet": {"left": 7, "right": 4}},
        "quantities": {"flux": {"flux": "right"}, "energy": {"energy": True}},
    }
    with model_of(case) as model:
        assert model.solver.constants == pytest.approx([2 * 3, 2 * 3**2], rel=1e-12)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 2), *SPACES[-2:]])
def test_both_solvers_find_the_same_constants(cell, degree):
    case = random_case(np.random.default_rng(degree), cell, degree, 2)
    with model_of(case) as batched, model_of(case, "solver.method=plain") as plain:
        assert plain.solver.constants == pytest.approx(batched.solver.constants, rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_constant_covers_the_correction_at_a_junction(degree):
    """On one square the correction is much of a flux, whose slope in Θ is at most C·β."""
    random, shares = np.random.default_rng(degree), []
    for _ in range(6):
        slopes = random.normal(size=4)
        case = {
            "domain": {"shape": "square", "cells": 1, "degree": degree},
            "constants": dict(zip("ABCD", slopes.tolist(), strict=True)),
            "field": {"mean": 1, "modes": ["1e-4 * where(A*x1 + B*x2 > 0, 1, -1)"]},
            "pde": {"source": 0, "dirichlet": "C*x1 + D*x2"},
            "quantities": {"flux": {"flux": "left"}},
        }
        with model_of(case) as model:
            low, high = model.evaluate(np.array([[-0.25], [0.25]])).values[:, 0]
            shares.append(abs(high - low) / 2 / (model.solver.constants[0] * model.ratios[0]))
    assert 0.2 < max(shares) <= 1


@pytest.mark.parametrize("number", range(4))
def test_the_bound_holds_with_a_tensor_a_reaction_and_a_robin_part(tmp_path, number):
    random, shares = np.random.default_rng(number), []
    case = random_case(random, "triangle", 1, number)
    case["field"]["tensor"] = [[3, -1], [-1, 0.5]]
    case["pde"] |= {"reaction": "x1", "robin": {"top": {"transfer": "2 + x1", "value": 1}}}
    case["quantities"]["cooled"] = {"flux": "top"}
    if number == 0:
        case["pde"]["dirichlet"] = []
    with model_of(case) as model, make_communicators(MPI.COMM_SELF) as comms:
        truth = product_rule(model, NODES[model.terms])
        slack = (
            np.abs(truth - product_rule(model, NODES[model.terms] - 1)) + 20 * model.solver_error
        )
        for spec in random_rules(random, model.terms, tmp_path):
            result = integrate(model, spec, comms)
            bounds = np.array([q.cubature_bound for q in result.quantities.values()], float)
            copies = np.array([values.mean(axis=1) for values in result.samples.values()])
            errors, proved = np.abs(copies - truth[:, None]).max(axis=1), np.isfinite(bounds)
            assert proved.tolist() == [name != "energy" for name in model.names]
            assert (errors <= bounds + slack)[proved].all(), spec
            shares += list(errors[bounds > 100 * slack] / bounds[bounds > 100 * slack])
    assert max(shares) > 0.01


def test_a_tensor_that_varies_within_cells_gets_no_bound():
    case = paper(4, 2)
    case["field"]["tensor"] = ["1 + x1", "1"]
    reasons = set(run(case).details["no_bound"].values())
    assert reasons == {"it is proved only for a tensor that is constant within each cell"}
