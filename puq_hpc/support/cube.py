"""Points that a user gives in the parameters' cube."""

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats


def points_in_cube(y: ArrayLike, dims: int, key: str) -> Floats:
    """Return y, whose last axis must hold points of [−1/2, 1/2]^dims."""
    try:
        points = np.asarray(y)
    except ValueError:  # rows of different lengths
        points = np.asarray(None)
    if points.dtype.kind not in "iuf":
        raise InputError("must be an array of real numbers, with a point a row.", key=key)
    if points.shape[-1:] != (dims,):
        raise InputError(
            f"has shape {points.shape}, for {dims} parameter(s). Give one point, of shape "
            f"({dims},), or many, of shape (n, {dims}).",
            key=key,
        )
    if points.size and not -0.5 <= points.min() <= points.max() <= 0.5:
        raise InputError(
            f"holds {points[~(np.abs(points) <= 0.5)][0]:g}, and every y_j lies in [−1/2, 1/2]. "
            "Give y, not Θ(y); from points in [0, 1], subtract 1/2.",
            key=key,
        )
    return points.astype(float, copy=False)
