"""What a study runs, what it reuses, and what it refuses."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from meshing import GMSH_FILES
from solving import paper
from studying import column, study

import puq_hpc
from puq_hpc.fields.laws import PERIODIC
from puq_hpc.report.study import read_study
from puq_hpc.rules.io.writing import write_points
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.studies.convergence import run as convergence
from puq_hpc.studies.convergence.outcomes import recall
from puq_hpc.studies.convergence.variants import ladder_points, nearest_points
from puq_hpc.support.errors import InputError

SMALL = {"values": [17, 31], "reference": 127}  # 17 + 31 + 67 + 127 solves


@pytest.fixture
def opened(monkeypatch):
    """The refinements of each model that is set up."""
    calls, real = [], convergence.open_model

    def counted(loaded, refinements, **options):
        calls.append(refinements)
        return real(loaded, refinements, **options)

    monkeypatch.setattr(convergence, "open_model", counted)
    return calls


def uniform(**rule):
    """With a = 2 + Θ(y), u is u₀/a, and E[1/a] is known."""
    case = paper(8, 1, rule=rule, pde={"source": "1"}, output={"fields": True})
    case["field"]["modes"], case["solver"] = "3", {"tolerance": 1e-14}
    return case


def test_errors_are_those_of_a_closed_form(tmp_path):
    (curve,) = study(tmp_path, "points", uniform(), values=[3, 5, 7], reference=67)["curves"]
    means = [
        np.mean(1 / (2 + 3 * np.sin(2 * np.pi * np.arange(n) / n) / 6**0.5)) for n in (3, 5, 7)
    ]
    expected = np.abs(np.array(means) * np.sqrt(4 - 9 / 6) - 1)
    for series in curve["series"]:
        assert column(series, "relative_error") == pytest.approx(expected, rel=1e-7, abs=0)
    assert [series["norm"] for series in curve["series"]] == ["absolute", "absolute", "L2"]


def test_with_shifts_the_fields_error_is_that_of_one_copy_too(tmp_path):
    record = study(tmp_path, "points", uniform(shifts=9), values=[3], reference=67)
    integral, _, field = (series["rows"][0] for series in record["curves"][0]["series"])
    of_all = abs(integral["mean"] / record["curves"][0]["series"][0]["reference"] - 1)
    assert field["relative_error"] == pytest.approx(3 * of_all, rel=1e-7)


def test_means_are_those_of_plain_runs(tmp_path):
    def mean(case):
        return puq_hpc.run(case, {"rule.points": 257}).quantities["probe"].mean

    points = study(tmp_path / "n", "points", paper(), values=[257], reference=127)
    assert column(points["curves"][0]["series"][1], "mean") == [mean(paper())]
    terms = study(tmp_path / "s", "terms", paper(), "rule.points=257", values=[2])
    assert column(terms["curves"][0]["series"][1], "mean") == pytest.approx([mean(paper(8, 2))])
    mesh = study(tmp_path / "h", "mesh", paper(), "rule.points=257", values=[4, 8])
    assert column(mesh["curves"][0]["series"][1], "mean")[1] == pytest.approx(mean(paper()))


def test_each_mesh_is_set_up_once_and_a_finished_study_not_at_all(tmp_path, opened):
    request = {"vary": ["rule.kind=spod,analytic"], "values": [4, 8]}
    first = study(tmp_path, "mesh", paper(), **request)
    assert (opened, first["solves"]) == ([2, 1, 0], 2 * 3 * 31)
    again = study(tmp_path, "mesh", paper(), **request)
    assert (len(opened), again["solves"], again["curves"]) == (3, 0, first["curves"])
    finer = study(tmp_path, "mesh", paper(), reference=32, **request)
    assert (opened[3:], finer["solves"]) == ([3], 2 * 31)


def test_rules_share_a_reference_and_models_do_not(tmp_path, opened):
    choices = ["rule.kind=spod,interlaced", "field.model=periodic,affine"]
    record = study(tmp_path, "points", paper(), vary=choices, **SMALL)
    curves = record["curves"]
    assert [column(c["series"][0], "value") for c in curves] == [[17, 31]] * 2 + [[16, 32]] * 2
    assert [c["reference"]["kind"] for c in curves] == ["analytic", "interlaced"] * 2
    assert (len(opened), record["solves"]) == (2, 4 * 48 + 67 + 127 + 64 + 128)


def test_lost_and_damaged_outcomes_are_restored_without_solves(tmp_path):
    first = study(tmp_path, "points", paper(), "output.fields=true", **SMALL)
    one, other, third, _ = sorted((tmp_path / "runs").glob("*.json"))
    one.unlink()
    other.write_text(other.read_text()[:100])
    np.save(third.with_suffix(".npy"), np.zeros(81))
    again = study(tmp_path, "points", paper(), "output.fields=true", **SMALL)
    assert (again["solves"], again["curves"]) == (0, first["curves"])
    one.write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="needs a newer puq_hpc"):
        study(tmp_path, "points", paper(), "output.fields=true", **SMALL)


def test_the_first_releases_record_and_outcomes_are_read_as_they_are():
    folder = Path(__file__).parents[2] / "stored" / "0.1.0-study" / "run"
    points = [recall(folder, path.stem).rule.points for path in folder.glob("runs/*.json")]
    assert sorted(points) == [4, 5, 8, 11, 16, 16, 31, 32]
    stored = json.loads((folder / "study.json").read_text())
    added = {"warnings": [], "begun_by": "0.1.0"}
    assert read_study(folder).to_json() | {"format": 1} == stored | added


def test_another_case_is_refused_and_overwrites_only_once_it_is_valid(tmp_path):
    study(tmp_path, "points", paper(), **SMALL)
    with pytest.raises(InputError, match=r"constants\.c was 1"):
        study(tmp_path, "points", paper(), "constants.c=0.5", **SMALL)
    with pytest.raises(InputError, match="study was"):
        study(tmp_path, "terms", paper())
    with pytest.raises(InputError, match="must stay positive"):
        study(tmp_path, "points", paper(), vary=["constants.c=1,50"], overwrite=True, **SMALL)
    assert study(tmp_path, "points", paper(), **SMALL)["solves"] == 0
    assert study(tmp_path, "points", paper(), overwrite=True, **SMALL)["solves"] == 242


def test_a_changed_lattice_file_is_not_taken_for_the_old_one(tmp_path):
    def means(z):
        write_points(tmp_path / "z.txt", Lattice(np.array(z), 64), least=8)
        case = paper(8, 2, rule={"file": str(tmp_path / "z.txt")})
        series = study(tmp_path / "out", "points", case)["curves"][0]["series"][0]
        assert column(series, "value") == [8, 16, 32, 64]
        return column(series, "mean")

    assert means([1, 19]) != means([1, 1])


def test_a_warning_that_holds_for_many_runs_is_logged_once_and_recorded_for_each(tmp_path, caplog):
    write_points(tmp_path / "z.txt", Lattice(np.array([1, 1]), 64), least=8)
    case = paper(4, 2, rule={"file": str(tmp_path / "z.txt")})
    (curve,) = study(tmp_path / "out", "points", case, values=[32, 64], reference=17)["curves"]
    assert ["repeats components" in warning for warning in curve["warnings"]] == [True, True]
    assert caplog.messages == curve["warnings"][:1]


def test_errors_within_the_references_own_are_not_fitted(tmp_path):
    record = study(tmp_path, "points", uniform(), values=[3, 4, 67], reference=13)
    assert column(record["curves"][0]["series"][0], "left_out") == [None, None, "reference"]


def test_truncation_errors_within_the_rules_own_are_not_fitted(tmp_path):
    changes = "rule.kind=montecarlo", "rule.points=64"
    (curve,) = study(tmp_path, "terms", paper(8, 32), *changes)["curves"]
    assert column(curve["series"][0], "value") == [1, 2, 4, 8, 16]
    assert "cubature" in column(curve["series"][0], "left_out")


def test_a_mean_of_zero_has_no_relative_error(tmp_path):
    case = uniform() | {"quantities": {"odd": {"integral": "x1 - x2"}}}
    series = study(tmp_path, "points", case, **SMALL)["curves"][0]["series"][0]
    assert column(series, "relative_error") == [None, None]
    assert (column(series, "left_out"), series["rate"]) == (["solver"] * 2, None)


def test_a_mesh_file_is_refined_and_counts_by_its_contents(tmp_path):
    mesh = shutil.copy(GMSH_FILES / "triangle.msh", tmp_path / "part.msh")
    case = uniform(points=7) | {"quantities": {"integral": {"integral": "1"}}}
    case["domain"] = {"mesh": str(mesh), "degree": 2}
    (curve,) = study(tmp_path / "out", "mesh", case)["curves"]
    assert (curve["axis"], column(curve["series"][0], "value")) == ("refinements", [0, 1, 2])
    assert curve["series"][0]["rate"] > 3
    assert 2 < curve["series"][1]["rate"] < curve["series"][1]["theory"] == 3  # it has corners
    shutil.copy(GMSH_FILES / "quadrilateral.msh", mesh)
    with pytest.raises(InputError, match="the mesh's hash"):
        study(tmp_path / "out", "mesh", case)


def test_modes_from_a_file_keep_their_own_mesh(tmp_path):
    np.save(tmp_path / "modes.npy", np.random.default_rng(0).random((2, 25)))
    case = paper(4, field={"mean": "2", "modes_file": str(tmp_path / "modes.npy")})
    (curve,) = study(tmp_path / "out", "mesh", case)["curves"]
    assert (column(curve["series"][0], "value"), curve["reference"]["value"]) == ([4, 8, 16], 32)
    with pytest.raises(InputError, match="2 cells a side do not come from refining 4"):
        study(tmp_path / "out", "mesh", case, values=[2, 4])


@pytest.mark.parametrize(
    ("kind", "request_", "words"),
    [
        ("points", {"vary": ["rule.points=17,31"]}, "Use --values"),
        ("points", {"vary": ["rule.kind"]}, "needs a key and different values"),
        ("points", {"vary": ["constants.c=1,,2"]}, "needs a key and different values"),
        ("points", {"vary": ["constants.c=1,2", "constants.c=3"]}, "given twice"),
        ("points", {"vary": ["rule.knid=spod,analytic"]}, "Did you mean 'kind'"),
        ("points", {"vary": ["rule.kind=spod,sobol"]}, "sobol"),
        ("points", {"vary": ["solver.group=1,2"]}, "the whole job"),
        ("points", {"vary": ["constants.c=1,2,3,4,5", "rule.seed=1,2,3,4,5"]}, "25 curves"),
        ("points", {"vary": ["constants.c=1,50"]}, "must stay positive"),
        ("points", {"vary": ["pde.source=max(x1,x2),log(x1-2)"]}, "is NaN"),
        ("points", {"vary": ["quantities.probe.point=[0.5,0.5],[2,2]"]}, "outside the mesh"),
        ("points", {"reference": 31, "reference_kind": "spod"}, "no better than"),
        ("points", {"vary": ["field.model=affine"], "reference_kind": "analytic"}, "periodic"),
        ("terms", {"values": [2, 6]}, "the reference has 6 terms"),
        ("terms", {"reference": 1}, "the reference has 1 term,"),
        ("mesh", {"values": [4, 12]}, "from 4, 8, 16"),
        ("mesh", {"values": [0, 4]}, "do not come from refining"),
        ("mesh", {"values": [4, 8], "reference": 8}, "must be finer"),
        ("mesh", {"values": [4], "reference": 2**20}, "the limit is"),
    ],
)
def test_bad_requests_are_refused_before_any_solve(tmp_path, kind, request_, words):
    with pytest.raises(InputError, match=words):
        study(tmp_path / "out", kind, paper(), **request_)
    assert not (tmp_path / "out").exists()


def test_the_numbers_of_points_that_rules_take():
    primes = [17, 31, 67, 127, 257, 503, 1009, 2003, 4001, 8009]
    assert [ladder_points("spod", 2**m, PERIODIC) for m in range(4, 14)] == primes
    assert [nearest_points("interlaced", n) for n in primes] == [2**m for m in range(4, 14)]
    assert [nearest_points("spod", n) for n in (1000, 1024, 10)] == [997, 1024, 11]
    assert nearest_points("montecarlo", 1000) == 1000
