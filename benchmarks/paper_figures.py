"""The figures and tables of paper.py, from its stored studies."""

import re
import shutil
from operator import attrgetter

from matplotlib.figure import Figure
from PIL import Image

from puq_hpc.report.convergence import draw_errors
from puq_hpc.report.study import read_study
from puq_hpc.report.summary import number
from puq_hpc.studies.convergence.rates import fitted_rate

SCALES = ("1", "0.5", "0.1")
RULES = {
    "spod": "periodic, SPOD lattice",
    "interlaced": "affine, interlaced polynomial lattice",
    "analytic": "periodic, analytic lattice",
}
QUANTITIES = {"integral": "E[∫u]", "probe": "E[u(3/8, 1/8)]"}


class Stored:
    """The studies in one folder."""

    def __init__(self, folder):
        self.folder = folder

    def series(self, study, quantity, c=None):
        curves = read_study(self.folder / study).curves
        curve = next(k for k in curves if k.changes.get("constants.c") == c)
        return next(series for series in curve.series if series.quantity == quantity)

    def errors(self, study, quantity, c=None):
        rows = self.series(study, quantity, c).rows
        return {row.value: row.relative_error for row in rows}


def report(folder, betas):
    """Write the figures into `folder`/figures, and return the tables by name."""
    stored, figures = Stored(folder), folder / "figures"
    figures.mkdir(exist_ok=True)
    for name in ("realisations", "moments"):
        shrink(folder / "field" / f"{name}.png", figures / f"paper-{name}.png")
    for beta in betas:
        for quantity in QUANTITIES:
            save(cubature(stored, beta, quantity), figures / f"paper-{quantity}-beta{beta}.png")
    save(other_errors(stored, betas), figures / "paper-terms-mesh.png")
    save(headline(stored), figures / "convergence.png")
    tables = (cubature_rates, references, other_rates)
    return {make.__name__: make(stored, betas) for make in tables}


def publish(folder, tables, docs):
    """Copy the figures to the manual, and replace the table after each <!-- name --> in it."""
    shutil.copytree(folder / "figures", docs / "figures", dirs_exist_ok=True)
    page = (docs / "paper.md").read_text(encoding="utf-8")
    for name, table in tables.items():
        page = re.sub(rf"(<!-- {name} -->\n)(\|.*\n)*", rf"\g<1>{table}\n", page)
    (docs / "paper.md").write_text(page, encoding="utf-8")


def save(figure, path):
    figure.savefig(path, dpi=100)
    shrink(path, path)


def shrink(source, path):
    """Write a PNG of few colours, which is a third of the size."""
    with Image.open(source) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def cubature(stored, beta, quantity):
    figure = Figure(figsize=(13, 5.2), layout="constrained")
    for axes, (kind, title) in zip(figure.subplots(1, 3, sharey=True), RULES.items(), strict=True):
        lines = [(f"c = {c}", stored.series(f"{kind}-beta{beta}", quantity, c)) for c in SCALES]
        draw_errors(axes, "points", lines)
        axes.set_title(title)
    figure.suptitle(f"{QUANTITIES[quantity]}, q = {beta}")
    return figure


def other_errors(stored, betas):
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    panels = zip(figure.subplots(1, 2), ("terms", "mesh"), ("terms", "cells"), strict=True)
    for axes, study, axis in panels:
        lines = [
            (f"{name}, q = {beta}", stored.series(f"{study}-beta{beta}", quantity))
            for beta in betas
            for quantity, name in QUANTITIES.items()
        ]
        draw_errors(axes, axis, lines)
        axes.set_title("truncation error" if study == "terms" else "finite element error")
    return figure


def headline(stored):
    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    axes = figure.subplots()
    lines = {
        "Monte Carlo": ("montecarlo", None, "C7^-"),
        'the paper\'s lattice, "spod"': ("spod-beta2", "1", "C0o-"),
        'the "analytic" lattice': ("analytic-beta2", "1", "C1s-"),
    }
    for name, (study, c, look) in lines.items():
        errors = {n: e for n, e in stored.errors(study, "integral", c).items() if n <= 4001}
        axes.loglog(list(errors), list(errors.values()), look, markersize=5, label=name)
    axes.set(xlabel="PDE solves", ylabel="relative cubature error of E[∫u]")
    axes.set_title("The paper's problem, with 100 random parameters")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    return figure


def markdown(head, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---:"] * len(head), *rows))


def cubature_rates(stored, betas):
    def rates(study, c):
        return ", ".join(number(stored.series(study, q, c).rate, 2) for q in QUANTITIES)

    rows = [
        [str(beta), c, str(beta), *(rates(f"{kind}-beta{beta}", c) for kind in RULES)]
        for beta in betas
        for c in SCALES
    ]
    return markdown(["q", "c", "theory", *RULES], rows)


def references(stored, betas):
    def row(beta, c):
        spod, analytic = (
            [stored.series(f"{kind}-beta{beta}", q, c) for q in QUANTITIES]
            for kind in ("spod", "analytic")
        )
        pairs = zip(spod, analytic, strict=True)
        gap = max(abs(one.reference / other.reference - 1) for one, other in pairs)
        values = (f"{series.reference:.12g}" for series in analytic)
        return [str(beta), c, *values, f"{gap:.0e}"]

    head = ["q", "c", *QUANTITIES.values(), "`spod` differs by"]
    return markdown(head, [row(beta, c) for beta in betas for c in SCALES])


def other_rates(stored, betas):
    def last_step(series):
        rows = [row for row in series.rows if not row.left_out][-2:]
        return fitted_rate([r.value + 0.5 for r in rows], [r.error for r in rows], 100.5)

    def row(name, study, beta, rate):
        found = [stored.series(f"{study}-beta{beta}", quantity) for quantity in QUANTITIES]
        return [name, str(beta), *(number(r, 3) for r in (found[0].theory, *map(rate, found)))]

    fits = (
        ("terms, all", "terms", attrgetter("rate")),
        ("terms, the last fitted doubling", "terms", last_step),
        ("mesh", "mesh", attrgetter("rate")),
    )
    rows = [row(name, study, beta, rate) for name, study, rate in fits for beta in betas]
    return markdown(["study", "q", "theory", *QUANTITIES.values()], rows)
