"""Gather a stored run's numbers and pictures, and fill the templates with them."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from puq_hpc.mesh.refine import refine
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Comm, Communicators, make_communicators
from puq_hpc.pipeline.loading import problem_of
from puq_hpc.report.digits import rounded_statistics
from puq_hpc.report.error_budget import conclusions
from puq_hpc.report.page import pictures, words
from puq_hpc.report.page.completion import completed
from puq_hpc.report.page.field_pictures import (
    coefficient_pictures,
    sample_pictures,
    solution_pictures,
)
from puq_hpc.report.page.findings import budget, findings
from puq_hpc.report.page.mesh_pictures import mesh_view
from puq_hpc.report.page.repeat import portable, recipe, without_folders
from puq_hpc.report.raster import rasterise
from puq_hpc.report.reanalysis import reloaded
from puq_hpc.report.shapes import no_moments
from puq_hpc.report.stored import StoredRun
from puq_hpc.report.summary import is_mapped, printable, remarks
from puq_hpc.support.errors import Stopped, cause_of
from puq_hpc.support.files import replacing
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Progress, silent
from puq_hpc.version import VERSION


def write_page(path: Path, run: StoredRun, world: Comm, progress: Progress = silent) -> None:
    """Write the page. What can no longer be had is left out, and both it and a warning say so.

    Collective.
    """
    left_out: list[str] = []
    with _optional("The distributions and sensitivities", run, left_out):
        run = replace(run, record=completed(run, world, progress))
    alone: Any = world.Split(world.rank)
    with make_communicators(alone) as comms:
        alone.Free()
        on_root(world, partial(_write, path, run, comms, left_out))


def _write(path: Path, run: StoredRun, comms: Communicators, left_out: list[str]) -> None:
    record, folder = run.record, run.folder.resolve()
    title = folder.name.removesuffix(".out") or "run"
    with pictures.style():
        drawn = _drawn(run, comms, left_out)
        full, brief = findings(record)
    repeat = recipe(record, title)
    page = (
        _templates(run)
        .get_template("page.html")
        .render(
            **drawn,
            title=title,
            run=run,
            record=record,
            case=portable(record.case)[0],
            mapped=bool(record.problem) and is_mapped(record.case),
            digits=rounded_statistics(record),
            remarks=remarks(record),
            conclusions=conclusions(record),
            budgets={name: budget(record, name) for name in record.quantities},
            full=full,
            brief=brief,
            left_out=left_out,
            recipe=repeat,
            download=pictures.data_uri("text/plain;charset=utf-8", repeat.text.encode()),
        )
    )
    with replacing(path) as scratch:
        scratch.write_text(page.lstrip(), encoding="utf-8")


def _drawn(run: StoredRun, comms: Communicators, left_out: list[str]) -> dict[str, Any]:
    """Return those pictures of the domain that can still be drawn."""
    found: dict[str, Any] = {"mesh": None, "coefficient": [], "samples": [], "solution": []}
    if run.record.problem:
        with _optional("The pictures of the mesh and the coefficient", run, left_out):
            loaded = reloaded(run, comms)
            mesh = loaded.mesh
            for _ in range(loaded.case.domain.refine):
                mesh = refine(mesh)
            found["mesh"] = mesh_view(loaded.case, mesh, rasterise(mesh, 480, outline=True))
            with _optional("The pictures of the coefficient", run, left_out):
                case, unknown = loaded.case, no_moments(loaded.case.field, loaded.terms)
                if not unknown:
                    found["coefficient"] = coefficient_pictures(loaded, mesh)
                if unknown or case.domain.mapping:
                    found["samples"] = sample_pictures(problem_of(loaded), case.rule.seed)
    if "fields.vtu" in run.files:
        with _optional("The pictures of u", run, left_out):
            found["solution"] = solution_pictures(run.folder / "fields.vtu")
    return found


@contextmanager
def _optional(what: str, run: StoredRun, left_out: list[str]) -> Iterator[None]:
    try:
        yield
    except Stopped:
        raise
    except Exception as error:  # the numbers stand without it
        cause = cause_of(error)
        left_out.append(f"{what} are left out: {cause.removeprefix(f'{run.folder}: ')}")
        warn(left_out[-1])


def _templates(run: StoredRun) -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_visible,
    )
    templates.globals |= {"words": words, "version": VERSION}
    templates.tests["finite"] = math.isfinite
    templates.filters |= {
        "count": "{:,}".format,
        "short": _short,
        "error": lambda x: _short(f"{x:.2g}") if x is not None and math.isfinite(x) else "unknown",
        "public": partial(without_folders, case=run.record.case, folder=run.folder),
    }
    return templates


def _short(text: str) -> str:
    """Return a number's text with no padding in its exponent."""
    return re.sub(r"(?<=\de)\+?(-?)0*(?=\d)", r"\1", text)


def _visible(value: Any) -> Any:
    """Spell out what would not show, or would reorder the text around it. Markup is left alone."""
    if type(value) is str and not value.isprintable():
        return "\n".join(map(printable, value.split("\n")))
    return value
