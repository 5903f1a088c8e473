"""Recognise the layouts in which lattices and nets are published."""

import re
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from puq_hpc.rules.io.integer_files import IntegerTable
from puq_hpc.rules.points.lattice import MOST_POINTS, Lattice
from puq_hpc.rules.points.nets import DigitalNet, interlace
from puq_hpc.rules.points.polynomial import PolynomialLattice
from puq_hpc.rules.points.rule import Structured
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints

ADD_HEADER = "begin the file with three lines: '# lattice', the number of components, and n."
_LARGEST_DEGREE = 52
_LATNET_TITLES = {
    "parameters for a lattice rule": "lattice",
    "parameters for a polynomial lattice rule": "plattice",
    "parameters for a digital net": "dnet",
}
_OTHER_TAGS = ("sobol", "soboljk", "shiftmod1", "dshift", "nuscramble", "lmscramble")
_HEADERS = {
    "lattice": "s and n, then s components",
    "plattice": "the base 2, s, the degree and the modulus, then s polynomials below 2^degree",
    "dnet": "the base 2, s, k (or 2^k) and r, then s rows of k integers below 2^r",
}


@dataclass(frozen=True, eq=False)
class Vector:
    """A rank-1 generating vector from a file that does not hold n."""

    z: Ints


def recognise(table: IntegerTable) -> Structured | Vector:
    """Return what a file holds: by its tag if it has one, and else by the counts in its header."""
    values = [value for row in table.rows for value in row]
    tag = _tag(table)
    if tag is None and _is_sobol_table(table):
        raise _sobol_refusal(table)
    if tag is None and (table.binary or _is_numbered(table)):
        return _vector(table)
    for name, read in (("lattice", _lattice), ("plattice", _polynomial), ("dnet", _net)):
        if tag in (name, None) and (base := read(values, table)) is not None:
            return base
    if tag is None:
        return _vector(table)
    raise InputError(
        f"{table.path}: a {tag} file holds {_HEADERS[tag]}. This one begins "
        f"{', '.join(map(str, values[:4]))} and has {len(values)} numbers in all, which does not "
        "fit. If it was cut short, copy it again; otherwise correct the header."
    )


def _tag(table: IntegerTable) -> str | None:
    for comment in table.comments:
        if comment in _HEADERS:
            return comment
        if comment in _OTHER_TAGS:
            if comment.startswith("sobol"):
                raise _sobol_refusal(table)
            raise InputError(f"{table.path}: is a {comment} file. Give lattice, plattice or dnet.")
        for title, tag in _LATNET_TITLES.items():
            if comment.startswith(title):
                return tag
    return None


def _is_sobol_table(table: IntegerTable) -> bool:
    """Tell whether the rows end in direction numbers: odd m_k < 2^k, as many as a degree."""
    rows = table.rows
    if all(len(row) == 3 + row[1] > 3 for row in rows[1:] if len(row) > 1) and len(rows[-1]) > 3:
        rows = [row[3:] for row in rows if len(row) > 3]  # Joe and Kuo's d, s, a, m_1 … m_s
    else:
        rows = list(dropwhile(lambda row: len(row) == 1, rows))  # a header, and those of degree 1
    odd = all(m % 2 and m < 2 << k for row in rows for k, m in enumerate(row))
    return odd and len(rows) > 1 and any(len(row) > 1 for row in rows)


def _sobol_refusal(table: IntegerTable) -> InputError:
    return InputError(
        f"{table.path}: is a sobol file, and direction numbers are not read. Give the net's "
        "generating matrices, in the dnet layout of LDData or as LatNet Builder's net output."
    )


def _is_numbered(table: IntegerTable) -> bool:
    """Tell whether the rows begin as `j z_j` does."""
    first = table.rows[:2]
    return any(len(row) > 1 for row in first) and [row[0] for row in first] in ([1, 2], [0, 1])


def _vector(table: IntegerTable) -> Vector:
    path, rows, numbered = table.path, table.rows, _is_numbered(table)
    for index, (line, row) in enumerate(zip(table.lines, rows, strict=True)):
        if numbered:
            fits = len(row) == 2 and row[0] == rows[0][0] + index
        else:
            fits = len(row) == 1 or len(rows) == 1
        if not fits:
            wanted = f"{rows[0][0] + index} and its component" if numbered else "one component"
            grouped = len(row) > 1 + numbered and max(row[1 + numbered :]) < 1000
            cure = (
                "Correct the line; write numbers with no thousands separators."
                if grouped
                else "Correct the line. If the file holds a net's matrices, begin it with "
                f"'# dnet' and {_HEADERS['dnet']}."
            )
            raise InputError(
                f"{path}: line {line}: expected {wanted}, and found "
                f"{' '.join(map(str, row[:4]))}{' …' * (len(row) > 4)}. {cure}"
            )
    z = [row[1] for row in rows] if numbered else [value for row in rows for value in row]
    if z[0] != 1 and not (numbered or table.binary):
        raise InputError(
            f"{path}: begins with {z[0]}, which is neither a first component of 1 nor a header "
            f"that fits the {len(z)} numbers in the file. If it was cut short, copy it again. "
            f"If it is a bare vector, {ADD_HEADER}"
        )
    if max(z) >= MOST_POINTS:
        raise InputError(f"{path}: has the component {max(z)}, over the limit of 2^52.")
    return Vector(np.array(z, np.int64))


def _lattice(values: list[int], table: IntegerTable) -> Lattice | None:
    if len(values) < 3 or values[0] != len(values) - 2:
        return None
    n, z = values[1], values[2:]
    if _tag(table) is None and (max(z) >= n or (len(z) == 1 and z != [1])):
        return None  # such as the bare vector 1, 390, 265
    if not 1 <= n <= MOST_POINTS:
        raise InputError(f"{table.path}: n is {n}, and must be from 1 to 2^52.")
    return Lattice(np.array([component % n for component in z], np.int64), n)


def _openings(values: list[int], table: IntegerTable) -> list[tuple[int, int, list[int]]]:
    """Return the ways to read a net's header: (components, interlacing factor, the rest)."""
    if len(values) < 4:
        return []
    stated = re.search(r"interlacing factor ?[:=] ?([0-9]{1,2})\b", "\n".join(table.comments))
    factor = int(stated[1]) if stated else 1
    ways = [(values[1], factor, values[2:])] if values[0] == 2 else []  # LDData: the base, s
    ways.append((values[0], factor, values[1:]))  # LatNet Builder: s
    if values[0] * values[1] == values[2]:  # and, when interlaced: s, factor, components
        ways.append((values[2], values[1], values[3:]))
    return [
        (count, factor, rest)
        for count, factor, rest in ways
        if 0 < factor <= count and count % factor == 0 and len(rest) > 2
    ]


def _polynomial(values: list[int], table: IntegerTable) -> PolynomialLattice | None:
    for count, factor, (m, modulus, *q) in _openings(values, table):
        fits = len(q) == count and 1 <= m == modulus.bit_length() - 1 <= _LARGEST_DEGREE
        if fits and max(q) < 2**m:
            return PolynomialLattice(np.array(q, np.int64), modulus, factor)
    return None


def _net(values: list[int], table: IntegerTable) -> DigitalNet | None:
    for count, factor, (size, digits, *entries) in _openings(values, table):
        k, extra = divmod(len(entries), count)
        if extra or not 1 <= k <= 64 or size not in (k, 2**k) or len(table.rows[-1]) != k:
            continue
        if 1 <= digits <= 256 and max(entries) < 2**digits:
            columns = np.array([(entry << 64) >> digits for entry in entries], np.uint64)
            return DigitalNet(interlace(columns.reshape(count, k), factor))
    return None
