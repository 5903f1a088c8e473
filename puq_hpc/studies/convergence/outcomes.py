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
from puq_hpc.rules.construction import RuleDetails
from puq_hpc.rules.theory import rates
from puq_hpc.studies.convergence.curves import Run
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats
from puq_hpc.support.versioned import finished_work, from_json, write_versioned

FORMAT = 1
_WAYS_OUT = "Upgrade, or choose another folder with --out."
_UNRECORDED = {"fixed_shift": False, "chosen": None, "stalled": False}  # by release 0.1.0


@dataclass(frozen=True)
class QuantityOutcome:
    """A quantity's mean, and what is known of its error."""

    mean: float
    copies: list[float]  # a mean for each shift
    standard_error: float | None
    cubature_bound: float | None
    solver_error: float


@dataclass(frozen=True, eq=False)
class RunOutcome:
    """All that a study measures its errors from."""

    quantities: dict[str, QuantityOutcome]
    rule: RuleDetails
    unknowns: int
    warnings: list[str]
    field: Floats | None  # the mean of u at the nodes


def outcome_of(result: RunRecord, model: PdeModel) -> RunOutcome:
    """Return what is kept of rank 0's result."""
    samples, design, errors = result.samples, result.design, result.solver_error
    assert samples and design and errors
    quantities = {}
    for name, q in result.quantities.items():
        copies = [statistics(row[None]).mean for row in samples[name]]
        quantities[name] = QuantityOutcome(
            q.mean, copies, q.standard_error, q.cubature_bound, errors[name]
        )
    field = result.fields.mean if result.fields else None
    rule = design.details
    law = model.inputs.law
    if not (law.bounded or law.stand_in):  # the theorem takes sup|ψ_j|, and its rule does not
        rule = replace(rule, theory=replace(rule.theory, **rates(model.bounds.sup)))
    return RunOutcome(quantities, rule, model.unknowns, list(design.warnings), field)


def run_name(run: Run, identity: dict[str, Any]) -> str:
    """Return a name for all that the run depends on; `identity` is that of its loaded case."""
    rule = rule_keys(run.rule)
    if file := run.rule.file:  # its name may say for which numbers of points it was made
        rule["file"] = [file.name, hashlib.sha256(file.read_bytes()).hexdigest()]
    rule["alpha"] = rule["alpha"] and float(rule["alpha"])
    inputs = [identity, list(run.loaded.case.quantities), rule, run.refinements, run.terms]
    return f"{run.rule.kind}-{run.rule.points}-{short_name(inputs)}"


def short_name(description: Any) -> str:
    """Return a digest of anything that is fit for JSON."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def stored_files(name: str) -> list[str]:
    """Return a run's files, relative to the study's folder."""
    return [f"runs/{name}.json", f"runs/{name}.npy"]


def store(folder: Path, name: str, outcome: RunOutcome) -> None:
    """Write the outcome. Its record comes last, so a run that has one is finished."""
    record, array = (folder / file for file in stored_files(name))
    with suppress(OSError):  # `replacing` says why nothing can be written
        record.parent.mkdir(exist_ok=True)
    entry = asdict(replace(outcome, field=None)) | {"rule": outcome.rule.to_json()}
    if outcome.field is not None:
        entry["field"] = hashlib.sha256(outcome.field.tobytes()).hexdigest()
        with replacing(array) as scratch:
            np.save(scratch, outcome.field)
    write_versioned(record, FORMAT, entry, indent=1)


def recall(folder: Path, name: str) -> RunOutcome | None:
    """Return a finished run's outcome. None also if it is damaged: its checkpoint restores it."""
    record, array = (folder / file for file in stored_files(name))

    def parse(stored: dict[str, Any]) -> RunOutcome | None:
        digest, rule = stored["field"], _UNRECORDED | stored["rule"]
        field = np.load(array) if digest else None
        if field is not None and hashlib.sha256(field.tobytes()).hexdigest() != digest:
            return None
        return replace(from_json(RunOutcome, stored | {"rule": rule, "field": None}), field=field)

    return finished_work(record, FORMAT, parse, _WAYS_OUT)
