"""A table of points and of the coefficient's measured values there."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from puq_hpc.case.modes.coordinates import named_axes
from puq_hpc.case.modes.text_table import LABEL_HEADING, read_text
from puq_hpc.case.records import MeasurementsFile
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

MOST = 2000
_NOISE = re.compile(r"noise|sigma|σ|sd|std|(standard.)?deviation", re.I)
_VALUE = re.compile(r"a|k|value", re.I)
_LOGARITHM = re.compile(r"log|ln|lg", re.I)
_COMPASS = {"x1": "x", "x2": "y", "x3": "z"}
_COMPASS |= dict.fromkeys(["east", "easting", "lon", "longitude"], "x")
_COMPASS |= dict.fromkeys(["north", "northing", "lat", "latitude"], "y")


@dataclass(frozen=True, eq=False)
class Measurements:
    """Values of a at points (m, d), and the standard deviations of their errors."""

    points: Floats
    values: Floats
    noise: Floats  # in a, or for a logarithmic law in log a


def read_measurements(source: MeasurementsFile, dimension: int) -> Measurements:
    """Return the measurements, or refuse any that no field could honour."""
    path = source.path
    table, names = read_text(path, labels=True)
    axes, value, column = _columns(names, table.shape[1], dimension, path)
    if column is not None and source.noise is not None:
        raise InputError(f"{path}: has a column of noise, and field.noise is set too. Keep one.")
    if len(table) > MOST:
        raise InputError(f"{path}: has {len(table):,} measurements. Give at most {MOST:,}.")
    points, values = table[:, axes], table[:, value]
    noise = np.full(len(table), source.noise or 0.0) if column is None else table[:, column]
    for bad, cause in (
        (~np.isfinite(table).all(axis=1), "has a number that is not finite. Remove its row"),
        (values <= 0, "is not positive. Give values of a itself, not of log a"),
        (noise < 0, "has a negative noise. Give a standard deviation, or 0"),
    ):
        if bad.any():
            raise InputError(f"{path}: measurement {bad.argmax() + 1} {cause}.")
    seen: dict[tuple[float, ...], int] = {}
    for row in np.flatnonzero(noise == 0).tolist():
        if (first := seen.setdefault(tuple(points[row]), row)) != row:
            raise InputError(
                f"{path}: measurements {first + 1} and {row + 1} are at the same point, and have "
                "no noise. Keep one, or set field.noise."
            )
    return Measurements(points, values, noise)


def _columns(names: list[str], count: int, d: int, path: Path) -> tuple[list[int], int, int | None]:
    """Return the columns of the coordinates, of the values, and of the noise if it has one."""
    names = [_COMPASS.get(name.lower(), name) for name in names]

    def headed(pattern: re.Pattern[str]) -> list[int]:
        return [i for i, name in enumerate(names) if pattern.fullmatch(name)]

    noise, axes = headed(_NOISE)[:1], named_axes(names, d)[:d]
    rest = [i for i in range(count) if i not in noise + axes + headed(LABEL_HEADING)]
    if len(rest) + len(axes) != d + 1:
        found = (
            f"the columns {', '.join(names)}" if names else f"{count} column(s) with no headings"
        )
        raise InputError(
            f"{path}: has {found}. On a {d}D mesh give {', '.join('xyz'[:d])} and value, and "
            "perhaps a column headed noise."
        )
    # Headings that name only some axes, such as x and z, still tell those from the value.
    if not axes:
        bare = [name.lower() for name in names]
        axes = [bare.index(axis) for axis in "xyz" if axis in bare]
        axes = axes if len(axes) == d else []
        rest = [i for i in rest if i not in axes]
    value = (headed(_VALUE) or rest)[-1]
    if names and _LOGARITHM.match(names[value]):
        raise InputError(
            f"{path}: the heading {names[value]!r} suggests a logarithm. Give values of a itself, "
            "headed value."
        )
    return axes or [i for i in rest if i != value], value, noise[0] if noise else None
