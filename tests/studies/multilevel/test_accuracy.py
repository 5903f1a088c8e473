"""The true error, against closed forms and published values."""

import math

import numpy as np
import pytest
from launching import EXAMPLES
from lines import exact, line

import puq_hpc
from puq_hpc.studies.multilevel import degree, search

SINES = "j**-2 * sin(j*pi*x1)"


def sines(count):
    return [lambda x, j=j: np.sin(j * np.pi * x) / j**2 for j in range(1, count + 1)]


def check(result, answer, tol, name="q"):
    found = result.quantities[name]
    assert abs(found.mean - answer) <= found.total_error <= tol * abs(answer)


def test_the_papers_limit_from_16_cells():
    # From a separate five-point-stencil program, extrapolated to h = 0; good to 1e-9.
    result = puq_hpc.run(EXAMPLES / "paper.toml", {"domain.cells": 16}, tol=1e-6)
    check(result, 0.00880797536, 1e-6, "integral")
    check(result, 0.00524502144, 1e-6, "probe")
    assert result.details["mesh"]["cells"] <= 2 * 256**2  # plain P1 would need 2048²
    points = [level["points"] for level in result.details["levels"]]
    assert points == sorted(points, reverse=True) and points[0] > points[-1]


@pytest.mark.parametrize("model", ["periodic", "affine"])
def test_all_four_moments_and_the_parts_of_the_error(model):
    result = puq_hpc.run(line(SINES, model=model, terms=3), tol=1e-6)
    mean, *shape = exact(sines(3), model)
    check(result, mean, 1e-6)
    found, errors = result.quantities["q"], result.details["errors"]["q"]
    assert [found.variance, found.skewness, found.kurtosis] == pytest.approx(shape, rel=2e-3)
    parts = [errors[part] for part in ("truncation", "mesh", "cubature", "solver")]
    assert sum(part["value"] for part in parts) == pytest.approx(found.total_error, rel=1e-6, abs=0)
    assert [part["kind"] for part in parts] == ["guaranteed", *["estimated"] * 3]
    assert errors["mesh_order"] == pytest.approx(2, abs=0.05)


def test_a_mean_field_solution_that_is_exact_on_every_mesh():
    pde = {"source": "0", "dirichlet": {"left": "1", "right": "0"}}
    case = line(["2*x1"], cells=2, pde=pde, quantities={"q": {"flux": "right"}})
    slope = 2 * np.cos(np.pi * (np.arange(100) + 0.5) / 100) / 6**0.5
    check(puq_hpc.run(case, tol=1e-7), np.mean(slope / np.log1p(slope)), 1e-7)


def test_a_mode_that_the_first_meshes_average_away():
    result = puq_hpc.run(line(["sin(16*pi*x1)"], cells=2), tol=1e-4)
    check(result, exact([lambda x: np.sin(16 * np.pi * x)])[0], 1e-4)


def test_ripples_of_the_mean_that_the_first_meshes_average_away():
    pde = {"source": "0", "dirichlet": {"left": "1", "right": "0"}}
    case = line(["0"], mean="1 + sin(64*pi*x1)/2", cells=2, pde=pde)
    result = puq_hpc.run(case | {"quantities": {"q": {"flux": "right"}}}, tol=1e-3)
    check(result, math.sqrt(3) / 2, 1e-3)  # the harmonic mean


def test_a_jump_of_the_source_within_a_cell():
    pde = {"source": "2 * (x1 > 0.5438)"}
    result = puq_hpc.run(line(["1"], cells=9, pde=pde), tol=3e-4)
    check(result, (1 / 6 - 0.5438**2 / 2 + 0.5438**3 / 3) / math.sqrt(1 - 1 / 6), 3e-4)
    assert not result.details["errors"]["q"]["extrapolated"]


def test_a_jump_close_to_a_node():
    case = line(["1.2*(x1 < 0.37)", "0.8*(x1 > 0.71)"], model="affine")
    steps = [lambda x: 1.2 * (x < 0.37), lambda x: 0.8 * (x > 0.71)]
    check(puq_hpc.run(case, tol=1e-4), exact(steps, "affine", (0.37, 0.71))[0], 1e-4)


def test_a_probe_close_to_a_node():
    result = puq_hpc.run(line(["1"], quantities={"q": {"point": [0.503]}}), tol=1e-5)
    check(result, 0.503 * 0.497 / 2 / math.sqrt(1 - 1 / 6), 1e-5)


def test_a_corner_lowers_the_order_on_an_imported_mesh(tmp_path):
    nodes = [(-1, -1), (0, -1), (-1, 0), (0, 0), (1, 0), (-1, 1), (0, 1), (1, 1)]
    cells = ["1 2 4", "1 4 3", "3 4 7", "3 7 6", "4 5 8", "4 8 7"]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "8"]
    lines += [f"{i} {x} {y} 0" for i, (x, y) in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", "6", *(f"{i} 2 2 1 1 {c}" for i, c in enumerate(cells, 1))]
    (tmp_path / "l.msh").write_text("\n".join([*lines, "$EndElements\n"]))
    domain = {"mesh": str(tmp_path / "l.msh"), "degree": 2, "refine": 1}
    result = puq_hpc.run(line(["1"], domain=domain), tol=3e-4)
    check(result, 0.2140758036140825 / math.sqrt(1 - 1 / 6), 3e-4)  # the L-shape's known energy
    assert result.details["errors"]["q"]["mesh_order"] == pytest.approx(4 / 3, abs=0.1)


def test_the_plain_solver_gives_the_same_means():
    case = line(SINES, terms=2)
    batched, plain = (
        puq_hpc.run(case, {"solver.method": m}, tol=1e-3) for m in ("batched", "plain")
    )
    assert plain.quantities["q"].mean == pytest.approx(batched.quantities["q"].mean, rel=1e-9)


@pytest.mark.parametrize("source", ["formula", "list", "file"])
def test_fine_meshes_take_the_largest_modes_in_any_order(source, tmp_path):
    sizes = [3.0 ** -abs(j - 13.25) / 2 for j in range(1, 41)]
    case = line("3**-abs(j - 13.25) / 2", terms=40)
    if source == "list":
        case = line([repr(size) for size in sizes])
    if source == "file":
        np.save(tmp_path / "modes.npy", np.outer(sizes, np.ones(9)))
        case["field"] = {"mean": "1", "modes_file": str(tmp_path / "modes.npy")}
    result = puq_hpc.run(case, tol=1e-5)
    t, w = np.polynomial.laguerre.laggauss(40)  # E[1/a] = ∫ exp(−t) Π I₀(t ψ_j/√6) dt
    check(result, w @ np.i0(np.outer(t, sizes) / 6**0.5).prod(axis=1) / 12, 1e-5)
    assert result.details["levels"][-1]["terms"] < 40
    assert result.details["errors"]["q"]["truncation"]["kind"] == "estimated"


def test_a_mean_near_zero_and_the_looser_of_two_tolerances():
    case = line(["1"], quantities={"q": {"integral": "x1 - 0.499"}})
    answer = 0.001 / 12 / math.sqrt(1 - 1 / 6)
    check(puq_hpc.run(case, tol=1e-5), answer, 1e-5)
    loose = puq_hpc.run(case, tol=1e-12, atol=1e-7)
    check(loose, answer, 1e-7 / answer)
    assert loose.details["errors"]["q"]["allowed"] == 1e-7


def test_a_constant_quantity_has_no_shape():
    found = puq_hpc.run(line(["x1"], quantities={"q": {"flux": True}}), tol=1e-8).quantities["q"]
    assert found.mean == pytest.approx(1, abs=1e-10)
    assert found.skewness is found.kurtosis is None


def test_the_series_beyond_its_terms_is_reported(caplog):
    result = puq_hpc.run(line(SINES, terms=2, cells=32), tol=1e-6)
    longer = puq_hpc.run(line(SINES, terms=40, cells=32), tol=1e-6)
    rest = longer.quantities["q"].mean - result.quantities["q"].mean
    assert 0.3 < result.details["errors"]["q"]["beyond_terms"] / rest < 3
    assert caplog.text.count("Its series goes on") == 1


@pytest.mark.parametrize(
    ("modes", "terms", "beyond"),
    [
        (["0.5", "0.2"], None, None),
        ("0.5 * (floor(4*x1) == j - 1)", 4, 0),
        ("where(j <= 2, 0.1 * cos(j*x1), 0)", 2, 0),
        (lambda x, j: [0.5, 0.2][j - 1] + 0 * x[0], 2, None),
        (lambda x: 0.5 + 0 * x[0], 1, None),
    ],
)
def test_a_series_that_ends_has_nothing_beyond(modes, terms, beyond):
    result = puq_hpc.run(line(modes, terms=terms), tol=1e-2)
    assert result.details["errors"]["q"]["beyond_terms"] == beyond


@pytest.mark.parametrize("modes", ["0.1 * cos(j*x1)", "0.01 * j^-0.7 * sin(j*pi*x1)"])
def test_a_series_that_does_not_decay_has_an_unknown_truncation_error(modes):
    case = line(modes, terms=5, cells=32)
    measured = puq_hpc.run(case, errors=True)
    assert measured.details["errors"]["q"]["truncation"] is None
    assert measured.quantities["q"].total_error is None
    with pytest.raises(puq_hpc.ToleranceError, match="does not decay") as caught:
        puq_hpc.run(case, tol=1e-2)
    details = caught.value.result.details
    assert (details["tolerance"]["met"], details["errors"]["q"]["beyond_terms"]) == (
        False,
        "unknown",
    )


def test_the_rest_of_a_list_or_of_a_covariance_is_estimated():
    field = {"mean": "1", "covariance": "exponential", "variance": 0.002, "length": 0.5}
    for case, few, many in (
        (line(["0.5", "0.2"]), 1, 2),
        (line("0.5 * (floor(4*x1) == j - 1)"), 3, 4),
        (line(None, cells=64) | {"field": field}, 4, 60),
    ):
        short, long = (puq_hpc.run(case, {"field.terms": n}, tol=1e-5) for n in (few, many))
        rest = long.quantities["q"].mean - short.quantities["q"].mean
        assert 0.4 < short.details["errors"]["q"]["beyond_terms"] / rest < 2.5


def test_fields_are_on_the_cases_own_mesh(tmp_path):
    result = puq_hpc.run(line(["1"], output={"fields": True}), tol=1e-4, out=tmp_path)
    x = result.fields.nodes[:, 0]
    first, second = (5 / 6) ** -0.5, (5 / 6) ** -1.5  # E[1/a] and E[1/a²]
    assert len(x) == 9
    assert result.fields.mean == pytest.approx(first * x * (1 - x) / 2)
    assert result.fields.deviation == pytest.approx((second - first**2) ** 0.5 * x * (1 - x) / 2)
    assert (tmp_path / "fields.vtu").exists()


@pytest.mark.parametrize("source", [1e-120, 1e120])
def test_the_moments_hold_in_units_whose_fourth_powers_are_out_of_range(source):
    usual, scaled = (
        puq_hpc.run(line(["sin(pi*x1)"], pde={"source": size}), tol=1e-3).quantities["q"]
        for size in (1, source)
    )
    assert scaled.variance / source**2 == pytest.approx(usual.variance, rel=1e-9)
    assert scaled.variance_error / source**2 == pytest.approx(usual.variance_error, rel=1e-3)
    assert (scaled.skewness, scaled.kurtosis) == pytest.approx((usual.skewness, usual.kurtosis))


def test_finer_meshes_loosen_the_solver_and_keep_the_moments(monkeypatch):
    case, changes = EXAMPLES / "paper.toml", {"domain.cells": 16, "field.terms": 8}
    changes |= {"solver.preconditioner": "scaled"}
    loose = puq_hpc.run(case, changes, tol=1e-4)
    own, *finer = (level["solver_tolerance"] for level in loose.details["levels"])
    assert own is None and min(finer) >= 1e-10
    monkeypatch.setattr(search, "_WORTH", math.inf)
    for name, tight in puq_hpc.run(case, changes, tol=1e-4).quantities.items():
        found, error = loose.quantities[name], loose.details["errors"][name]["solver"]["value"]
        assert 0 < abs(found.mean - tight.mean) <= error < 0.03 * 1e-4 * tight.mean
        assert found.variance == pytest.approx(tight.variance, rel=1e-5)


def test_a_solver_that_proves_too_loose_is_tightened(monkeypatch):
    chosen = search.Search._tolerance
    monkeypatch.setattr(
        search.Search,
        "_tolerance",
        lambda *given: chosen(*given) if given[1].plan.tolerance else 0.01,
    )
    result = puq_hpc.run(line(SINES, terms=3), tol=1e-6)
    check(result, exact(sines(3), "periodic")[0], 1e-6)
    assert (result.details["levels"][-1]["solver_tolerance"] or 0) < 1e-7


@pytest.mark.parametrize(("x", "advised"), [(0.3, True), (0.25, False)])
def test_a_higher_degree_is_advised_for_a_probe_within_cells(x, advised, monkeypatch):
    monkeypatch.setattr(degree, "_LONG", 0.01)
    case = line(SINES, terms=2, quantities={"q": {"point": [x]}})
    low, high = (puq_hpc.run(case, {"domain.degree": p}, tol=1e-6).details for p in (1, 2))
    assert any("Degree 2, or a mesh" in text for text in low["warnings"]) == advised
    assert (8 * high["mesh"]["cells"] <= low["mesh"]["cells"]) == advised
