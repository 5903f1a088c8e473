"""The analyses that the page shows and the run did not ask for. Nothing is stored."""

from dataclasses import replace

from puq_hpc.analysis.records import QuantityAnalysis
from puq_hpc.case.readers.analysis import analysis_of
from puq_hpc.case.values import Scope
from puq_hpc.parallel.communicators import Comm, make_communicators
from puq_hpc.pipeline.analysis import analysed
from puq_hpc.pipeline.checks import Checker
from puq_hpc.pipeline.record import RunRecord
from puq_hpc.report.page.findings import leading
from puq_hpc.report.reanalysis import group_size, subject_of
from puq_hpc.report.stored import StoredRun
from puq_hpc.rules.points.rule import Rule
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.support.types import Floats, Progress

_LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)


def completed(run: StoredRun, world: Comm, progress: Progress) -> RunRecord:
    """Return the record with indices, quantiles and a density of its leading quantities.

    Collective. Check solves are made only if the folder holds none.
    """
    record, stored = run.record, run.record.analysis
    asked, _ = analysis_of(record.case.get("analysis", {}), record.quantities, Scope("analysis"))
    spec = replace(asked, sobol=True, density=True, quantiles=asked.quantiles or _LEVELS)
    if stored and spec == asked:
        return record
    with make_communicators(world, group_size(run, world)) as comms:
        subject, names = subject_of(run, comms), leading(record)

        def samples() -> tuple[Rule, dict[str, Floats]]:
            rule, values = subject.samples()
            return rule, {name: values[name] for name in names}

        checked = stored and stored.checks and checkpoint_folder(run.folder).is_dir()
        folder = run.folder if checked else None
        checker = Checker(spec.checks, run.seed, comms, folder, progress=progress)
        found = analysed(record, spec, replace(subject, samples=samples), checker).analysis
    assert found is not None
    warnings = list(dict.fromkeys([*record.warnings, *found.warnings]))
    if stored:
        filled = {name: _filled(stored.quantities[name], found.quantities[name]) for name in names}
        found = replace(stored, quantities={**stored.quantities, **filled})
    return replace(record, analysis=found, warnings=warnings)


def _filled(stored: QuantityAnalysis, new: QuantityAnalysis) -> QuantityAnalysis:
    """Return the stored numbers, which the user may have quoted, with what they lack."""
    keys = ("sobol", "quantiles", "density")
    parts = {key: getattr(stored, key) or getattr(new, key) for key in keys}
    base = stored if stored.quantiles or stored.exceedance or stored.density else new
    return replace(base, **parts, no_sobol=None if parts["sobol"] else new.no_sobol)
