"""`puq field` as a user starts it."""

import json

import numpy as np
import pytest
from launching import EXAMPLES, puq
from matplotlib.image import imread

from puq_hpc.cli.main import main

WIENER = EXAMPLES / "wiener.toml"


def read(folder):
    for name in ("realisations.png", "moments.png"):
        assert imread(folder / name).std() > 0.05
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
            assert table[f"{model}_{moment}_closed_form"] == pytest.approx(values, rel=1e-9)
            assert table[f"{model}_{moment}_sample"] == pytest.approx(values, rel=0.12)
            found = record["models"][model][moment]
            assert abs(found["sample"] - found["closed_form"]) < 3 * found["standard_error"]
            assert found["sample"] == pytest.approx(table[f"{model}_{moment}_sample"][-1])
    assert (record["format"], record["samples"]) == (1, 10_000)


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
