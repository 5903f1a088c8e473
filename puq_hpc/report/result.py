"""The files of a run: result.json, and the samples, the rule and the fields beside it."""

import csv
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from puq_hpc.pipeline.record import RunRecord
from puq_hpc.rules.io.writing import SAVED_NAME, save_rule
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats
from puq_hpc.support.versioned import write_versioned

FORMAT = 1
RESULT_FILE = "result.json"


def outputs(samples: str, fields: bool) -> list[str]:
    """Return the names of the files that `write_result` may write."""
    pictures = ["fields.vtu", "fields.png"] if fields else []
    return [RESULT_FILE, f"samples.{samples}", SAVED_NAME, *pictures]


def write_result(folder: Path, record: RunRecord, samples: str = "csv") -> None:
    """Write the result. result.json comes last, so the files that it lists are whole."""
    files: list[Path | None] = []
    if record.samples is not None:
        files.append(_write_samples(folder / f"samples.{samples}", record.samples))
    if record.design is not None:
        files.append(save_rule(folder, record.design.rule))
    if record.fields is not None:
        from puq_hpc.report.solution_fields import write_fields

        fields = record.fields
        files += write_fields(folder, fields.mesh, fields.mean, fields.deviation)
    quantities = {name: asdict(found) for name, found in record.quantities.items()}
    head = {"ranks": record.ranks, "solves": record.solves}
    names = [file.name for file in files if file]
    contents = {**head, "quantities": quantities, **record.to_json(), "files": names}
    write_versioned(folder / RESULT_FILE, FORMAT, contents, indent=2, allow_nan=False)


def as_text(name: str) -> str:
    """Return a user's name as a CSV cell that no spreadsheet takes for a formula."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") or name[:1] in "\t\r" else name


def _write_samples(path: Path, samples: Mapping[str, Floats]) -> Path:
    values = np.stack(list(samples.values()), axis=-1)
    with replacing(path) as scratch:
        if path.suffix == ".npy":
            np.save(scratch, values.reshape(-1, len(samples)))
            return path
        with scratch.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(map(as_text, samples))
            rows = values.reshape(-1, len(samples))
            for start in range(0, len(rows), 50_000):
                writer.writerows(rows[start : start + 50_000].tolist())
    return path
