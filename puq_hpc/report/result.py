"""The files of a run: result.json, and the samples, points, rule, fields and surrogates."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from puq_hpc.case.records import Output
from puq_hpc.pipeline.record import RunRecord
from puq_hpc.report.summary import is_mapped
from puq_hpc.rules.io.writing import SAVED_NAME, save_rule
from puq_hpc.rules.points.listed import blocks
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats
from puq_hpc.support.versioned import write_versioned

FORMAT = 1
RESULT_FILE = "result.json"
_SURROGATE = "surrogate-"


def outputs(output: Output, analysed: Iterable[str] = ()) -> list[str]:
    """Return the files that `write_result` may write, if these quantities are analysed."""
    tables = [f"{name}.{output.samples}" for name in ["samples", *["points"] * output.points]]
    pictures = ["fields.vtu", "fields.png"] if output.fields else []
    return [RESULT_FILE, *tables, SAVED_NAME, *pictures, *surrogate_files(analysed).values()]


def surrogate_files(names: Iterable[str]) -> dict[str, str]:
    """Return each quantity's file. They are numbered, since a name can be any text."""
    return {name: f"{_SURROGATE}{i}.npz" for i, name in enumerate(names, start=1)}


def write_result(folder: Path, record: RunRecord, output: Output) -> None:
    """Write the result. result.json comes last, so the files that it lists are whole."""
    files: list[Path | None] = []
    if record.samples is not None:
        values = np.stack(list(record.samples.values()), axis=-1).reshape(-1, len(record.samples))
        parts = (values[start : start + 50_000] for start in range(0, len(values), 50_000))
        path = folder / f"samples.{output.samples}"
        files.append(_write_table(path, list(record.samples), len(values), parts))
    if record.design is not None:
        rule = record.design.rule
        if output.points and record.parameters:
            parts = (rule.points(*block) for block in blocks(rule))
            path = folder / f"points.{output.samples}"
            files.append(_write_table(path, record.parameters.names, rule.copies * rule.n, parts))
        files.append(save_rule(folder, rule))
    if record.fields is not None:
        from puq_hpc.report.solution_fields import write_fields

        fields, mapped = record.fields, is_mapped(record.case)
        files += write_fields(folder, fields.mesh, fields.mean, fields.deviation, mapped)
    quantities = {name: asdict(found) for name, found in record.quantities.items()}
    head = {"ranks": record.ranks, "solves": record.solves}
    names = [file.name for file in files if file]
    _finish(folder, {**head, "quantities": quantities, **record.to_json(), "files": names}, record)


def add_analysis(folder: Path, contents: Mapping[str, Any], record: RunRecord) -> None:
    """Write a stored result again with the record's analysis. All else stays as it was."""
    details = record.to_json()
    changed = {key: details[key] for key in ("analysis", "timings", "warnings", "case")}
    files = [name for name in contents["files"] if not name.startswith(_SURROGATE)]
    _finish(folder, {**contents, **changed, "files": files}, record)


def as_text(name: str) -> str:
    """Return a user's name as a CSV cell that no spreadsheet takes for a formula."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") or name[:1] in "\t\r" else name


def _finish(folder: Path, contents: dict[str, Any], record: RunRecord) -> None:
    """Write the surrogates and result.json, and remove what would seem to belong to it."""
    from puq_hpc.sampling.storage.folder import discard  # it loads MPI

    quantities, files = dict(contents["quantities"]), list(contents["files"])
    paths = surrogate_files(quantities)
    for name, found in record.analysis.quantities.items() if record.analysis else ():
        file = None if found.surrogate is None else paths[name]
        quantities[name] = {**quantities[name], **found.to_json(), "surrogate_file": file}
        if found.surrogate is not None:
            found.surrogate.save(folder / paths[name])
            files.append(paths[name])
    contents = {**contents, "quantities": quantities, "files": files}
    write_versioned(folder / RESULT_FILE, FORMAT, contents, indent=2, allow_nan=False)
    discard(folder, {"points.csv", "points.npy", *paths.values()}.difference(files))


def _write_table(path: Path, names: Sequence[str], rows: int, parts: Iterable[Floats]) -> Path:
    """Write a table that comes a few rows at a time."""
    with replacing(path) as scratch:
        if path.suffix == ".npy":
            with scratch.open("wb") as binary:
                header = {"descr": "<f8", "fortran_order": False, "shape": (rows, len(names))}
                np.lib.format.write_array_header_1_0(binary, header)
                for part in parts:
                    binary.write(np.ascontiguousarray(part, "<f8").data)
            return path
        with scratch.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(map(as_text, names))
            for part in parts:
                writer.writerows(part.tolist())
    return path
