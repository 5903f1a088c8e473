import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import ndtr

from puq_hpc.cli.main import main
from puq_hpc.rules.cbc.analytic import analytic_merit
from puq_hpc.rules.cbc.merit import merit
from puq_hpc.rules.weights import pod_weights, product_weights, spod_weights

# LatNet Builder's vector and merit for n = 1009, α = 2 and the product weights j^-2.
LATNET = [1, 390, 265, 180, 147, 491, 58, 188, 347, 279]
PRODUCT = "--weights product --decay j**-2"
BUILD = f"build --points 1009 --dims 10 {PRODUCT} --start 1,390"
SIZES = 0.2 * np.arange(1.0, 6) ** -4


@pytest.fixture
def lattice(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            code = main(["lattice", *line.split()])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    return run


def test_build_prints_n_z_and_merit(lattice):
    expected = {"n": 1009, "z": LATNET, "merit": pytest.approx(0.00261646, rel=2e-6)}
    assert json.loads(lattice(f"{BUILD} --json -o z.txt")) == expected
    assert json.loads(lattice(f"merit z.txt {PRODUCT} --json")) == expected
    assert json.loads(lattice(f"merit z.txt {PRODUCT} --dims 3 --json"))["z"] == LATNET[:3]
    assert lattice(f"merit z.txt {PRODUCT}").startswith("merit 0.0026164")


def test_without_a_name_the_file_goes_to_standard_output(lattice, tmp_path):
    lattice(f"{BUILD} -o z.txt")
    assert lattice(BUILD) == (tmp_path / "z.txt").read_text()
    assert np.loadtxt("z.txt").tolist() == [10, 1009, *LATNET]


@pytest.mark.parametrize(
    ("flags", "criterion"),
    [
        ("product --alpha 3", lambda z: merit(z, 128, product_weights(SIZES), 3)),
        ("pod", lambda z: merit(z, 128, pod_weights(SIZES), 2)),
        ("SPOD", lambda z: merit(z, 128, spod_weights(SIZES, 4), 4)),
        ("analytic", lambda z: analytic_merit(z, 128, SIZES)),
        ("analytic --shifted", lambda z: analytic_merit(z, 128, SIZES, shifted=True)),
    ],
)
def test_the_flags_choose_the_criterion(lattice, flags, criterion):
    flags = f"--weights {flags} --decay 0.2/j^4 --json --points 2^7"
    built = json.loads(lattice(f"build --dims 5 {flags} -o z.npy"))
    assert built["merit"] == pytest.approx(criterion(built["z"]), rel=1e-9, abs=0)
    assert json.loads(lattice(f"merit z.npy {flags}")) == built


def test_an_interlaced_rule_is_built_rated_and_converted(lattice):
    flags = "--weights interlaced --decay 0.1*j**-3 --json"
    built = json.loads(lattice(f"build --points 64 --dims 4 {flags} -o q.txt"))
    assert (built["factor"], built["modulus"], len(built["z"])) == (3, 67, 12)
    assert json.loads(lattice(f"merit q.txt {flags}"))["merit"] == pytest.approx(built["merit"])
    lattice("convert q.txt --to dnet -o net.txt")
    assert lattice("points net.txt") == lattice("points q.txt")
    assert "not one for this rule" in lattice(f"merit net.txt {flags}", 2)
    assert "plattice, dnet" in lattice("convert q.txt --to kuo", 2)


def test_points_are_listed_exactly(lattice):
    lattice(f"{BUILD} -o z.txt")
    exact = np.outer(np.arange(1009), LATNET) % 1009 / 1009
    for line in ("-o x.csv", "--dims 2 -o x.npy", "--seed 3 -o shifted.npy"):
        lattice(f"points z.txt {line}")
    assert np.array_equal(np.loadtxt("x.csv", delimiter=","), exact)
    assert np.array_equal(np.load("x.npy"), exact[:, :2])
    shifted = np.load("shifted.npy")
    assert shifted[0].min() > 0 and np.allclose(shifted, (exact + shifted[0]) % 1)


def test_normal_parameters_are_listed_after_the_shift_and_the_tent(lattice):
    lattice(f"{BUILD} -o z.txt")
    lattice("points z.txt --seed 3 -o x.npy")
    lattice("points z.txt --seed 3 --model lognormal -o xi.npy")
    assert np.allclose(ndtr(np.load("xi.npy")), 1 - np.abs(2 * np.load("x.npy") - 1), 0, 1e-14)
    assert "Give --seed too" in lattice("points z.txt --model lognormal", 2)


def test_convert_writes_other_tools_layouts(lattice):
    lattice(f"{BUILD} -o z.txt")
    assert lattice("convert z.txt --to kuo --dims 2") == "1 1\n2 390\n"
    assert lattice("convert z.txt --to plain --dims 2") == "1\n390\n"
    lattice("convert z.txt -o z.npy")
    assert np.load("z.npy").tolist() == LATNET
    assert "1009 # points" in lattice("convert z.npy --points 1009")


def test_a_search_that_stalls_or_has_no_bound_says_so(lattice, caplog):
    lattice("build --points 1009 --dims 20 --weights spod --decay 2*j**-2")
    assert "repeats components" in caplog.text
    out = lattice("build --points 67 --dims 4 --weights analytic --decay 0.5 --json")
    assert json.loads(out)["merit"] is None and "no bound" in caplog.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"build --points 1000 --dims 3 {PRODUCT}", "997 and 1009"),
        (f"build --points 2^40 --dims 3 {PRODUCT}", "2^30"),
        (f"build --points 67 --dims 1000000000 {PRODUCT}", "dimensions"),
        (f"build --points 67 --dims 0 {PRODUCT}", "not a count"),
        (f"build --points 67 --dims 3 {PRODUCT} --alpha 1", "above 1"),
        (f"build --points 67 --dims 3 {PRODUCT} --start 1,x", "list of components"),
        (f"build --points 67 --dims 1 {PRODUCT} --start 1,5", "Shorten the start"),
        (f"build --points 67 --dims 3 {PRODUCT} -o absent/z.txt", "Create its folder"),
        (f"build --points 67 --dims 3 {PRODUCT} --shifted", "only --weights analytic"),
        ("build --points 67 --dims 3 --weights pod --decay 2-j", "at j = 3"),
        ("build --points 67 --dims 3 --weights pod --decay k**-2", "--decay"),
        ("build --points 67 --dims 3 --weights interlaced --decay 0.1", "64 and 128"),
        ("build --points 64 --dims 3 --weights interlaced --decay 0.1 --alpha 5", "2, 3 or 4"),
        (f"merit absent.txt {PRODUCT}", "absent.txt: cannot be read"),
        (f"merit z.txt {PRODUCT} --dims 3", "has 2 dimensions"),
        ("merit z.txt --weights analytic --decay 0.6 --points 8", "Σβ_j < 1"),
        ("points z.txt", "Ask for fewer"),
        ("convert z.txt --to npy", "needs a file"),
    ],
)
def test_bad_input_gets_status_2_and_the_cause(lattice, tmp_path, line, message):
    (tmp_path / "z.txt").write_text(f"# lattice\n# embedded\n2\n{2**32}\n1\n3\n")
    assert message in lattice(line, 2)


def test_neither_mpi_nor_dolfinx_is_loaded():
    script = f"""
import sys
from puq_hpc.cli.main import main
main({["lattice", *BUILD.split(), "--json"]})
print(sorted({{"mpi4py", "dolfinx", "petsc4py"}} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("}\n[]\n")
