import json
import math
import re
import tomllib

import numpy as np
import pytest
from launching import EXAMPLES, python

from puq_hpc.case.keys import KEYS
from puq_hpc.case.load import load_case, vary
from puq_hpc.case.records import MeshFile, ModesFile, Shape
from puq_hpc.fields.covariances import Matern
from puq_hpc.problem import Energy, SolverOptions
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.errors import InputError

PAPER = EXAMPLES / "paper.toml"
X = np.array([[0.25, 0.75], [0.5, 0.125], [0, 0]])
MATERN = ["field.covariance=Matérn", "field.variance=0.1", "field.length=[0.5, 0.25]"]
RICH = """
[constants]
k = "floor(j / 2)"
size = 2
[domain]
mesh = "meshes/part.msh"
refine = "size - 1"
[field]
mean = { clay = 0.5, 7 = "3", REST = "1 + x" }
modes = ["k", { clay = "j * x" }, 0.1]
[pde]
dirichlet = { left = 1, 3 = "y" }
neumann = [{ where = "y > 0.99", value = 2 }, { tags = ["well", "9"], value = "x" }]
[quantities]
"a, b/c" = { integral = "y", tags = "clay", where = "x < 0.5" }
out = { flux = 3 }
all = { flux = true }
Energy = { energy = true }
[solver]
petsc = { -PC_type = "GAMG", ksp_rtol = 1e-9, ksp_view = false }
memory = "1.5 GiB"
"""


def at(function, j=1):
    return np.broadcast_to(function.bind(X)(j), 2).tolist()


@pytest.fixture
def rich(tmp_path):
    (tmp_path / "meshes").mkdir()
    (tmp_path / "meshes/part.msh").touch()
    (tmp_path / "rich.toml").write_text(RICH)
    return tmp_path / "rich.toml"


def test_the_papers_case():
    case = load_case(PAPER)
    assert case.domain.source == Shape(2, 128) and case.solver == SolverOptions()
    assert case.rule == RuleSpec("spod", 4001)
    assert len(case.field.modes.terms) == 100 and len(set(map(id, case.field.modes.terms))) == 1
    expected = np.sin(3 * np.pi * X[0]) * np.sin(3 * np.pi * X[1]) / 9
    assert at(case.field.modes.terms[2].rest, 3) == pytest.approx(expected)
    assert case.quantities["probe"].point == (0.375, 0.125)
    assert case.equation.dirichlet is None and at(case.equation.source.rest) == [0.5, 0.125]


def test_regions_boundaries_and_quantities(rich):
    case = load_case(rich)
    assert case.domain.source == MeshFile(rich.parent / "meshes/part.msh")
    assert case.domain.refine == 1
    mean, modes = case.field.mean, case.field.modes.terms
    assert {tag: at(f) for tag, f in mean.regions} == {"clay": [0.5, 0.5], 7: [3, 3]}
    assert at(mean.rest) == [1.25, 1.75]
    assert at(modes[1].regions[0][1], 2) == [0.5, 1.5] and at(modes[1].rest) == [0, 0]
    assert [c.patch.tags for c in case.equation.dirichlet] == [("left",), (3,)]
    top, well = case.equation.neumann
    assert at(top.patch.test) == [0, 0] and well.patch.tags == (9, "well")
    assert well.patch.key == f"{rich}: pde.neumann[2]"
    weight = case.quantities["a, b/c"].weight
    assert at(dict(weight.regions)["clay"]) == [0.5, 0] and at(weight.rest) == [0, 0]
    assert case.quantities["out"].patch.tags == (3,) and case.quantities["all"].patch.tags == ()
    assert case.quantities["Energy"] == Energy()
    assert case.solver.method == "plain" and case.solver.memory == 3 * 2**29
    assert case.solver.petsc == {"pc_type": "gamg", "ksp_rtol": "1e-09", "ksp_view": "false"}
    assert vary(case, ["field.mean.rest=none"]).field.mean.rest is None


@pytest.mark.parametrize(
    "settings",
    [
        [],
        [*MATERN, "field.share=0.9"],
        ["field.covariance=exp(-R)*size", "field.terms=4"],
        ["field.covariance=min(x1, y1)", "field.terms=4"],
        ["domain.shape=cube", "domain.cells=2", "field.model=affine", "pde.dirichlet=0"],
    ],
)
def test_the_resolved_case_loads_to_itself_from_anywhere(rich, monkeypatch, settings):
    monkeypatch.chdir(rich.parent)
    resolved = load_case("rich.toml", settings).resolved
    monkeypatch.chdir("/")
    assert load_case(json.loads(json.dumps(resolved, allow_nan=False))).resolved == resolved


def test_equivalent_spellings_resolve_alike():
    tables = {
        "Constants": {"c": "1", "beta": np.float32(2)},
        "DOMAIN": {"Shape": " Square ", "cells": "2^7", "cell": "simplex", "degree": 1.0},
        "field": {"mean": 2.0, "modes": "C*J^-Beta*Sin(j*PI*x)*sin(j * π * Y)", "terms": "100"},
        "pde": {"source": {"rest": "y"}},
        "quantities": {"integral": {"Integral": 1}, "probe": {"point": ("3/8", 0.125, 0)}},
        "rule": {"Kind": "SPOD", "points": np.int64(4001), "alpha": None},
        "solver": {"Max-Iterations": 500},
        "output": {"fields": "No", "samples": "CSV"},
    }
    assert load_case(tables).resolved == load_case(PAPER).resolved


def test_a_list_keeps_the_modes_that_terms_leaves_out(rich):
    assert load_case(rich).field.modes.untruncated() is None
    modes = load_case(rich, ["field.terms=2"]).field.modes
    whole = modes.untruncated()
    assert (modes.count, whole.count, at(whole.terms[2].rest)) == (2, 3, [0.1, 0.1])


def test_overrides():
    case = load_case(PAPER, ["Rule.Points = 17", "constants.C=1/2", "quantities.PROBE.point=[0,1]"])
    assert case.rule.points == 17 and case.quantities["probe"].point == (0, 1)
    assert case.resolved["constants"] == {"c": "1 / 2", "beta": 2}
    same = {"rule": {"points": 17}, "constants.c": "1/2", "quantities.probe": {"point": [0, 1]}}
    assert vary(load_case(PAPER), same).resolved == case.resolved
    changed = vary(case, ['quantities."a.b=c".energy=true', "quantities.probe=none"])
    assert list(changed.quantities) == ["integral", "a.b=c"]
    assert list(vary(case, ()).quantities) == ["integral", "probe"]
    assert vary(case, ["field.mean.clay=5"]).resolved["field"]["mean"] == {"clay": "5", "rest": "2"}
    assert vary(case, ["solver.petsc.pc_type=none"]).solver.petsc == {"pc_type": "none"}
    assert vary(case, [f"rule.seed={2**63 + 1}"]).rule.seed == 2**63 + 1


def test_defaults_follow_a_varied_case():
    case = load_case(PAPER, ["rule.kind=none", "rule.points=none"])
    assert (case.rule.kind, case.rule.points) == ("auto", 1009)
    assert vary(case, {"field.model": "affine"}).rule == RuleSpec("auto", 1024)
    assert vary(case, {"solver.group": 2}).solver.method == "plain"


def test_setting_one_alternative_removes_the_others(rich, monkeypatch):
    monkeypatch.chdir(rich.parent / "meshes")
    case = load_case(PAPER, ["domain.mesh=part.msh", *MATERN])
    assert case.domain.source.path == rich.parent / "meshes/part.msh"
    assert case.field.modes.kernel == Matern(0.1, (0.5, 0.25), 1.5)
    case = vary(case, ["field.smoothness=2", "field.share=0.9"])
    assert (case.field.modes.count, case.field.modes.share) == (None, 0.9)
    assert vary(case, ["field.covariance=gaussian"]).field.modes.kernel.smoothness == math.inf
    assert vary(case, ["domain.cells=3", "domain.shape=square"]).domain.source == Shape(2, 3)
    assert len(load_case(PAPER, ['field.modes=["x", 1]']).field.modes.terms) == 2
    modes = load_case(PAPER, ["field.modes_file=part.msh"]).field.modes
    assert modes == ModesFile(case.domain.source.path, None)
    np.save("z.npy", np.arange(1, 101))
    case = load_case(PAPER, ["rule.file=z.npy", "rule.points=101"])
    assert case.rule.kind == "file" and vary(case, ["rule.kind=Monte Carlo"]).rule.file is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("rule.pionts=3", "rule.pionts: unknown key. Did you mean 'points'?"),
        ("feild.mean=3", "feild: unknown key. Did you mean 'field'?"),
        ("points=3", "as in rule.points"),
        ("constants.betta=3", "Did you mean 'beta'?"),
        ("constants.X=3", "constants.X: expressions use x already"),
        ("constants.c=nan", "constants.c: must be a finite number"),
        ("constants.c=true", "constants.c: must be a number"),
        ("domain.shape=squar", "domain.shape: unknown choice 'squar'. Did you mean 'square'?"),
        ("domain.cell=hexahedron", "domain.cell: unknown choice"),
        ("domain.cells=2.5", "domain.cells: must be a whole number"),
        ("domain.cells=true", "domain.cells: must be a number"),
        ("domain.cells=0", "domain.cells: must be at least 1"),
        ("domain.cells=100000", "20,000,000,000 cells, over the limit"),
        ("domain.refine=12", "over the limit"),
        ("domain.degree=4", "domain.degree: 4 is over the limit of 3"),
        ("domain.grid=a", "domain.grid: belongs with domain.mesh"),
        ("domain.mesh=a.msh; domain.shape=cube", "has both shape and mesh"),
        ("domain.mesh=/nowhere/a.msh", "domain.mesh: there is no file /nowhere/a.msh"),
        ("domain.mesh=C:\\a.msh", "Windows drive"),
        ("field.mean=none", "field.mean: is missing"),
        ("field.mean=j", "field.mean: 'j' has no meaning here"),
        ("field.mean=z", "field.mean: uses x3, and the domain has 2"),
        ("field.mean={7=1, 07=2}", "names 7 twice"),
        ("field.terms=none", "field.terms: is missing"),
        ("field.terms=1e9", "field.terms: 1000000000 is over the limit"),
        ('field.modes=["1"]; field.terms=2', "lists only 1"),
        ('field.modes=["1", "sin("]', "field.modes[2]: the expression ends too early"),
        ("field.modes=[]", "lists 0 modes"),
        ("field.variance=1", "field.variance: belongs with field.covariance"),
        ("field.covariance=gausian", "Did you mean 'gaussian'?"),
        ("field.covariance=gaussian", "field.variance: is missing"),
        ("field.covariance=exp(-abs(x-y))", "'x' has no meaning here"),
        ("field.covariance=exp(-r); constants.r=1", "both a constant and a variable"),
        ("field.covariance=exp(-r); field.length=[1,1,1]", "field.length: has 3 values"),
        ("field.covariance=exp(-r); field.share=95", "field.share: must be above 0 and below 1"),
        ("field.covariance=exp(-r); field.terms=5000", "at most 1,000"),
        ("pde.source=none", "pde.source: is missing"),
        ("pde.neumann=1", "u is not unique"),
        ("pde.dirichlet=[]", "u is not unique"),
        ("pde.dirichlet=0; pde.neumann=1", "the whole boundary has a condition already"),
        ("pde.dirichlet.a=0; pde.neumann.a=1", "pde.neumann.a: 'a' has a condition already"),
        ("pde.dirichlet=[{tag=1, value=0}]", "pde.dirichlet[1].tag: unknown key"),
        ("pde.dirichlet=[{tags=1}]", "pde.dirichlet[1].value: is missing"),
        ("quantities.probe.point=[0,375, 0,125]", "has 4 numbers"),
        ("quantities.probe.point=[0.5]", "has 1 coordinate(s), and the domain has 2"),
        ("quantities.probe.integral=1", "has both integral and point"),
        ("quantities.probe.tags=1", "belongs with an integral or a flux"),
        ("quantities.a=x", "quantities.a: must be a table"),
        ("quantities.a.flux=false", "quantities.a.flux: a tag is a name"),
        ("quantities.a.energy=false", "must be true"),
        ("rule.points=1000", "rule.points: "),
        ('rule.points="4.001"', "ambiguous"),
        ("rule.points=4,001", "ambiguous"),
        ("rule.points=1e12", "over the limit"),
        ("rule.shifts=1", "Use 0, or at least 2"),
        ("rule.shifts=1e7", "over the limit"),
        ("rule.alpha=1", "rule.alpha: must be above 1"),
        (f"rule.file={PAPER}", f"rule: {PAPER}"),
        ("rule.kind=file", "rule.file: is missing"),
        ("solver.method=batched; solver.group=2", "solver.group: needs the plain method"),
        ("solver.method=batched; solver.petsc.pc_type=lu", "solver.petsc: needs the plain"),
        ("solver.memory=4", "with a unit"),
        ("solver.tolerance=0", "must be above 0"),
        ("output.fields=maybe", "must be true or false"),
    ],
)
def test_refusals_name_file_key_and_cause(settings, message):
    with pytest.raises(InputError, match=f"^{re.escape(str(PAPER))}: .*{re.escape(message)}"):
        load_case(PAPER, settings.split("; "))


@pytest.mark.parametrize(
    "setting", ["rule.points", "rule.points=", "=3", "a..b=1", "pde.source=[x]"]
)
def test_a_malformed_override_is_refused(setting):
    with pytest.raises(InputError, match=r"^--set "):
        load_case(PAPER, [setting])


def test_misplaced_and_repeated_keys():
    tables = tomllib.loads(PAPER.read_text())
    with pytest.raises(
        InputError, match=r"pde.terms: unknown key here. It belongs under \[field\]"
    ):
        load_case(tables | {"pde": {"terms": 3}})
    with pytest.raises(InputError, match="has both 'points' and 'Points'"):
        load_case(tables | {"rule": {"points": 3, "Points": 5}})


@pytest.mark.parametrize("table", [*KEYS, "quantities", "constants"])
def test_a_value_of_any_kind_is_read_or_refused(table):
    base = load_case(PAPER, ["field.terms=2"])
    odd = [
        True,
        -1,
        10**400,
        0.5,
        math.inf,
        "",
        "a\0",
        [],
        [[1]],
        [{}],
        {},
        {"a": []},
        {1: 2},
        b"1",
    ]
    keys = {"constants": ["c"], "quantities": ["a", "a.flux", "a.point", "integral.tags"]} | KEYS
    for key in keys[table]:
        for value in (*odd, np.ones((2, 2)), 1j):
            try:
                json.dumps(vary(base, {f"{table}.{key}": value}).resolved, allow_nan=False)
            except InputError as error:
                assert str(error).startswith(f"{PAPER}: ")


def test_loading_imports_nothing_heavy():
    script = (
        "import sys; from puq_hpc.case.load import load_case; load_case(sys.argv[1]); "
        "print([name for name in ('mpi4py', 'dolfinx', 'scipy') if name in sys.modules])"
    )
    assert python("-c", script, PAPER).stdout == "[]\n"
