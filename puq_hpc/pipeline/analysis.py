"""The step after the moments: the check solves on every rank, then the analysis on rank 0."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from puq_hpc.analysis.records import Checks, Parameters
from puq_hpc.parallel.collective import on_root
from puq_hpc.pipeline.checks import Checker, Opener
from puq_hpc.pipeline.record import AnalysisRecord, RunRecord
from puq_hpc.problem import AnalysisSpec
from puq_hpc.rules.points.rule import Rule
from puq_hpc.sampling.loop import OutOfTime
from puq_hpc.support.errors import Stopped, cause_of
from puq_hpc.support.notices import issued, warn
from puq_hpc.support.types import Floats

_LATE = "the time ran out, and `puq analyse` makes them later."


@dataclass(frozen=True, eq=False)
class Subject:
    """What is analysed: one function of the parameters for each quantity."""

    parameters: Parameters
    samples: Callable[[], tuple[Rule, Mapping[str, Floats]]]  # called on rank 0
    check: Callable[[Checker], Floats]  # the values at the check points; collective
    errors: Callable[[], Mapping[str, float]] = dict  # of a sample, beside the solver's; on rank 0


def plain_subject(record: RunRecord, opener: Opener) -> Subject:
    """Return the subject of a run by one rule."""
    design, parameters = record.design, record.parameters
    assert design is not None and parameters is not None
    return Subject(
        parameters,
        lambda: (design.rule, record.samples or {}),
        lambda checker: checker.values(opener, design.rule.dims, "checks"),
    )


def with_analysis(
    record: RunRecord, spec: AnalysisSpec, subject: Subject, checker: Checker
) -> RunRecord:
    """Return the record with what `spec` asks for. Collective.

    A failure is only a warning, for the moments stand without an analysis.
    """
    try:
        return analysed(record, spec, subject, checker)
    except Stopped:
        raise
    except Exception as error:
        if checker.comms.is_root:
            warn(f"analysis: it failed, so the result has only the moments: {cause_of(error)}")
        return replace(record, solves=record.solves + checker.solves)


def analysed(
    record: RunRecord, spec: AnalysisSpec, subject: Subject, checker: Checker
) -> RunRecord:
    """Return the record with what `spec` asks for, or raise on every rank. Collective."""
    began, earlier = time.perf_counter(), issued()
    checks = _checks(record, subject, checker)
    checked = time.perf_counter()

    def find() -> AnalysisRecord:
        from puq_hpc.analysis.analyse import analyse  # much of SciPy

        rule, values = subject.samples()
        solver = record.solver_error or {
            name: errors.parts["solver"] for name, errors in (record.errors or {}).items()
        }
        noise = {name: solver.get(name, 0.0) + subject.errors().get(name, 0.0) for name in values}
        found = analyse(spec, subject.parameters, rule, values, checks, noise, checker.progress)
        _warn_of_the_mesh(record)
        return AnalysisRecord(
            found,
            subject.parameters.names,
            rule.copies * rule.n,
            len(checks.points) if checks else 0,
            checker.solves,
            [text for text in issued() if text not in earlier],
        )

    analysis = on_root(checker.comms.world, find)
    timings = {"checks": checked - began, "analysis": time.perf_counter() - checked}
    return replace(
        record,
        analysis=analysis,
        solves=record.solves + checker.solves,
        timings={**record.timings, **timings},
    )


def _checks(record: RunRecord, subject: Subject, checker: Checker) -> Checks | None:
    try:
        values = subject.check(checker)
    except OutOfTime:
        cause = _LATE
    except Stopped:
        raise
    except Exception as error:  # a user's function may raise anything
        cause = cause_of(error)
    else:
        points = checker.points(len(subject.parameters.names))
        return Checks(points, dict(zip(record.quantities, values.T, strict=True)))
    if checker.comms.is_root:
        warn(
            "analysis: without check solves, a surrogate is tested on samples that are held out; "
            "if the rule has no independent ones, there are no indices and only counted "
            f"distributions. The checks could not be made: {cause}"
        )
    return None


def _warn_of_the_mesh(record: RunRecord) -> None:
    """Warn where a tolerance, which is for the means, leaves a distribution visibly displaced."""
    for name, error in record.discretisation_errors.items() if record.tolerance else ():
        deviation = record.quantities[name].standard_deviation
        if 0 < deviation < 10 * error < float("inf"):
            warn(
                f"analysis: the mesh and the terms may move {name!r} by {error / deviation:.2g} "
                "standard deviations, which the errors of its quantiles and probabilities leave "
                "out. Tighten the tolerance."
            )
