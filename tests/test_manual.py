"""The manual's commands run and print what it shows, and its links lead somewhere."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from launching import ENVIRONMENT, ROOT, forking_python, python

import puq_hpc

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
EQUATIONS = ROOT / "docs" / "equations.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language, but=()):
    pages = [page for page in PAGES if blocks(page, language) and page not in but]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def clone(tmp_path):
    """A folder like the top of the repository."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    return tmp_path


def run_commands(page, clone):
    """Return what the page's commands print. The README's start the installed program."""
    path = [str(Path(sys.executable).parent), os.environ["PATH"]]
    if page != README:
        (program := clone / "bin" / "puq").parent.mkdir()
        program.write_text(f'#!/bin/sh\nexec {shlex.join(forking_python())} -m puq_hpc "$@"\n')
        program.chmod(0o755)
        path.insert(0, str(program.parent))
    done = subprocess.run(
        ["bash", "-ex", "-c", "\n".join(blocks(page, "sh"))],
        cwd=clone,
        env=ENVIRONMENT | {"PATH": os.pathsep.join(path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def tables(text):
    """Return the paragraphs of a text, as rows of cells."""
    paragraphs = text.strip().split("\n\n")
    return [[re.split("  +", row) for row in rows.splitlines()] for rows in paragraphs]


def assert_printed(table, printed, rough="solver"):
    """The first table with these headings agrees to a unit in each number's last digit."""
    headings, *rows = table
    found = next(other[1:] for other in printed if other[0] == headings)
    for (name, *row), (other_name, *other) in zip(rows, found[: len(rows)], strict=True):
        assert name == other_name
        for heading, shown, value in zip(headings[1:], row, other, strict=True):
            shown, value = Decimal(shown), Decimal(value)
            if heading == rough:  # rounding errors, which differ between processors
                assert shown / 10 < value < shown * 10, (name, heading)
            else:
                assert abs(value - shown) <= Decimal(10) ** shown.as_tuple()[2], (name, heading)


@pages_with("sh", but=(README, TUTORIAL, EQUATIONS))
def test_the_shell_commands_run(page, clone):
    run_commands(page, clone)


def test_the_readme_shows_what_its_case_prints(clone):
    (case,), (shown,) = blocks(README, "toml"), blocks(README, "text")
    (clone / "case.toml").write_text(case)
    (table,) = tables(shown)
    assert_printed(table, tables(run_commands(README, clone)))
    solves = json.loads((clone / "case.out" / "result.json").read_text())["solves"]
    assert f"makes {solves:,} solves" in README.read_text()
    found = json.loads((clone / "tol.out" / "result.json").read_text())["quantities"]["total"]
    assert f"the mean {found['mean']:.6f}." in README.read_text()


def test_the_tutorial_shows_what_its_commands_print(clone):
    printed = tables(run_commands(TUTORIAL, clone))
    shown = [table for block in blocks(TUTORIAL, "text") for table in tables(block)]
    assert len(shown) >= 4
    for table in shown:
        assert_printed(table, printed)

    def stored(folder, name, key="mean"):
        result = json.loads((clone / f"{folder}.out" / "result.json").read_text())
        return result["quantities"][name][key]

    def moved(before, after, name):
        return abs(stored(after, name) - stored(before, name))

    (gains,) = stored("more", "into_river", "exceedance")
    prose = " ".join(TUTORIAL.read_text().split())
    for words in (
        f"`integral` by {moved('case', 'points', 'integral'):.0e}.",
        f"moves it by {moved('case', 'cells', 'integral'):.0e}.".replace("e-0", "e-"),
        f"standard error of {stored('random', 'into_river', 'standard_error'):.0f} m³/day",
        f"farm falls by {moved('groundwater', 'more', 'head_at_farm'):.2f} m",
        f"still gains {stored('more', 'into_river'):.0f} m³/day",
        f"deviation of {stored('more', 'into_river', 'variance') ** 0.5:.0f}.",
        f"a probability of {1 - gains['probability']:.0%} it loses",
    ):
        assert words in prose


def test_the_equations_page_shows_its_examples_and_what_they_print(clone):
    runs = run_commands(EQUATIONS, clone).split("\nResults are in ")[:-1]
    for run, block in zip(runs, blocks(EQUATIONS, "text"), strict=True):
        for table in tables(block):
            assert_printed(table, tables(run), rough="error")
    for name, block in zip(("heat_sink", "rough_channel"), blocks(EQUATIONS, "toml"), strict=True):
        lines = (clone / "examples" / f"{name}.toml").read_text().splitlines()
        assert set(block.splitlines()) <= set(lines)


def test_the_equations_examples_are_right_at_their_centres():
    fins = {"quantities.fins.flux": "fins"}
    sink = puq_hpc.solve(ROOT / "examples/heat_sink.toml", np.zeros((1, 4)), fins)
    assert sink["chip"] == pytest.approx(68.09445665, abs=1e-7)  # by scikit-fem, on this mesh
    assert sink["fins"] * 0.06 == pytest.approx(40, rel=1e-9)
    (flow,) = puq_hpc.solve(ROOT / "examples/rough_channel.toml", np.zeros((1, 14)))["flow"]
    n = np.arange(1, 200, 2)
    duct = (1 - 48 / np.pi**5 * (np.tanh(2 * np.pi * n) / n**5).sum()) / 3
    assert flow == pytest.approx(duct, rel=1e-4)
    prose = " ".join(EQUATIONS.read_text().split())
    assert f"{flow:.5f} µL/s, against {duct:.5f}" in prose and f"{sink['chip'][0]:.3f} °C" in prose


@pages_with("python")
def test_the_python_examples_run(page, clone):
    done = python("-c", "\n".join(blocks(page, "python")), cwd=clone, forked=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    text = re.sub(r"^```.*?^```|^    [^\n]*|`[^`\n]*`", "", page.read_text(), flags=re.S | re.M)
    for target in re.findall(r"\]\(([^)\s]+)\)", text):
        if "://" in target:
            continue
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_figure_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    figures = (ROOT / "docs" / "figures").iterdir()
    assert [figure.name for figure in figures if f"figures/{figure.name})" not in text] == []


def test_the_citation_is_of_this_release():
    assert f"\nversion: {puq_hpc.__version__}\n" in (ROOT / "CITATION.cff").read_text()
