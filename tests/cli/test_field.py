"""`puq field` as a user starts it."""

import json

import numpy as np
import pytest
from launching import EXAMPLES, puq
from pictures import watch

from puq_hpc.cli.main import main

WIENER = EXAMPLES / "wiener.toml"
MODELS = ("periodic", "affine")
MOMENTS = (("variance", 2, (1 / 12, 1 / 12)), ("fourth_moment", 4, (1 / 96, 1 / 80)))  # of Θ


def read(folder):
    assert {path.name for path in folder.glob("*.png")} == {"realisations.png", "moments.png"}
    table = np.genfromtxt(folder / "field.csv", delimiter=",", names=True)
    return json.loads((folder / "field.json").read_text()), table


def test_the_papers_first_figures_on_two_ranks(tmp_path):
    done = puq("field", WIENER, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    record, table = read(tmp_path / "wiener-field.out")
    j = np.arange(1, 101)[:, None]
    modes = j**-1.5 * np.sin((j - 0.5) * np.pi * table["x1"])
    for model, factor in (("periodic", 1 / 96), ("affine", 1 / 80)):
        pairs = (modes[:-1] ** 2 * np.cumsum(modes[:0:-1] ** 2, axis=0)[::-1]).sum(axis=0)
        exact = (modes**2).sum(axis=0) / 12, factor * (modes**4).sum(axis=0) + pairs / 24
        for moment, values in zip(("variance", "fourth_moment"), exact, strict=True):
            assert table[f"{model}_{moment}_closed_form"] == pytest.approx(values, rel=1e-9, abs=0)
            assert table[f"{model}_{moment}_sample"] == pytest.approx(values, rel=0.12, abs=0)
            found = record["models"][model][moment]
            assert abs(found["sample"] - found["closed_form"]) < 3 * found["standard_error"]
            assert found["sample"] == pytest.approx(table[f"{model}_{moment}_sample"][-1])
    assert (record["format"], record["samples"]) == (1, 10_000)


def drawn(folder, monkeypatch, shape, mode):
    """Return the panels of both pictures of a = 2 + x1 + Θ · mode, and the record."""
    saved, case = watch(monkeypatch), folder / "case.toml"
    case.write_text(
        f'domain = {{ shape = "{shape}", cells = 2 }}\npde.source = 1\n'
        f'quantities.all.integral = 1\nfield = {{ mean = "2 + x1", modes = ["{mode}"] }}'
    )
    assert main(["field", str(case), "--samples", "200", "--out", str(folder / "out")]) == 0
    return *saved, read(folder / "out")[0]


def test_the_curves_are_the_realisations_and_their_moments(tmp_path, monkeypatch):
    realisations, moments, record = drawn(tmp_path, monkeypatch, "interval", "x1")
    inner, thetas = np.linspace(0.3, 0.9, 7), []
    for panel, model in zip(realisations, MODELS, strict=True):
        assert panel.title == f"{model}: 100 realisations"
        assert panel.shows("black", inner, 2 + inner)
        x, curves = panel.axes.lines[0].get_xdata(), [c.get_ydata() for c in panel.axes.lines[:-1]]
        theta = (np.array(curves) - 2 - x) / x
        assert np.ptp(theta, axis=1).max() < 1e-10
        thetas.append(theta[:, -1])
    assert thetas[0] == pytest.approx(np.sin(2 * np.pi * thetas[1]) / 6**0.5)
    for panel, (key, power, factors) in zip(moments, MOMENTS, strict=True):
        curves = {line.get_label(): line.get_ydata() for line in panel.axes.lines}
        for model, factor in zip(MODELS, factors, strict=True):
            sampled = record["models"][model][key]["sample"]
            assert curves[f"{model}, closed form"] == pytest.approx(factor * x**power)
            assert curves[f"{model}, sample"] == pytest.approx(sampled * (x / x[-1]) ** power)


def test_the_maps_are_the_realisations_and_their_moments(tmp_path, monkeypatch):
    realisations, moments, record = drawn(tmp_path, monkeypatch, "square", "x2")
    points = np.random.default_rng(0).uniform(0.05, 0.95, (30, 2))
    x1, x2 = points.T
    assert len(realisations) == 12
    for k in range(3):
        row = realisations[4 * k : 4 * k + 4]
        titles = [f"{model} {k + 1}: {name}" for name in ("a", "a − mean") for model in MODELS]
        assert [panel.title for panel in row] == titles
        y = row[3].values(points) @ x2 / (x2 @ x2)  # the affine model's Θ
        for i, theta in enumerate((np.sin(2 * np.pi * y) / 6**0.5, y)):
            assert row[i].values(points) == pytest.approx(2 + x1 + theta * x2, abs=0.03)
            assert row[2 + i].values(points) == pytest.approx(theta * x2, abs=0.02)
    panels = iter(moments)
    for key, power, factors in MOMENTS:
        for model, factor in zip(MODELS, factors, strict=True):
            sampled = record["models"][model][key]["sample"] / record["point"][1] ** power
            for how, top in (("sample", sampled), ("closed form", factor)):
                panel = next(panels)
                assert panel.title.startswith(f"{model}, {how}")
                assert panel.values(points) == pytest.approx(top * x2**power, abs=0.03 * factor)


def test_a_covariance_in_a_slice_of_a_cube(tmp_path, caplog):
    case = tmp_path / "cube.toml"
    case.write_text(
        'domain = { shape = "cube", cells = 2 }\npde.source = 1\nquantities.all.integral = 1\n'
        'field = { mean = 0.1, covariance = "gaussian", variance = 0.04, length = 30, terms = 4 }'
    )
    assert main(["field", str(case), "--samples", "50", "--out", str(tmp_path / "out")]) == 0
    _, table = read(tmp_path / "out")
    assert table["x3"] == pytest.approx(0.5)
    assert table["affine_variance_closed_form"] == pytest.approx(0.04, rel=1e-3)
    assert "`puq run` will refuse this case" in caplog.text


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["--samples", "1"], "Give 2 to"), (["--set", "field.mean=log(x1 - 0.5)"], "is NaN at")],
)
def test_bad_input(tmp_path, capsys, words, cause):
    assert main(["field", str(WIENER), "--out", str(tmp_path / "out"), *words]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_logarithmic_field_beside_its_sisters(tmp_path, monkeypatch, capsys):
    saved, case = watch(monkeypatch), tmp_path / "case.toml"
    case.write_text(
        'domain = { shape = "interval", cells = 2 }\npde.source = 1\nquantities.all.integral = 1\n'
        'field = { model = "lognormal", median = "1e-6 * (1 + x1)", modes = ["x1"] }'
    )
    command = ["field", str(case), "--samples", "2000", "--out", str(tmp_path / "out")]
    assert main(command) == 0
    record, table = read(tmp_path / "out")
    x, median = table["x1"], table["median"]
    assert list(record["models"]) == ["lognormal", "logperiodic", "loguniform"]
    assert record["models"]["lognormal"]["a_max"] is None
    assert record["models"]["loguniform"]["a_max"] == pytest.approx(2e-6 * np.exp(3**0.5))
    variance = median**2 * np.exp(x * x) * np.expm1(x * x)
    assert table["lognormal_variance_closed_form"] == pytest.approx(variance, rel=1e-9, abs=0)
    for model, entry in record["models"].items():
        for moment in ("mean", "variance", "log_variance", "log_fourth_moment"):
            found = entry[moment]
            assert abs(found["sample"] - found["closed_form"]) < 3 * found["standard_error"]
            assert found["standard_error"] < 0.25 * found["closed_form"]
            assert found["sample"] == table[f"{model}_{moment}_sample"][-1]
    for panel in saved[0]:
        assert panel.axes.get_yscale() == "log"
        assert panel.shows("black", x[300:-300:300], median[300:-300:300])
    assert main([*command, "--overwrite", "--set", 'field.modes=["10"]']) != 0
    assert "log a has a variance of up to 100" in capsys.readouterr().err


def test_realisations_pass_through_the_measurements_that_are_marked(tmp_path, monkeypatch):
    saved, case = watch(monkeypatch), tmp_path / "case.toml"
    (tmp_path / "wells.csv").write_text("x,a\n0.25,3\n")
    case.write_text(
        'domain = { shape = "interval", cells = 4 }\npde.source = 1\nquantities.all.integral = 1\n'
        '[field]\nmodel = "lognormal"\nmedian = 1\nmodes = ["1", "x1"]\nmeasurements = "wells.csv"'
    )
    assert main(["field", str(case), "--samples", "5", "--out", str(tmp_path / "out")]) == 0
    for panel in saved[0]:
        *curves, mark = panel.axes.lines
        assert mark.get_xydata().tolist() == [[0.25, 3]]
        assert [np.interp(0.25, *c.get_data()) for c in curves] == pytest.approx([3] * 6, rel=1e-5)
