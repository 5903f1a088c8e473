"""Open the folder of a finished run, of this release or an earlier one. It is only read.

This is the one place where a result's JSON is parsed: all else works from the typed record.
"""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from puq_hpc.analysis.moments import Statistics
from puq_hpc.analysis.records import Parameters
from puq_hpc.case.keys import PATHS
from puq_hpc.case.load import load_case
from puq_hpc.case.records import Case
from puq_hpc.fields.inputs import Inputs
from puq_hpc.fields.laws import LAWS, PARAMETER_LAWS
from puq_hpc.pde.solvers.interface import SolverDetails
from puq_hpc.pipeline.record import (
    PARTS,
    AnalysisRecord,
    LevelDetails,
    MeanErrors,
    ProblemDetails,
    RunRecord,
    Verdict,
    case_parameters,
    function_parameters,
)
from puq_hpc.report.result import FORMAT, RESULT_FILE
from puq_hpc.rules.construction import Design, RuleDetails
from puq_hpc.rules.io.reading import read_source
from puq_hpc.rules.io.writing import SAVED_NAME
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import PointSet, Rule
from puq_hpc.sampling.storage.folder import RECORD, checkpoint_folder
from puq_hpc.sampling.storage.store import finished_values
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats
from puq_hpc.support.versioned import from_json, read_versioned
from puq_hpc.version import FIRST_RELEASE

_AGAIN = "Repeat the command that made the run: it takes its solves from the checkpoint."


@dataclass(frozen=True, eq=False)
class StoredRun:
    """A finished run. `record.design.rule` gives the points of `record.samples`.

    Those are on the mesh of `record.problem`. After a run to a tolerance both are None, and
    `record.levels` names the meshes; after `estimate` there is no `record.problem`.
    """

    folder: Path
    record: RunRecord  # without the fields of u and the surrogates, which have their own files
    inputs: Inputs  # a function's y counts as a field's modes
    seed: int
    files: Sequence[str]  # beside result.json
    case: Case | None
    no_case: str  # why the case cannot be rebuilt; empty if it can
    contents: Mapping[str, Any]  # of result.json; only to be written back


def open_run(folder: Path, files_of: Case | None = None, *, samples: bool = True) -> StoredRun:
    """Return the run in a folder. If its input files have moved, `files_of` says where they are."""
    require_finished(folder)
    path = folder / RESULT_FILE
    try:
        run = read_versioned(path, FORMAT, lambda found: _run(folder, found), "Upgrade puq_hpc.")
    except OSError as error:
        raise InputError(
            f"cannot be read: {error.strerror}. Check its permissions.", key=path
        ) from None
    if run is None:
        raise InputError(f"is damaged. {_AGAIN}", key=path)
    record = run.record
    if record.tolerance is None:
        design = _design(run)
        record = replace(
            record, design=design, samples=_samples(run, design.rule) if samples else None
        )
    if record.problem is None:
        return replace(run, record=record, no_case="no file holds the function of `estimate`.")
    try:
        return replace(run, record=record, case=_case(run, files_of))
    except InputError as error:
        return replace(run, record=record, no_case=str(error).removeprefix("case: "))


def require_finished(folder: Path) -> None:
    """Refuse a folder that holds no result of a run, saying what it holds."""
    if not os.path.isfile(folder / RESULT_FILE):
        raise InputError(_no_result(folder), key=folder)


def _no_result(folder: Path) -> str:
    if not folder.is_dir():
        return "is no folder. Name the folder that `puq run` wrote, such as case.out."
    if (folder / "study.json").exists() or (folder / "runs").is_dir():
        return "holds a study, which is many runs. Make the one that you want with `puq run`."
    if (folder / RECORD).exists() and not (folder / "field.json").exists():
        return (
            "holds a run that has not finished. If its job is still going, wait for it; "
            "otherwise the command that began it resumes it."
        )
    return f"holds no {RESULT_FILE}. Name the folder that `puq run` wrote, such as case.out."


def _run(folder: Path, found: dict[str, Any]) -> StoredRun:
    """Return what result.json alone tells. Its design has a rule of the right size, as yet."""
    case, of_case = found["case"], "mesh" in found
    inputs = _inputs(found) if of_case else Inputs(LAWS[case["model"]], len(case["sizes"]))
    record = RunRecord(
        from_json(dict[str, Statistics], found["quantities"]),
        from_json(int, found["solves"]),
        from_json(dict[str, float], found["timings"]),
        design=None if "tolerance" in found else _outline(found["rule"], inputs.count),
        no_bound=from_json(dict[str, str] | None, found.get("no_bound")),
        solver_error=from_json(dict[str, float] | None, found.get("solver_error")),
        problem=_problem(found) if of_case else None,
        solver=_solver(**found["solver"]) if of_case else None,
        sizing_solves=from_json(int | None, found.get("sizing_solves")),
        errors={name: _errors(entry) for name, entry in found.get("errors", {}).items()} or None,
        levels=from_json(list[LevelDetails], found.get("levels", [])),
        notes=from_json(list[str], found.get("notes", [])),
        error_solves=from_json(int | None, found.get("error_solves")),
        tolerance=from_json(Verdict | None, found.get("tolerance")),
        analysis=_analysis(found) if "analysis" in found else None,
        ranks=from_json(int, found["ranks"]),
        warnings=from_json(list[str], found["warnings"]),
        case=case,
        begun_by=from_json(str, found.get("begun_by", FIRST_RELEASE)),
        versions=from_json(dict[str, Any], found["versions"]),
    )
    if record.design:
        record = replace(record, parameters=_parameters(found, inputs))
    files = from_json(list[str], found["files"])
    return StoredRun(
        folder, record, inputs, from_json(int, case["rule"]["seed"]), files, None, "", found
    )


def _inputs(found: dict[str, Any]) -> Inputs:
    case, terms = found["case"], from_json(int, found["field"]["terms"])
    named = tuple(
        (name, PARAMETER_LAWS[p["law"]]) for name, p in case.get("parameters", {}).items()
    )
    shapes = from_json(int, case["domain"].get("terms") or 0)
    return Inputs(LAWS[case["field"]["model"]], terms, shapes, named)


def _parameters(found: dict[str, Any], inputs: Inputs) -> Parameters:
    """Return the parameters. Release 0.1.0 kept only the decay of a field's sizes."""
    decay = max(found["rule"]["theory"]["decay"] or 0.0, 0.0)
    sizes = found["case"].get("sizes") or [0.3 * j**-decay for j in range(1, inputs.count + 1)]
    entry = found.get("parameters", {"law": inputs.field.name, "sizes": sizes})
    checked = np.array(entry["sizes"], float).reshape(inputs.count)
    if "mesh" in found:
        return case_parameters(inputs, checked)
    return function_parameters(LAWS[entry["law"]], checked)


def _analysis(found: dict[str, Any]) -> AnalysisRecord:
    quantities = {
        name: {**entry, "method": entry["analysis_method"]}
        for name, entry in found["quantities"].items()
    }
    analysis: AnalysisRecord = from_json(
        AnalysisRecord, {**found["analysis"], "quantities": quantities}
    )
    return analysis


def _outline(entry: dict[str, Any], terms: int) -> Design:
    rates = ("decay", "p", "truncation_rate", "cubature_rate")
    spod = {key: value for key, value in entry["theory"].items() if key not in rates}
    later = {"fixed_shift": False, "chosen": None, "stalled": False}
    theory = {**entry["theory"], "spod": spod}
    found: RuleDetails = from_json(RuleDetails, {**later, **entry, "theory": theory})
    points = MonteCarlo(found.points, terms)
    rule = Rule(points, found.shifts, found.seed, found.tent, found.fixed_shift)
    return Design(rule, found, doubtful=("mean", "variance", "kurtosis") * found.stalled)


def _problem(found: dict[str, Any]) -> ProblemDetails:
    case, field = found["case"], found["field"]
    modes = {key: value for key, value in field.items() if key not in ("a_min", "a_max")}
    known = {"degree": case["domain"]["degree"], "law": case["field"]["model"], "modes": modes}
    known["a_max"] = math.inf if field["a_max"] is None else field["a_max"]
    problem: ProblemDetails = from_json(
        ProblemDetails, {"share": None, **field, **found["mesh"], **known}
    )
    return problem


def _solver(method: str, **settings: Any) -> SolverDetails:
    return SolverDetails(method, settings)


def _errors(entry: dict[str, Any]) -> MeanErrors:
    known = {part: entry[part] for part in PARTS if entry[part]}
    moves = {key: entry.get(key) for key in ("shape", "beyond_terms")}
    errors: MeanErrors = from_json(
        MeanErrors,
        {
            **entry,
            **{key: math.inf if move == "unknown" else move for key, move in moves.items()},
            "parts": {part: known[part]["value"] if part in known else math.inf for part in PARTS},
            "guaranteed": [part for part in known if known[part]["kind"] == "guaranteed"],
        },
    )
    return errors


def _design(run: StoredRun) -> Design:
    design = run.record.design
    assert design is not None
    points: PointSet = design.rule.point_set
    if design.details.kind != "montecarlo":
        path = run.folder / SAVED_NAME
        if not path.exists():
            raise InputError(f"is missing, so the points are unknown. {_AGAIN}", key=path)
        points = read_source(path, points=points.n, dims=points.dims).point_set
    return replace(design, rule=replace(design.rule, point_set=points))


def _samples(run: StoredRun, rule: Rule) -> dict[str, Floats]:
    """Return the checkpoint's values, which it ties to their points; without it, the file's."""
    names = list(run.record.quantities)
    values = finished_values(rule, checkpoint_folder(run.folder))
    path = run.folder / ("samples.npy" if "samples.npy" in run.files else "samples.csv")
    if values is None:
        with suppress(OSError, ValueError, EOFError):
            values = _table(path, len(names), rule.copies * rule.n)
            values = values.reshape(rule.copies, rule.n, len(names))
    if values is not None and values.shape == (rule.copies, rule.n, len(names)):
        samples = dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
        if all(
            abs(samples[name].mean() - found.mean) <= 1e-12 * np.abs(samples[name]).max()
            for name, found in run.record.quantities.items()
        ):
            return samples
    raise InputError(
        "is missing, or does not hold the samples of the result. Restore it, or repeat the run.",
        key=path,
    )


def _table(path: Path, columns: int, rows: int) -> Floats:
    if path.suffix == ".npy":
        return np.asarray(np.load(path), float)
    lines = path.read_bytes().splitlines()[-rows:]  # a name in the heading may hold a line break
    return np.loadtxt(lines, delimiter=",", ndmin=2, usecols=range(columns))


def _case(run: StoredRun, files_of: Case | None) -> Case:
    tables = {name: dict(table) for name, table in run.record.case.items()}
    for name, key in PATHS if files_of else ():
        if files_of and tables.get(name, {}).get(key) and files_of.resolved[name].get(key):
            tables[name][key] = files_of.resolved[name][key]
    if tables["rule"].get("file") and SAVED_NAME in run.files:
        tables["rule"]["file"] = str(run.folder / SAVED_NAME)
    return replace(load_case(tables), name=str(run.folder))
