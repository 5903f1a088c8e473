"""A table of numbers as text, however a program or a spreadsheet wrote it."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from puq_hpc.case import limits
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import decode, read_bytes
from puq_hpc.support.types import Floats

_FAULT = r"#(?:N/[AV]\b|[A-Z/0]+[!?])"  # a spreadsheet's #N/A or #DIV/0! is a value, not a comment
_COMMENT = re.compile(rf"^\s*(?!{_FAULT})[#%].*|\s# .*")
# Fortran writes D or Q for E, and no letter before an exponent of three digits.
_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ](?=[-+]?\d)|(?<=\d)(?=[-+]\d{3}(?![\d.]))")
# A name ends at the first separator, which is not a decimal comma between blanks.
_NAME = re.compile(r"\s*[^,;\s](?:[^;\t]*[;\t]|(?:(?!\s-?\d+,\d+\s)[^,])*,|\S*\s)")
_LABEL = re.compile(rf"(?!\s*(?:nan\b|inf\b|[-+.#\d])){_NAME.pattern}", re.I)
LABEL_HEADING = re.compile(r"id|no\.?|number|name|label|well|borehole|station", re.I)
_SUMMARY = re.compile(r"\s*(total|sum|mean|average)\s*[:,;\s]", re.I)
_ABUTTING = re.compile(r"(?<=[eE][-+]\d\d)(?=-)")  # a minus sign fills its fixed-width field


def read_text(path: Path, labels: bool = False) -> tuple[Floats, list[str]]:
    """Return numbers between blanks, commas or semicolons, and their columns' headings, if any.

    With `labels`, a first column of names is left out. If its heading says so, they may be numbers.
    The columns then have their own meanings, so headings that do not fit them are refused.
    """
    memory.require(12 * path.stat().st_size, f"{path}: reading it", "Save it as .npy.")
    text = decode(read_bytes(path, limits.MODES_TEXT_BYTES))[0].replace("−", "-")
    every = (_COMMENT.sub("", line).replace('"', "") for line in text.split("\n"))
    lines = [(n, line) for n, line in enumerate(every, start=1) if line.strip(" \t,;\x1a\xa0")]
    headed, strict = False, labels and bool(lines) and _is_heading(lines[0][1])
    while lines and _is_heading(lines[0][1]):
        first, *others = re.split(r"[\s,;_]+", lines.pop(0)[1].strip())
        headed |= bool(others and LABEL_HEADING.fullmatch(first))
    if not lines:
        raise InputError(f"{path}: holds no numbers. Give a .npy file, or a table as text.")
    # A column that is all numbers stays in the table, where its heading is checked.
    headed = headed and not all(_is_number(re.split(r"[\s,;]", s.strip())[0]) for _, s in lines)
    if labels := labels and (headed or all(_LABEL.match(line) for _, line in lines)):
        if summary := [n for n, line in lines if _SUMMARY.match(line)]:
            raise InputError(f"{path}: line {summary[0]} sums up the others. Remove it.")
        lines = [(n, _NAME.sub("", line, count=1)) for n, line in lines]
    separator = _separator([line for _, line in lines])
    rows: list[Floats] = []
    for number, line in lines:
        if separator != "," and re.search(r"\d,\d", line):
            line = _with_points(line, f"{path}: line {number}", text)
        rows.append(_numbers(line.rstrip(" \t,;").split(separator), f"{path}: line {number}"))
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}: line {number} has {len(rows[-1]):,} numbers, and line {lines[0][0]} has "
                f"{len(rows[0]):,}. Every line must have as many."
            )
    table = np.array(rows)
    _refuse_doubtful(table, path, separator == "," and "." not in text)
    above = text.split("\n", lines[0][0] - 1)[:-1]
    names = _headings(above, count := table.shape[1] + labels)
    if strict and not names:
        raise InputError(
            f"{path}: no line above the numbers has one heading for each of the {count} columns. "
            "Put commas between the headings, or start a line that is a title with #."
        )
    return table, names[labels:]


def _numbers(words: list[str], place: str) -> Floats:
    with suppress(ValueError):
        return np.array(words, dtype=np.float64)
    numbers = []
    for word in words:
        fortran = _EXPONENT.sub("e", word) if "." in word else word
        try:
            numbers += [float(part) for part in _ABUTTING.split(fortran)]
        except ValueError:
            raise InputError(
                f"{place}: {word.strip()[:40]!r} is not a number. "
                "Keep only the values, with no labels or gaps."
            ) from None
    return np.array(numbers)


def _headings(lines: list[str], count: int) -> list[str]:
    """Return the names in the last of `lines` that has `count` and is no row of units."""
    for line in reversed(lines):
        bare = re.sub(r" *[(\[][^()\[\]]*[)\]]", "", line).replace('"', "").strip(" #%")
        for separator in (";", ",", "\t", r"\s+(?!\d+(?:\s|$))"):
            names = [name.strip() for name in re.split(separator, bare.rstrip(" \t,;"))]
            if len(names) == count and len(set(names)) == count:
                return names
    return []


def _is_heading(line: str) -> bool:
    """Tell whether a line has no number, or only those of names such as "mode 1"."""
    if re.match(r"\s*[-+]?\.?\d", line) or re.search(_FAULT, line):
        return False
    words = re.sub(r"(?<![\w.])[^\W\d]\w+ \d+(?=\s*[,;\t]|\s*$)", "name", line)
    return not any(map(_is_number, re.split(r"[\s,;]+", words)))


def _separator(lines: list[str]) -> str | None:
    if any(";" in line for line in lines):
        return ";"
    if re.search(r"\d\s+[-+.\d]", lines[0]):
        return "\t" if "\t" in lines[0].strip() and " " not in lines[0] else None
    return "," if any("," in line for line in lines) else None


def _with_points(line: str, place: str, text: str) -> str:
    """Return the line with its decimal commas as points, unless they may separate thousands."""
    if "." in line or not re.search(r"(?<!\d)0,|,(\d{1,2}|\d{4,})(?!\d)", text):
        raise InputError(f"{place}: its commas are ambiguous. Write decimals with a point.")
    return line.replace(",", ".")


def _refuse_doubtful(table: Floats, path: Path, only_commas: bool) -> None:
    if only_commas and table.shape[1] == 2 and (table[:, 1] >= 0).all():
        raise InputError(
            f"{path}: its commas could be decimal marks, or lie between two columns. "
            "Write the numbers with a point, as 1.0."
        )


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
