"""Samples of a mapped domain and of a coefficient with parameters, and where they are shown."""

import html
import json
import re
import tomllib

import numpy as np
import pytest
from pictures import watch

from puq_hpc.case.load import load_case
from puq_hpc.cli.main import main
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.loading import load_inputs, problem_of
from puq_hpc.report.shapes import samples
from puq_hpc.report.solution_fields import read_fields

CASE = """
[parameters]
k = { law = "lognormal", median = 2, sigma = 0.3 }
L = { law = "uniform", low = 2, high = 4 }
[domain]
shape = "interval"
cells = 2
map = ["L * x1"]
modes = ["0.5 * j^-2 * x1"]
terms = 2
[field]
mean = "k * (1 + x1)"
tensor = [3]
[pde]
source = 1
reaction = "k"
robin = { right = { transfer = 5, value = "L" } }
[quantities]
end = { point = [1] }
[rule]
points = 16
[output]
fields = true
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_coefficient_moves_with_the_mesh(d, case):
    """The last axis is stretched by L + Θ₁/2 + Θ₂/8, and a = k (1 + x) + k Θ x on the mesh."""
    others, x = ["0"] * (d - 1), f"x{d}"
    changes = {
        "domain.shape": ("interval", "square", "cube")[d - 1],
        "domain.map": [*["0.5 * x1", "9 * x2"][: d - 1], f"L * {x}"],
        "domain.modes": [*others, f"0.5 * j^-2 * {x}"],
        "field": {"mean": f"k * (1 + {x})", "modes": [f"k * {x}"], "tensor": None},
        "quantities.end.point": [1] * d,
    }
    with make_communicators() as comms:
        problem = problem_of(load_inputs(load_case(case, changes), comms))
    (sample,) = samples(problem, np.array([[0.3, 0.4, -0.2, 1.0, 0.25]]), 30)
    k, length, raster = 2 * np.exp(0.3), 3.5 + 0.2 - 0.025, sample.raster
    assert sample.parameters == pytest.approx({"k": k, "L": 3.5})
    assert raster.box[:, -1] == pytest.approx([0, length])
    along = (np.arange(raster.shape[-1]) + 0.5) / raster.shape[-1]
    expected = np.broadcast_to(k * (1 + 1.3 * along), raster.shape)
    assert raster.image(sample.a) == pytest.approx(expected)


def test_a_coefficient_with_parameters_is_drawn_and_gets_no_moments(case, monkeypatch, capsys):
    saved, out = watch(monkeypatch), case.parent / "out"
    assert main(["field", str(case), "--out", str(out)]) == 0
    assert "No moments of a are given: it holds named parameters" in capsys.readouterr().out
    assert [*out.glob("*.png"), *out.glob("*.csv")] == [out / "shapes.png"]
    record = json.loads((out / "field.json").read_text())
    assert "models" not in record and record["drawn"][0]["parameters"] == {"k": 2, "L": 3}
    for curve, drawn in zip(reversed(saved[0][0].axes.lines), record["drawn"], strict=True):
        (x, a), values = curve.get_data(), drawn["parameters"]
        assert a == pytest.approx(values["k"] * (1 + x / (x[0] + x[-1])))
        assert abs(x[-1] - values["L"]) < 0.625 / 6**0.5 + 0.002
    command = ["field", str(case), "--out", str(out), "--set"]
    assert main([*command, "parameters.k.sigma=1"]) == 2  # the folder is another case's
    assert main([*command, "parameters.L.low=0.1", "--overwrite"]) == 2
    assert "the map folds the mesh" in capsys.readouterr().err


def test_a_run_and_its_page_state_the_whole_problem(case, capsys):
    out = case.parent / "out"
    assert main(["run", str(case), "--out", str(out)]) == main(["report", str(out)]) == 0
    printed = capsys.readouterr()
    assert "left out" not in printed.err
    assert (
        "field   no modes, 2 <= a <= 4 at the parameters' medians, times a tensor\n"
        "domain  mapped, 2 random modes\nrandom  k (lognormal) and L (uniform)\n"
    ) in printed.out
    assert sorted(read_fields(out / "fields.vtu")[0].nodes[:, 0]) == [0, 1.5, 3]
    page = (out / "report.html").read_text()
    text = " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())
    for words in (
        "−∇·(a K∇u) + c u = f with a random domain of 2 modes and 2 random parameters",
        "right : a K∇u·n = h (g − u), with h = 5 and g = L",
        "k lognormal, with median 2; its logarithm has standard deviation 0.3",
        "L uniform from 2 to 4",
        "u at the image of (1)",
        "a for y = 0 (black), and 8 samples",
    ):
        assert words in text
    assert "Standard deviation of a" not in text
    repeat = html.unescape(re.search('<pre id="case">(.*?)</pre>', page, re.S)[1])
    again, first = load_case(tomllib.loads(repeat)), load_case(case)
    assert (again.resolved, again.parameters) == (first.resolved, first.parameters)
