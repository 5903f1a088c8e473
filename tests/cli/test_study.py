"""`puq study` as a user starts it."""

import csv
import json
import shutil
import signal
import subprocess
import time

import pytest
from launching import ENVIRONMENT, EXAMPLES, command, puq
from matplotlib.figure import Figure
from matplotlib.image import imread

from puq_hpc.cli.main import main
from puq_hpc.report.convergence import draw_errors
from puq_hpc.report.study import read_study, write_study

PAPER = str(EXAMPLES / "paper.toml")
SMALL = ["--set", "domain.cells=8", "--set", "field.terms=6"]
ODD = "=$\\frac{a$ <b>,/.."
POINTS = [
    *("study", "points", PAPER, *SMALL, "--set", "output.fields=true"),
    *("--set", f"quantities.'{ODD}'={{energy=true}}", "--values", "17,2^6"),
    *("--vary", "rule.kind=spod,interlaced", "--vary", "pde.source=-1,-x1"),
]


def record_in(folder):
    return json.loads((folder / "study.json").read_text())


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    done = puq(*POINTS, ranks=2, cwd=folder)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("fitted rate") == 4
    return folder / "paper-points.out"


def test_the_table_is_the_record_and_names_stay_text(stored):
    with (stored / "study.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    record = record_in(stored)
    errors = [r["error"] for c in record["curves"] for s in c["series"] for r in s["rows"]]
    assert [float(row["error"]) for row in rows] == errors
    assert {row["quantity"] for row in rows} == {"integral", "probe", f"'{ODD}", "u"}
    assert {row["pde.source"] for row in rows} == {"-1", "'-x1"}
    assert {row["points"] for row in rows} == {"16", "17", "64"}
    assert (record["format"], record["ranks"]) == (1, 2)

    axes, series = Figure().subplots(), read_study(stored).curves[0].series[2]
    draw_errors(axes, "points", [("_$x", series)])
    assert axes.get_title() == ODD
    assert axes.get_legend().get_texts()[0].get_text().startswith("_$x: rate")
    assert axes.lines[0].get_ydata().tolist() == [row.relative_error for row in series.rows]


def test_one_rank_gives_the_bits_of_two(stored, tmp_path):
    assert main([*POINTS, "--out", str(tmp_path)]) == 0
    assert record_in(tmp_path)["curves"] == record_in(stored)["curves"]


def test_a_record_that_is_read_is_written_as_it_was(stored, tmp_path):
    write_study(tmp_path, read_study(stored))
    for name in ("study.json", "study.csv"):
        assert (tmp_path / name).read_bytes() == (stored / name).read_bytes()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"axis": "points"', '"axis": "time"'),
        ('"value": 17', '"value": "17"'),
        ('"rows": [', '"rows": [], "other": ['),
    ],
)
def test_a_record_with_a_wrong_entry_is_not_drawn(stored, tmp_path, capsys, old, new):
    (tmp_path / "study.json").write_text((stored / "study.json").read_text().replace(old, new, 1))
    assert main(["study", "plot", str(tmp_path)]) == 2
    assert "is damaged" in capsys.readouterr().err


def test_plots_are_redrawn_from_records_alone(stored, tmp_path):
    shutil.copy(stored / "study.json", tmp_path)
    assert main(["study", "plot", str(tmp_path)]) == 0
    assert (imread(tmp_path / "study.png") == imread(stored / "study.png")).all()
    both = tmp_path / "both.svg"
    assert main(["study", "plot", str(stored), str(tmp_path / "study.json"), "-o", str(both)]) == 0
    assert "paper-points, spod, source = -1: rate" in both.read_text()


@pytest.mark.parametrize(
    ("text", "words", "cause"),
    [
        ('{"format": 2}', [], "needs a newer puq_hpc"),
        ('{"format": 1, "curves": [{"ser', [], "is damaged"),
        ('{"format": 1, "quantities": {}}', [], "not the record of a study"),
        (None, ["-o", "plot.gif"], "must end in one of"),
        (None, ["missing"], "cannot be read"),
    ],
)
def test_bad_plots(stored, tmp_path, capsys, text, words, cause):
    (tmp_path / "study.json").write_text(text or (stored / "study.json").read_text())
    assert main(["study", "plot", str(tmp_path), *words]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--values", "17,x"], "'x' is not a whole number"),
        (["--values", "2^40"], "from 2 to 2^30"),
        (["--reference", "montecarlo:99"], "not auto, spod, analytic, interlaced or"),
    ],
)
def test_bad_numbers(tmp_path, capsys, words, cause):
    assert main(["study", "points", PAPER, "--out", str(tmp_path), *words]) == 2
    assert cause in capsys.readouterr().err


def test_a_late_variants_fault_ends_two_ranks_with_one_message(tmp_path):
    done = puq("study", "terms", PAPER, *SMALL, "--vary", "constants.c=1,50", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("must stay positive")) == (2, 1)
    assert not list(tmp_path.iterdir())


def test_a_stopped_study_resumes(tmp_path):
    words = ["study", "points", PAPER, "--set", "domain.cells=24", "--set", "field.terms=4"]
    words += ["--values", "17", "--reference", "32003", "--out", str(tmp_path)]
    with subprocess.Popen(command("-m", "puq_hpc", *words), env=ENVIRONMENT) as job:
        while job.poll() is None and not list(tmp_path.glob("runs/spod*.json")):
            time.sleep(0.01)
        job.send_signal(signal.SIGTERM)
    assert job.returncode == 75
    assert main(words) == 0
    assert 0 < record_in(tmp_path)["solves"] <= 16001 + 32003
