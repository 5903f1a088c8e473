"""Where a run's solves and results go."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from puq_hpc.fields.spectrum import Expansion
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Comm
from puq_hpc.pipeline.modes.stored import store_modes
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.choice import choose_rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.sampling.storage.folder import begun_by, claim, decide, decision
from puq_hpc.support.types import Floats, Progress, silent
from puq_hpc.version import VERSION

_CHOICE = ("kind", "alpha", "scale", "balanced", "chosen")


@dataclass(frozen=True)
class Destination:
    """An output folder, and the files that a result takes in it."""

    folder: Path
    overwrite: bool
    outputs: Sequence[str]
    modes: dict[str, Expansion] = field(default_factory=dict)  # to be stored once it is held


@contextmanager
def claimed[T](
    destination: Destination | None,
    identity: Mapping[str, Any],
    comm: Comm,
    opened: AbstractContextManager[T],
) -> Iterator[T]:
    """Hold the folder, and enter `opened`, which finishes checking the case. Collective.

    A folder that is refused is refused before that work, and one that is overwritten only after.
    """
    with ExitStack() as held:
        if destination is None:
            yield held.enter_context(opened)
            return
        folder, overwrite, outputs = destination.folder, destination.overwrite, destination.outputs
        lock = claim(folder, identity, comm, overwrite=overwrite, outputs=outputs)
        if not overwrite:
            held.enter_context(lock)
        value = held.enter_context(opened)
        if overwrite:
            held.enter_context(lock)
        on_root(comm, lambda: store_modes(folder, destination.modes, overwrite))
        destination.modes.clear()
        yield value


def release_of(destination: Destination | None, comm: Comm) -> str:
    """Return the release that began the work that a run would carry on there. Collective."""
    if destination is None or destination.overwrite:
        return VERSION
    return on_root(comm, lambda: begun_by(destination.folder))


def kept_rule(
    spec: RuleSpec,
    law: ParameterLaw,
    b: Floats,
    beta: Floats,
    folder: Path | None,
    name: str = "rule",
    progress: Progress = silent,
) -> RuleSpec:
    """Return the rule with its kind settled: as the held folder's work began, or else afresh."""
    if spec.kind != "auto":
        return spec
    if folder and (stored := decision(folder, name)):
        return replace(spec, **stored)
    spec = choose_rule(spec, law, b, beta, progress)
    if folder:
        decide(folder, name, {key: getattr(spec, key) for key in _CHOICE})
    return spec
