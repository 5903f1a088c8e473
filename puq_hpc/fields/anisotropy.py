"""Correlation lengths that differ by direction, along axes that may be rotated."""

import math

import numpy as np

from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats


def check_axes(length: tuple[float, ...], rotation: tuple[float, ...], dimension: int) -> None:
    """Refuse correlation lengths, or angles, that do not fit the space."""
    if len(length) not in (1, dimension):
        raise InputError(
            f"it has {len(length)} lengths, and the domain has {dimension} dimension(s). "
            "Give one length, or one for each direction."
        )
    if len(rotation) > math.comb(dimension, 2):
        raise InputError(
            f"field.rotation has {len(rotation)} angle(s), and the domain has {dimension} "
            "dimension(s). Give one angle in 2D, and up to three in 3D."
        )


def principal_axes(rotation: tuple[float, ...], dimension: int) -> Floats:
    """Return the direction of each correlation length, one a column.

    The axes are turned about the third, then the new second, then the new first, by these degrees
    and by the right-hand rule.
    """
    axes = np.eye(dimension)
    for degrees, plane in zip(rotation, ([0, 1], [2, 0], [1, 2]), strict=False):
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        axes[:, plane] = axes[:, plane] @ [[cos, -sin], [sin, cos]]
    return axes


def scaled(
    x: Floats, y: Floats, length: tuple[float, ...], rotation: tuple[float, ...]
) -> tuple[Floats, Floats]:
    """Return the points (n, d) and (m, d) in a frame where every correlation length is 1."""
    check_axes(length, rotation, x.shape[1])
    x, y = x - y[:1], y - y[:1]  # map coordinates are large, and would lose digits in the division
    if rotation:
        axes = principal_axes(rotation, x.shape[1])
        x, y = x @ axes, y @ axes
    return x / length, y / length
