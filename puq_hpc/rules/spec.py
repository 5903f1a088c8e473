"""Which rule is asked for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats

type Kind = Literal["auto", "spod", "analytic", "interlaced", "product", "file", "montecarlo"]


class ParameterSizes(NamedTuple):
    """What a rule is built from."""

    law: ParameterLaw
    b: Floats  # for SPOD weights
    beta: Floats  # for the analytic criterion


def first_kind(law: ParameterLaw) -> Kind:
    """Return what release 0.1.0 took where a case named no kind; work that it began keeps that."""
    return "spod" if law.periodic else "interlaced"


def high_order_kind(law: ParameterLaw) -> Kind:
    """Return the kind of rule whose error in the mean falls fastest."""
    if not law.bounded:  # Θ is singular on the cube's faces, which leaves order 1
        return "product"
    return "analytic" if law.periodic else "interlaced"


@dataclass(frozen=True)
class RuleSpec:
    """The `[rule]` table of a case."""

    kind: Kind
    points: int | None  # None: as many as the file was made for
    alpha: float | None = None  # None: from the decay of the modes
    shifts: int = 0
    seed: int = 0
    file: Path | None = None
    scale: float = 1.0  # multiplies the mode sizes that drive the search
    # What a choice among rules adds; these are no keys of a case.
    balanced: bool = False  # see `searches.rule_on`
    chosen: str | None = None  # what was chosen, and by what criterion
