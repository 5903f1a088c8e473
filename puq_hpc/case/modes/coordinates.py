"""Columns of coordinates in a table of modes, which tell the node or cell of each row."""

import re
from pathlib import Path

import numpy as np

from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Ints

_AXIS = re.compile(
    r"(?:(?:coord|pos|point|node|cell|cent)[a-z]*[ _.:-]?)?([xyz])(?:[ _.-]?coord[a-z]*|c)?"
    r"|x_?([1-3])|(?:points?|coord[a-z]*)[ _:]([0-2])"
)
_MODE = re.compile(r"mode|psi|phi|eig|[ψφ]")
_MANY = 20  # rows; with fewer, a mode can come near the coordinates by chance
_INSIST = "If they are modes, head them 'mode 1' and so on, or put one mode in each row."


def without_coordinates(
    table: Floats, names: list[str], places: Floats, own: Ints, what: str, path: Path
) -> Floats | None:
    """Return the other columns, with a row for each of `places`; None if it has no coordinates.

    `names` are the columns' headings, if known. `own` are the rows of the places if the table is
    in the mesh's order, and `what` is the word for them.
    """
    d = places.shape[1]
    named = named_axes(names, d)
    for columns in [named] if named else _windows(table, names, d):
        given = np.asarray(table[:, columns[:d]], dtype=float)
        if not named and not _resemble(given, places, own):
            continue
        which = f"column{'s' * (len(columns) > 1)} {', '.join(str(k + 1) for k in columns)}"
        rows = _rows(given, places, own)
        if rows is None:
            raise InputError(
                f"{path}: the coordinates in {which} are not those of the mesh's {what}, one row "
                "for each. Export the modes on this mesh, in its units and with more digits; or "
                f"remove the coordinates, if the rows are in the mesh's order. {_INSIST}"
            )
        if not named:
            warn(
                f"{path}: the coordinates of the mesh's {what} stand in {which}, and are not "
                f"taken as modes. Head them x, y and z to confirm it. {_INSIST}"
            )
        label = [0] if min(columns) == 1 and _is_label(table[:, 0]) else []
        rest = np.delete(np.arange(table.shape[1]), label + columns)
        if not len(rest):
            raise InputError(
                f"{path}: holds coordinates only. Add a column for each mode. {_INSIST}"
            )
        return table[np.ix_(rows, rest)]
    return None


def warn_of_coordinates(modes: Floats, names: list[str], places: Floats, path: Path) -> None:
    """Warn if some of the modes, at either end, are the coordinates in any units and order."""
    d = places.shape[1]
    if len(places) < 4:
        return
    for columns in _windows(modes.T, names, d):
        given, x = np.sort(modes[columns[:d]]), np.sort(places.T)
        if d > 1:  # one linear mode is common, so in 1D the units must agree
            with np.errstate(all="ignore"):
                given, x = ((v - v[:, :1]) / np.ptp(v, axis=1, keepdims=True) for v in (given, x))
        if np.abs(given - x).max() < 1e-3 * np.ptp(x):
            warn(
                f"{path}: mode(s) {', '.join(str(k + 1) for k in columns)} look like the mesh's "
                "coordinates, but are taken as modes. If they are coordinates, remove them."
            )
            return


def named_axes(names: list[str], d: int) -> list[int]:
    """Return the columns headed x, y, z or the like, if there are `d` at least."""
    bare = [re.sub(r"\s*[(\[/].*", "", name).strip().lower() for name in names]
    if all(re.fullmatch(r"x_?\d*", name) for name in bare):  # R's names for any columns
        return []
    columns: dict[int, int] = {}
    for column, name in enumerate(bare):
        if found := _AXIS.fullmatch(name):
            form = found.lastindex or 1
            columns.setdefault(("xyz", "123", "012")[form - 1].index(found[form]), column)
    return [columns[axis] for axis in sorted(columns)] if set(range(d)) <= set(columns) else []


def _windows(table: Floats, names: list[str], d: int) -> list[list[int]]:
    """Return the columns where coordinates may stand: first, after a label, or last."""
    count, windows = table.shape[1], []
    starts = [0, *[1] * _is_label(table[:, 0]), *range(count - d, count - 4, -1)]
    for start in dict.fromkeys(start for start in starts if 0 <= start <= count - d):
        stop = start + d
        while stop < min(start + 3, count) and not table[:, stop].any():  # an axis that is unused
            stop += 1
        if d == stop - start == 2 and count > max(stop, 3) and _is_height(table, names, stop):
            stop += 1
        at_an_end = start == 0 or stop == count or (start == 1 and _is_label(table[:, 0]))
        if at_an_end and stop - start < count and not any(map(_is_mode, names[start:stop])):
            windows.append(list(range(start, stop)))
    swapped = [[second, first, *rest] for first, second, *rest in windows] if d > 1 else []
    return windows + swapped  # northing before easting


def _is_height(table: Floats, names: list[str], column: int) -> bool:
    """Tell whether the column may be the z of a plane mesh."""
    constant = bool((table[:, column] == table[0, column]).all())
    return constant and not any(map(_is_mode, names[column : column + 1]))


def _is_mode(name: str) -> bool:
    return _MODE.search(name.lower()) is not None


def _is_label(column: Floats) -> bool:
    return bool((column == np.round(column)).all()) and len(np.unique(column)) == len(column)


def _resemble(given: Floats, places: Floats, own: Ints) -> bool:
    """Tell whether the columns hold nearly the values of the coordinates, in any order."""
    extent = np.ptp(places, axis=0)
    slack = (2e-2 if len(places) >= _MANY else 1e-3) * extent
    slack += np.minimum(1e-5 * np.abs(places).max(axis=0), extent)  # six digits of a map's
    if (np.abs(np.sort(given[own], axis=0) - np.sort(places, axis=0)) <= slack).all():
        return True
    spare = len(given) > len(places) and places.shape[1] > 1  # rows of nodes that no cell uses
    low, high = places.min(axis=0) + slack, places.max(axis=0) - slack
    spare &= bool((given.min(axis=0) <= low).all() and (high <= given.max(axis=0)).all())
    return spare and _rows(given, places, own) is not None


def _rows(given: Floats, places: Floats, own: Ints) -> Ints | None:
    """Return the row at each place, to a quarter of the way to the next place; None if unclear."""
    from scipy.spatial import KDTree

    if not np.isfinite(given).all():
        return None
    distinct = np.unique(places, axis=0)  # both sides of a slit have nodes
    radius = KDTree(distinct).query(places, k=2)[0][:, 1] / 4
    if (np.linalg.norm(given[own] - places, axis=1) <= radius).all():
        return own
    distances, rows = KDTree(given).query(places, distance_upper_bound=radius.max())
    return rows if (distances <= radius).all() and len(np.unique(rows)) == len(rows) else None
