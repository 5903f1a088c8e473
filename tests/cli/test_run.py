"""`puq run` as a user starts it."""

import csv
import json
import re

import numpy as np
import pytest
from launching import EXAMPLES, puq, python, run_case

PAPER = EXAMPLES / "paper.toml"
SMALL = ("domain.cells=12", "field.terms=10", "rule.points=67")
RICH = (
    "output.fields=true",
    "quantities.flux={flux='left'}",
    "quantities.energy={energy=true}",
    "pde.dirichlet={left='x2', right=0}",
)


def sets(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def means(result):
    return [quantity["mean"] for quantity in result["quantities"].values()]


# The reference values are from a separate five-point-stencil program.
@pytest.mark.parametrize(
    ("beta", "expected"),
    [
        (2, (0.00878007126398219, 0.0052414737313775835)),
        (4, (0.008779253533363847, 0.005241351979511397)),
    ],
)
def test_the_papers_problem(tmp_path, beta, expected):
    settings = "domain.cells=32", f"constants.beta={beta}"
    result = run_case(PAPER, tmp_path, *settings, ranks=2, forked=False)
    assert means(result) == pytest.approx(expected, rel=1e-10, abs=0)
    assert (result["format"], result["ranks"], result["solves"]) == (1, 2, 4001)
    assert result["rule"]["alpha"] == beta
    for quantity, exact in zip(result["quantities"].values(), expected, strict=True):
        assert abs(quantity["mean"] - exact) < quantity["cubature_bound"] + 1e-15
        assert quantity["standard_error"] is quantity["total_error"] is None
    if beta == 2:
        variances = [quantity["variance"] for quantity in result["quantities"].values()]
        assert variances == pytest.approx([1.1056896779e-7, 4.428814696e-9], rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "settings",
    [
        (*SMALL, *RICH, "rule.shifts=3"),
        (*SMALL, "rule.points=2"),
        (*SMALL, *RICH, "solver.petsc.pc_type=gamg"),
    ],
    ids=["batched", "fewer points than ranks", "plain"],
)
def test_the_bits_do_not_depend_on_the_ranks(tmp_path, settings):
    def outcome(ranks):
        # The serial run has a new interpreter, and so another hash seed.
        result = run_case(PAPER, tmp_path / str(ranks), *settings, ranks=ranks, forked=ranks > 1)
        files = [(tmp_path / str(ranks) / name).read_bytes() for name in result["files"]]
        return result["quantities"], result["field"], files

    assert outcome(1) == outcome(2) == outcome(3)


@pytest.mark.parametrize(("ranks", "degree"), [(2, 1), (4, 2)])
def test_groups_of_two_ranks_agree_with_single_ranks(tmp_path, ranks, degree):
    import meshio

    settings = (*SMALL, *RICH, "rule.points=7", "pde.neumann={top='x1'}", f"domain.degree={degree}")
    settings += ("pde.dirichlet.bottom=x1",)  # which meets the flux's part
    single = run_case(PAPER, tmp_path / "single", *settings)
    grouped = run_case(PAPER, tmp_path / "grouped", *settings, "solver.group=2", ranks=ranks)
    assert grouped["solver"]["petsc"]["pc_type"] == "gamg"
    assert grouped["mesh"] == single["mesh"]
    assert means(grouped) == pytest.approx(means(single), rel=1e-11, abs=0)
    for name, found in grouped["quantities"].items():
        assert found["cubature_bound"] == pytest.approx(
            single["quantities"][name]["cubature_bound"]
        )
    one, two = (meshio.read(tmp_path / name / "fields.vtu") for name in ("single", "grouped"))
    for name, values in one.point_data.items():
        assert two.point_data[name] == pytest.approx(values, abs=1e-11)


def test_a_group_with_more_ranks_than_cells_is_refused(tmp_path):
    done = puq("run", PAPER, *sets("domain.cells=1", "solver.group=3"), ranks=3, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("2 cells are too few")) == (2, 1), done.stderr


def test_a_result_is_enough_to_repeat_the_run(tmp_path):
    import puq_hpc

    result = run_case(PAPER, tmp_path, *SMALL, "quantities={'=A1, \"b\"'={integral=1}}")
    assert result["versions"].keys() >= {"puq_hpc", "dolfinx", "petsc", "mpi"}
    assert result["not_measured"] == ["mesh", "truncation"]
    with (tmp_path / "samples.csv").open() as stream:
        header, *rows = csv.reader(stream)
    assert header == ["integral", "probe", '\'=A1, "b"']
    assert np.array(rows, dtype=float).mean(axis=0) == pytest.approx(means(result), 1e-14, 0)
    from_file = {"rule": {"kind": "file", "file": str(tmp_path / "lattice.txt")}}
    for case in (result["case"], result["case"] | from_file):
        assert [q.mean for q in puq_hpc.run(case).quantities.values()] == means(result)


def test_a_folder_resumes_its_case_and_refuses_another(tmp_path):
    first = run_case(PAPER, tmp_path, *SMALL, "rule.shifts=2")
    more = run_case(PAPER, tmp_path, *SMALL, "rule.shifts=5", "output.samples=npy")
    assert (first["solves"], more["solves"]) == (2 * 67, 3 * 67)
    assert np.load(tmp_path / "samples.npy").shape == (5 * 67, 2)
    assert more["quantities"]["integral"]["standard_error"] > 0

    stored = (tmp_path / "result.json").read_text()
    other = puq("run", PAPER, "--out", tmp_path, *sets(*SMALL, "constants.c=0.5"))
    assert other.returncode == 2
    assert "constants.c was 1" in other.stderr
    bad = puq("run", PAPER, "--out", tmp_path, "--overwrite", *sets(*SMALL, "constants.c=9"))
    assert bad.returncode == 2
    assert (tmp_path / "result.json").read_text() == stored
    assert run_case(PAPER, tmp_path, *SMALL, flags=["--overwrite"])["solves"] == 67


@pytest.mark.parametrize(
    ("setting", "words", "ranks"),
    [
        ("constants.c=6", "can fall to -0.9 near (0.50, 0.50)", 2),
        ("rule.pionts=7", "'points'", 2),
        ("field.mean=2 +* x1", "field.mean", 1),
        ("quantities.probe.point=[2, 0]", "outside the mesh", 3),
        ("pde.dirichlet={west=0}", "left", 2),
        ("field.modes=sqrt(9.5 - j + x1) / 99", "is NaN at", 3),
        ("domain.mesh=cut.msh", "cut.msh", 2),
    ],
)
def test_bad_input_gets_one_message(tmp_path, setting, words, ranks):
    mesh = (EXAMPLES / "groundwater.msh").read_bytes()
    (tmp_path / "cut.msh").write_bytes(mesh[: len(mesh) // 2])
    small = SMALL[1:] if "mesh" in setting else SMALL
    done = puq("run", PAPER, *sets(*small, setting), ranks=ranks, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count(words) == 1, done.stderr
    assert "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["cut.msh"]


def test_a_solve_that_does_not_converge_stops_the_run_and_names_the_sample(tmp_path):
    settings = sets(*SMALL, "solver.max_iterations=2", "solver.preconditioner=mean")
    done = puq("run", PAPER, "--out", tmp_path, *settings, ranks=2)
    assert done.returncode == 1
    assert re.search(r"\b1\b.*did not converge in 2 iterations", done.stderr), done.stderr
    assert not (tmp_path / "result.json").exists()


def test_a_kill_during_compilation_leaves_a_cache_that_works(tmp_path):
    killer = tmp_path / "killing-cc"
    killer.write_text('#!/bin/sh\ncase "$*" in *libffcx*) kill -9 $PPID;; *) exec cc "$@";; esac\n')
    killer.chmod(0o755)
    cache = {"PUQ_CACHE": str(tmp_path / "cache")}
    killed = puq("run", PAPER, *sets(*SMALL), cwd=tmp_path, env=cache | {"CC": str(killer)})
    assert killed.returncode == -9
    assert run_case(PAPER, tmp_path / "out", *SMALL, env=cache, ranks=2)["solves"] == 67


def test_help_loads_no_numerical_library():
    done = python("-X", "importtime", "-m", "puq_hpc", "--help")
    assert "lattice" in done.stdout
    assert not re.search("numpy|mpi4py|dolfinx", done.stderr)


def test_the_summary_is_readable(tmp_path):
    done = puq("run", PAPER, *sets(*SMALL), cwd=tmp_path)
    result = json.loads((tmp_path / "paper.out" / "result.json").read_text())
    row = next(line for line in done.stdout.splitlines() if line.startswith("probe")).split()
    bound = result["quantities"]["probe"]["cubature_bound"]
    assert 0 < abs(float(row[1]) - means(result)[1]) < bound / 5
    assert "Not measured: the mesh and truncation errors" in done.stdout
