"""Which rule is asked for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

type Kind = Literal["spod", "analytic", "interlaced", "file", "montecarlo"]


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
