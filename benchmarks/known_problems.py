"""Problems whose means are known without puq_hpc, for the benchmarks of `--tol`."""

import itertools
from pathlib import Path

import numpy as np
from known_answers import layered, mean_inverse, spectral, torsion
from known_cases import ENDS, ONE, Known, make
from small_features import small_feature

FOLDER = Path("results/tolerance")
L_SHAPE = 0.2140758036140825  # ∫u for −Δu = 1 on (−1, 1)² without a quadrant, as published


def l_shape(cells):
    """Write the L-shaped domain as a Gmsh file, with that many cells along a short side."""
    boxes = [(i, k) for i in range(-cells, cells) for k in range(-cells, cells) if i < 0 or k >= 0]
    corners = [[(i, k), (i + 1, k), (i + 1, k + 1), (i, k + 1)] for i, k in boxes]
    number = {node: n for n, node in enumerate(sorted({c for box in corners for c in box}), 1)}
    triangles = [[box[0], *box[first : first + 2]] for box in corners for first in (1, 2)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(number)]
    lines += [f"{n} {i / cells} {k / cells} 0" for (i, k), n in number.items()]
    lines += ["$EndNodes", "$Elements", len(triangles)]
    for n, triangle in enumerate(triangles, start=1):
        lines.append(f"{n} 2 2 1 1 {' '.join(str(number[node]) for node in triangle)}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    (path := FOLDER / f"l-shape-{cells}.msh").write_text(
        "\n".join(map(str, lines)) + "\n$EndElements\n"
    )
    return {"mesh": str(path)}


PAPER_MODES = "j**-2 * sin(j*pi*x1) * sin(j*pi*x2)"
PAPER = make(
    ("square", 16), "periodic", "2", PAPER_MODES, "x2", [ONE, {"point": [0.375, 0.125]}], 100
)
PAPER_LIMIT = [0.00880797536, 0.00524502144]  # by a five-point stencil, extrapolated; to 1e-9


def problems():
    """Yield the benchmark's problems."""

    def one_d(name, tolerances, *args, jumps=(), absolute=False, **kwargs):
        case = make(*args, **kwargs)
        return Known(name, case, lambda: layered(case, jumps), tolerances, absolute)

    def smooth(name, tolerances, size, most, *args, **kwargs):
        case = make(*args, **kwargs)
        return Known(name, case, lambda: spectral(case, size, most), tolerances)

    def uniform(name, tolerances, values, domain, model, quantities):
        case = make(domain, model, "2", ["1", "0.5"], "1", quantities)
        return Known(
            name, case, lambda: mean_inverse(case["field"]) * np.array(values()), tolerances
        )

    line, sines, middle = ("interval", 8), "j**-2 * sin(j*pi*x1)", {"point": [0.5]}
    yield one_d("1D, 30 modes", (1e-3, 1e-6), line, "periodic", "2", sines, "x1", [ONE, middle], 30)
    yield one_d("1D, affine", (1e-4, 1e-7), line, "affine", "1", sines, "1", [ONE], 4)
    yield one_d(
        "1D, u₀ exact on every mesh",
        (1e-4, 1e-8),
        line,
        "periodic",
        "1",
        sines,
        "0",
        [{"flux": "left"}, {"energy": True}],
        4,
        dirichlet={"left": "1", "right": "0"},
    )
    yield one_d(
        "1D, probe off the nodes",
        (1e-4, 1e-6),
        line,
        "periodic",
        "2",
        sines,
        "1",
        [{"point": [0.3137]}],
        3,
    )
    yield one_d(
        "1D, jumps that cut cells",
        (1e-3, 1e-4),
        line,
        "affine",
        "1",
        ["1.2*(x1 < 0.37)", "0.8*(x1 > 0.71)"],
        "1",
        [ONE],
        jumps=(0.37, 0.71),
    )
    yield one_d(
        "1D, a mode finer than the mesh",
        (1e-3, 1e-5),
        ("interval", 2),
        "periodic",
        "1",
        ["0.1", "0.8*sin(16*pi*x1)"],
        "1",
        [ONE],
    )
    yield one_d(
        "1D, mean near zero",
        (1e-2, 1e-4),
        line,
        "periodic",
        "2",
        ["0.3*x1", "sin(pi*x1)"],
        "1",
        [{"integral": "x1 - 0.5"}],
    )
    yield one_d(
        "1D, degree 2, contrast 20",
        (1e-5, 1e-8),
        ("interval", 4, 2),
        "periodic",
        "1",
        ["2.2*sin(pi*x1)"],
        "1",
        [ONE],
    )
    yield Known("2D, the paper", PAPER, lambda: PAPER_LIMIT, (1e-3, 1e-4, 1e-5, 1e-6))
    k = "floor(-0.5 + sqrt(0.25 + 2*j))"
    eigel = (
        f"1.094 * j**-2 * cos(2*pi*(j - {k}*({k} + 1)/2)*x1) * cos(2*pi*({k}*({k} + 3)/2 - j)*x2)"
    )
    case = make(("square", 8), "affine", "1", eigel, "1", [ONE], 50)
    yield Known("2D, Eigel et al.", case, lambda: [0.190117**2], (1e-2, 1e-3))
    waves = ["0.9*cos(pi*x1)", "0.6*sin(2*pi*x2)", "0.3*x1*x2"]
    yield smooth(
        "2D, degree 2, quadrilaterals",
        (1e-4, 1e-6),
        22,
        216,
        ("square", 4, 2, "quadrilateral"),
        "affine",
        "1.5 + x1",
        waves,
        "exp(x2)",
        [ONE],
    )
    yield smooth(
        "2D, mean near zero",
        (1e-2, 1e-3),
        22,
        36,
        ("square", 8),
        "periodic",
        "2",
        ["x1", "sin(pi*x2)"],
        "1",
        [{"integral": "x1 - 0.5"}],
    )
    odd = [{"integral": "x1 - 0.5"}]
    case = make(("square", 8), "periodic", "2", ["cos(pi*x1)", "x2"], "x2", odd)
    yield Known("2D, mean zero (absolute)", case, lambda: [0.0], (1e-6, 1e-8), absolute=True)
    yield uniform(
        "2D, probe off the nodes",
        (1e-2, 1e-3),
        lambda: [torsion(2, (0.31, 0.57))],
        ("square", 8),
        "periodic",
        [{"point": [0.31, 0.57]}],
    )
    yield one_d(
        "2D, jumps along cells",
        (1e-3, 1e-6),
        ("square", 4),
        "periodic",
        "1",
        ["1.5*(x1 < 0.25)", "1.0*(x1 > 0.5)"],
        "1",
        [ONE, {"flux": "left"}],
        jumps=(0.25, 0.5),
        dirichlet=ENDS,
    )
    yield one_d(
        "2D, jumps that cut cells",
        (1e-2, 2e-3),
        ("square", 4),
        "affine",
        "1",
        ["1.2*(x1 < 0.3)", "0.9*(x1 > 0.6)"],
        "1",
        [ONE],
        jumps=(0.3, 0.6),
        dirichlet=ENDS,
    )
    yield uniform("L-shape", (1e-2, 1e-3, 1e-4), lambda: [L_SHAPE], l_shape(4), "periodic", [ONE])
    yield uniform(
        "L-shape, degree 2, energy",
        (1e-3, 1e-5),
        lambda: [L_SHAPE],
        l_shape(2) | {"degree": 2},
        "affine",
        [{"energy": True}],
    )
    centre = [0.5, 0.5, 0.5]
    yield uniform(
        "3D, tetrahedra",
        (3e-2, 3e-3),
        lambda: [torsion(3), torsion(3, centre)],
        ("cube", 4),
        "periodic",
        [ONE, {"point": centre}],
    )
    yield smooth(
        "3D, hexahedra",
        (1e-2, 1e-3),
        9,
        16,
        ("cube", 4, 1, "hexahedron"),
        "affine",
        "1",
        ["0.8*cos(pi*x1)*x3", "0.5*x2"],
        "1 + x1",
        [ONE],
    )


def _solid(random, d):
    """Return a problem whose smooth modes vary in every direction."""
    modes = []
    for share in random.dirichlet(np.ones(2)) * random.uniform(0.5, 1.4):
        waves = [f"{random.uniform(0, 9 if d == 2 else 3):.2f}*x{i + 1}" for i in range(d)]
        modes.append(f"{share:.3f}*sin({' + '.join(waves)} + {random.uniform(0, 6):.2f})")
    point = random.uniform(0.15, 0.85, d).round(3).tolist() if random.random() < 0.6 else [0.5] * d
    weight = {"integral": f"x1 - {random.uniform(0.3, 0.45):.2f}"}
    quantity = [ONE, weight, {"point": point}][random.integers(3)]
    degree = int(random.integers(1, 3)) if d == 2 else 1
    domain = ("square" if d == 2 else "cube", int(random.integers(2, 11 if d == 2 else 5)), degree)
    domain += ("quadrilateral",) if d == 2 and random.random() < 0.4 else ()
    model = str(random.choice(["periodic", "affine"]))
    case = make(domain, model, "1 + x2", modes, "exp(x1 - x2)", [quantity])
    most = 2.3 if d == 3 else 3.5 if "point" in quantity else 4.5
    size = 22 if d == 2 else 9
    tolerances = (10 ** -random.uniform(1.5, most),)
    return Known(f"{d}D, smooth, any", case, lambda: spectral(case, size, 36), tolerances)


def _corner(random):
    """Return the L-shape, from any first mesh and at any degree."""
    domain = l_shape(int(random.integers(1, 8))) | {"degree": int(random.integers(1, 4))}
    modes = [f"{size:.3f}" for size in random.uniform(0, 0.8, 2)]
    case = make(domain, str(random.choice(["periodic", "affine"])), "1", modes, "1", [ONE])
    tolerances = (10 ** -random.uniform(1.5, 3.7),)
    return Known("L-shape, any", case, lambda: [L_SHAPE * mean_inverse(case["field"])], tolerances)


def _broad(seed):
    """Yield problems with no small feature, most of them in 1D, where fine meshes are cheap."""
    random = np.random.default_rng(seed)
    for number in itertools.count():
        if number % 10 in (3, 5, 8):
            yield (
                _solid(random, 3 if number % 30 == 8 else 2)
                if number % 10 != 5
                else _corner(random)
            )
            continue
        flat = number % 5 == 4
        model, terms = str(random.choice(["periodic", "affine"])), int(random.integers(1, 5))
        shares = random.dirichlet(np.ones(terms)) * random.uniform(0.4, 1.7)
        rough, jumps, modes = random.random() < 0.35, [], []
        for share in shares:
            if rough and random.random() < 0.7:
                jumps.append(round(random.uniform(0.1, 0.9), 4))
                modes.append(f"{share:.3f}*(x1 {random.choice(['<', '>'])} {jumps[-1]})")
            else:
                wave, phase = random.integers(1, 5 if flat else 14), random.uniform(0, 3)
                modes.append(f"{share:.3f}*sin({wave}*pi*x1 + {phase:.2f})")
        point = [round(random.uniform(0.05, 0.95), 4) if random.random() < 0.7 else 0.5]
        quantity = [
            ONE,
            {"integral": f"x1 - {random.uniform(0.3, 0.7):.2f}"},
            {"point": point + [0.5] * flat},
            {"energy": True},
            {"flux": "left"},
        ][random.integers(5)]
        degree = 1 if flat else int(random.choice([1, 1, 2, 3]))
        domain = ("square" if flat else "interval", int(random.integers(2, 13)), degree)
        ends = {"left": str(random.choice(["0", "0.2"])), "right": "0"}
        mean, source = random.choice(["1", "1 + x1", "exp(x1)"]), random.choice(["1", "cos(2*x1)"])
        if rough and random.random() < 0.5:
            jumps.append(round(random.uniform(0.1, 0.9), 4))
            step = f"{random.uniform(0.5, 4):.1f}*(x1 > {jumps[-1]})"
            mean, source = (f"{mean} + {step}", source) if random.random() < 0.5 else (mean, step)
        case = make(domain, model, str(mean), modes, str(source), [quantity], dirichlet=ends)
        digits = random.uniform(2, (2.7 if flat else 4) if jumps else (3.5 if flat else 7))
        place, kind = "2D in layers" if flat else "1D", "jumps" if jumps else "smooth"
        name = f"{place}, {kind}, {next(iter(quantity))}"
        yield Known(name, case, lambda c=case, at=jumps: layered(c, at), (10**-digits,))


def random_problems(count, seed):
    """Yield problems with random data. Two in five have a small feature."""
    broad = _broad(seed)
    for number in range(count):
        small = number % 5 in (1, 3)
        yield small_feature(np.random.default_rng([seed, number])) if small else next(broad)
