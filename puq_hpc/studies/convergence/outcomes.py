"""What a study keeps of a finished run, so that repeating it needs no set-up, search or solve."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from puq_hpc.analysis.moments import statistics
from puq_hpc.pde.model import PdeModel
from puq_hpc.pipeline.identity import rule_keys
from puq_hpc.pipeline.record import RunRecord
from puq_hpc.studies.convergence.curves import Run
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats
from puq_hpc.support.versioned import read_versioned, write_versioned

FORMAT = 1


@dataclass(frozen=True, eq=False)
class RunOutcome:
    """Each quantity's `mean`, `copies` (a mean for each shift), `standard_error`,
    `cubature_bound` and `solver_error`; the rule's details; and the mean of u at the nodes.
    """

    quantities: dict[str, dict[str, Any]]
    rule: dict[str, Any]
    unknowns: int
    warnings: list[str]
    field: Floats | None = None


def outcome_of(result: RunRecord, model: PdeModel) -> RunOutcome:
    """Return what is kept of rank 0's result."""
    assert result.samples is not None and result.design is not None
    quantities = {
        name: {
            "mean": found.mean,
            "copies": [statistics(row[None]).mean for row in result.samples[name]],
            "standard_error": found.standard_error,
            "cubature_bound": found.cubature_bound,
            "solver_error": float(error),
        }
        for (name, found), error in zip(result.quantities.items(), model.solver_error, strict=True)
    }
    design, field = result.design, result.fields.mean if result.fields else None
    rule = design.details.to_json()
    return RunOutcome(quantities, rule, model.unknowns, list(design.warnings), field)


def run_name(run: Run, identity: dict[str, Any]) -> str:
    """Return a name for all that the run depends on; `identity` is that of its setting."""
    rule = rule_keys(run.rule)
    if file := run.rule.file:  # its name may say for which numbers of points it was made
        rule["file"] = [file.name, hashlib.sha256(file.read_bytes()).hexdigest()]
    rule["alpha"] = rule["alpha"] and float(rule["alpha"])
    facts = [identity, list(run.loaded.case.quantities), rule, run.refinements, run.terms]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
    return f"{run.rule.kind}-{run.rule.points}-{digest[:16]}"


def stored_files(name: str) -> list[str]:
    """Return a run's files, relative to the study's folder."""
    return [f"runs/{name}.json", f"runs/{name}.npy"]


def store(folder: Path, name: str, outcome: RunOutcome) -> None:
    """Write the outcome. Its record comes last, so a run that has one is finished."""
    record, array = (folder / file for file in stored_files(name))
    with suppress(OSError):  # `replacing` says why nothing can be written
        record.parent.mkdir(exist_ok=True)
    facts = asdict(replace(outcome, field=None))
    if outcome.field is not None:
        facts["field"] = hashlib.sha256(outcome.field.tobytes()).hexdigest()
        with replacing(array) as scratch:
            np.save(scratch, outcome.field)
    write_versioned(record, FORMAT, facts, indent=1)


def recall(folder: Path, name: str) -> RunOutcome | None:
    """Return a finished run's outcome. None also if it is damaged: its checkpoint restores it."""
    record, array = (folder / file for file in stored_files(name))

    def parse(stored: dict[str, Any]) -> RunOutcome | None:
        digest = stored.pop("field")
        field = np.load(array) if digest else None
        whole = field is None or hashlib.sha256(field.tobytes()).hexdigest() == digest
        return RunOutcome(**stored, field=field) if whole else None

    with suppress(OSError):
        return read_versioned(
            record, FORMAT, parse, "Upgrade, or choose another folder with --out."
        )
    return None
