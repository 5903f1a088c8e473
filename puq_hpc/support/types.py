"""Type names shared by every layer."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer]
type Bools = NDArray[np.bool_]

type Progress = Callable[[str, int, int], None]
"""Told (task, done, total) as work advances; first with the count that is done already."""


def silent(task: str, done: int, total: int) -> None:
    """Show no progress."""
