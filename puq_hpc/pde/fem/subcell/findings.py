"""The record of something that a mesh cannot represent, and the words that warn of it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from puq_hpc.mesh.geometry import near
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.subcell.cuts import Cut
from puq_hpc.support.types import Floats, Ints

type OmissionKind = Literal["load", "sink", "weight", "probe", "value", "extent", "outlet"]

CONTRAST = 3.0  # of a cell's arithmetic mean to its harmonic one, from which a run warns
REFINE = "Refine the mesh there, or fit it to the feature."


@dataclass(frozen=True, eq=False)
class Omission:
    """One kind of thing on some cells of the whole mesh, which may repeat.

    | kind | `amount` | `size` |
    | --- | --- | --- |
    | load, weight | the integral of what is uneven in the cell | its width |
    | sink | the same, of a reaction or a transfer | its width |
    | probe | 1 | 0 |
    | value | the integral by which Dirichlet values are off | their range |
    | extent | a factor on the energy near the end of a Dirichlet part; infinite if it is lost | |
    | outlet | the area that a flux takes or leaves wrongly | |
    """

    kind: OmissionKind
    cells: Ints
    amount: Floats
    size: Floats
    doubt: Floats  # the error of an integral
    quantity: int | None = None  # the only one that it concerns


type Warned = tuple[Omission, str | None]
"""An omission, with its warning if it calls for one."""


def concentration(cut: Cut, measures: Floats, dimension: int) -> tuple[Floats, Floats, Floats]:
    """Return the uneven part's integral, its width, and the error of the whole integral."""
    mass = cut.deviation * measures
    width = (mass / np.maximum(cut.high - cut.low, np.finfo(float).tiny)) ** (1 / dimension)
    return mass, width, cut.doubt * measures


def narrow_warning(discrete: Discrete, key: str, which: str, place: Floats, treatment: str) -> str:
    """Return the warning of a feature that the mesh loses; `treatment` says how."""
    return (
        f"{key}: has a feature narrower than a cell near {near(discrete.space.data, place)}"
        f"{which}. {treatment}, so the results may be far off. {REFINE}"
    )


def narrow_weight_warning(discrete: Discrete, key: str, place: Floats) -> str:
    """Return the warning of a narrow source, sink, inflow or weight."""
    if not discrete.space.subdivide:
        return narrow_warning(discrete, key, "", place, "Its integral may be lost")
    return (
        f"{key}: has a feature narrower than a cell near {near(discrete.space.data, place)}. Its "
        f"integral is kept, but u is not resolved beside it. {REFINE}"
    )
