"""`puq report` on real runs: what the page says, and how a browser shows it."""

import base64
import json
import re
import shlex
import shutil
from dataclasses import dataclass, field
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from launching import EXAMPLES, ROOT, puq, python, run_case

NAME = '<img src=x onerror="document.title=1"> $\\frac{ & 水'
CASE = f"""
[constants]
c = 0.30000000000000004
[domain]
shape = "interval"
cells = 8
[field]
mean = 1
modes = ["2 * c", "0"]
[pde]
source = 1
[quantities]
'{NAME}' = {{ point = [0.5] }}
[rule]
points = 61
shifts = 2
[output]
fields = true
[analysis]
exceed = {{ '{NAME}' = [0.125, 5] }}
"""


@dataclass
class Page(HTMLParser):
    """A page's elements, and the text within each that has an id."""

    path: object
    elements: list = field(default_factory=list)
    text: dict = field(default_factory=dict)
    within: dict = field(default_factory=dict)

    def __post_init__(self):
        super().__init__()
        self.source = self.path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if "id" in dict(attributes):
            self.within[tag] = dict(attributes)["id"]

    def handle_endtag(self, tag):
        self.within.pop(tag, None)
        self.handle_data(" " * (tag in ("td", "th", "dt", "small")))

    def handle_data(self, data):
        for name in self.within.values():
            self.text[name] = self.text.get(name, "") + data

    def words(self, name):
        return " ".join(self.text[name].split())

    @property
    def alts(self):
        return [found["alt"] for tag, found in self.elements if tag == "img"]


def report(folder, *flags, **options):
    done = puq("report", folder, *flags, **options)
    assert done.returncode == 0, done.stderr
    return Page(folder / "report.html")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stored(name, tmp_path):
    return shutil.copytree(ROOT / "tests/stored" / f"0.1.0-{name}" / "run", tmp_path / "moved.out")


def repeated(page, folder):
    """Follow the page's recipe in a folder, and return the new result."""
    words = shlex.split(page.text["command"])
    (folder / words[2]).write_text(page.text["case"], encoding="utf-8")
    done = puq(*words[1:], "--out", "again", cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "again/result.json").read_text())


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """A run in which u(1/2) = 1 / (8 + 4.8 Θ(y1)), with its files before the page was written."""
    home = tmp_path_factory.mktemp("private")
    (home / "case.toml").write_text(CASE, encoding="utf-8")
    folder = home / "it's <b>$HOME.out"
    result, before = run_case(home / "case.toml", folder), contents(folder)
    return report(folder), result, before


def test_the_page_gives_the_closed_form_to_the_digits_that_it_shows(plain):
    page = plain[0]
    mean = re.search(r"u at \(0\.5\) (0\.\d{6,})", page.words("results"))[1]
    assert abs(float(mean) - 0.125 / 0.94**0.5) <= 4 * 10.0 ** (2 - len(mean))
    assert "Not measured: the mesh and truncation errors" in page.words("results")
    assert "not measured not measured" in page.words("errors")
    text = page.words("distributions")
    for label, exact in (("50%", 0.125), (" 0.125", 0.5), ("field.1", 1.0)):
        value, error = re.search(rf"{label} ([\d.]+) ± (\S+)", text).groups()
        assert abs(float(value) - exact) <= 2 * float(error) < 0.4 * exact
    assert re.search(r" 5 < \S+ a limit", text)


def test_the_page_is_whole_in_itself_and_names_stay_text(plain):
    page = plain[0]
    assert NAME in page.text["results"]
    assert not {"script", "b", "iframe", "object"} & {tag for tag, _ in page.elements}
    for tag, found in page.elements:
        assert all(found[key].startswith(("data:", "#")) for key in found.keys() & {"src", "href"})
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(found["src"].partition(",")[2]))
            assert found["alt"] and "onerror" not in "".join(svg.itertext())
    assert len(page.alts) == 6 and NAME in page.alts[0]
    assert str(page.path.parent.parent) not in page.source


def test_the_run_is_left_as_it_was(plain):
    page, _, before = plain
    assert contents(page.path.parent) == before | {page.path: page.path.read_bytes()}


def test_the_recipe_gives_the_same_bits(plain, tmp_path):
    page, result, _ = plain
    again = repeated(page, tmp_path)
    assert (again["quantities"], again["case"]) == (result["quantities"], result["case"])
    link = next(found["href"] for _, found in page.elements if "download" in found)
    assert base64.b64decode(link.partition(",")[2]).decode() == page.text["case"]


def test_a_stored_run_to_a_tolerance_has_its_verdict_levels_and_recipe(tmp_path):
    page = report(stored("tolerance", tmp_path))
    assert "Every mean meets the tolerance of 0.02" in page.words("results")
    assert "integral 0* 0.00012 2.9e-9 1.6e-14 0.00012 0.00017 1.4e-7 1.85" in page.words("errors")
    assert "2 512 225 3 8 × 7 0.0003207" in page.words("errors")
    assert "field.1" in page.text["distributions"]
    assert "on 32 cells, corrected" in page.words("distributions")
    assert page.text["command"] == "puq run moved.toml --tol 0.02"


def test_a_stored_run_with_errors_is_reported_from_two_ranks(tmp_path):
    page = report(stored("errors", tmp_path), ranks=2)
    assert "The mesh error dominates for integral" in page.words("errors")
    assert "Not measured" not in page.text["results"]
    assert page.text["command"] == "puq run moved.toml --errors"


def test_a_function_s_page_has_a_script_that_repeats_it(tmp_path):
    page = report(stored("estimate", tmp_path))
    assert "Not measured: the cubature error" in page.words("results")
    assert "fields" not in page.text and "50%" in page.text["distributions"]
    (tmp_path / "repeat.py").write_text(page.text["case"])
    (tmp_path / "model.py").write_text("def function(y):\n    return 0.25 * len(y)\n")
    assert "mean=0.75" in python("repeat.py", cwd=tmp_path, forked=True).stdout


def test_a_lost_mesh_is_named_without_its_folder_and_can_be_found_again(tmp_path):
    home, folder = tmp_path / "my files", tmp_path / "run.out"
    home.mkdir()
    shutil.copy(EXAMPLES / "groundwater.msh", home)
    (home / "case.toml").write_text(
        'domain.mesh = "groundwater.msh"\nfield = { mean = 1, modes = [0.1] }\nrule.points = 7\n'
        "pde.dirichlet.lake = 45\nquantities.q.energy = true\noutput.fields = true\n"
    )
    run_case(home / "case.toml", folder)
    home = home.rename(tmp_path / "elsewhere")
    page = report(folder)
    assert re.search(
        "mesh and the coefficient are left out: .*groundwater.msh", page.text["results"]
    )
    assert "my files" not in page.source and tmp_path.name not in page.source
    assert [alt.partition(":")[0] for alt in page.alts[-2:]] == [
        "Mean of u",
        "Standard deviation of u",
    ]
    page = report(folder, "--case", home / "case.toml")
    assert "left out" not in page.text["results"]
    assert "lake u = 45" in page.words("fields") and "sand 588 cells" in page.words("fields")


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("study", (), "holds a study"),
        ("stopped", (), "has not finished"),
        ("errors", ("--out", "moved.out/result.json"), "ends in .html"),
        ("errors", ("--out", "nowhere/page.html"), "its folder is missing"),
    ],
)
def test_what_can_have_no_page_is_refused(name, flags, cause, tmp_path):
    folder = stored(name, tmp_path)
    before, done = contents(tmp_path), puq("report", folder, *flags, cwd=tmp_path)
    assert done.returncode and cause in done.stderr and "Traceback" not in done.stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize("width", [360, 1200])
def test_a_browser_shows_every_picture_and_nothing_overflows(plain, browser, width, tmp_path):
    """The page allows no script, so the one that measures it stands in a frame around it."""
    shutil.copy(plain[0].path, tmp_path / "report.html")
    (tmp_path / "frame.html").write_text(
        f"<iframe src=report.html style='width:{width}px;border:0' onload='"
        "const page = this.contentDocument, root = page.documentElement;"
        "document.body.textContent = JSON.stringify([page.title,"
        " root.scrollWidth - root.clientWidth, [...page.images].map(i => i.naturalWidth > 0),"
        ' this.contentWindow.performance.getEntriesByType("resource").length])\'></iframe>'
    )
    shown = browser(tmp_path / "frame.html", "--allow-file-access-from-files", "--dump-dom")
    title, overflow, drawn, requests = json.loads(re.search(r"<body>(.*)</body>", shown, re.S)[1])
    assert title.endswith("$HOME: uncertainty report")
    assert (overflow, drawn, requests) == (0, [True] * 6, 0)


@pytest.mark.parametrize(("paper", "points"), [("A4", 595), ("letter", 612)])
def test_a_browser_prints_it_on_a_few_pages(plain, browser, paper, points, tmp_path):
    sized = plain[0].source.replace("@page {", f"@page {{ size: {paper};")
    (tmp_path / "report.html").write_text(sized, encoding="utf-8")
    browser(tmp_path / "report.html", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    widths = re.findall(rb"/MediaBox \[0 0 ([\d.]+)", (tmp_path / "report.pdf").read_bytes())
    assert 3 <= len(widths) <= 5 and {round(float(width)) for width in widths} == {points}
