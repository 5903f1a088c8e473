"""Files of whole numbers, as text saved in any way or as `.npy`."""

import io
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from puq_hpc.support.errors import InputError
from puq_hpc.support.files import decode, read_bytes

LARGEST_FILE = 64_000_000

_COMMENT = re.compile(r"#|%|//")
_SEPARATORS = re.compile(r"""[\s,;|"'\[\]{}()\ufeff\u200b\x1a]+""")
_NUMBER = re.compile(r"[+-]?[0-9]{1,100}(\.[0-9]{0,100})?([eE][+-]?[0-9]{1,2})?")
_ASSIGNMENT = re.compile(r"^\s*\w+\s*=\s*(?=[\[{])")


@dataclass(frozen=True)
class IntegerTable:
    """A file's rows of numbers, and the words around them."""

    path: Path
    rows: list[list[int]]
    lines: list[int]  # where each row stands
    comments: list[str]  # titles and column heads too; in lower case
    binary: bool = False


def read_table(path: Path) -> IntegerTable:
    """Return the non-negative integers in a file, whatever its encoding and separators."""
    data = read_bytes(path, LARGEST_FILE)
    table = _from_npy(path, data) if data.startswith(b"\x93NUMPY") else _from_text(path, data)
    if not table.rows:
        raise InputError(f"{path}: holds no numbers. Is it the right file?")
    return table


def _from_text(path: Path, data: bytes) -> IntegerTable:
    text = decode(data)[0]
    if "\0" in text:
        raise InputError(f"{path}: is neither text nor .npy. Unpack it, or export it as text.")
    table = IntegerTable(path, [], [], [])
    for number, line in enumerate(text.split("\n"), 1):
        content, *comment = _COMMENT.split(line, 1)
        words = [word for word in _SEPARATORS.split(_ASSIGNMENT.sub("", content)) if word]
        if words and not table.rows and _is_title(words):
            words, comment = [], [line]
        table.comments.extend(" ".join(_SEPARATORS.split(c)).strip().lower() for c in comment)
        if words:
            table.rows.append([_integer(word, path, number) for word in words])
            table.lines.append(number)
    return table


def _is_title(words: list[str]) -> bool:
    numbers = sum(_NUMBER.fullmatch(word) is not None for word in words)
    return words[0][0].isalpha() and 2 * numbers <= len(words)


def _integer(word: str, path: Path, line: int) -> int:
    if len(word) < 100 and word.isascii() and word.isdigit():
        return int(word)
    cause = "is not a whole number of zero or more"
    if _NUMBER.fullmatch(word) and (value := Decimal(word)) >= 0 and value == int(value):
        if int(value.as_tuple().exponent) <= 0:
            return int(value)
        cause = "may have been rounded"
    raise InputError(
        f"{path}: line {line}: {word[:40]!r} {cause}. "
        "Write every digit, with no thousands separators, and begin comments with #."
    )


def _from_npy(path: Path, data: bytes) -> IntegerTable:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds
        raise InputError(f"{path}: is not a readable array ({error}). Save it again.") from None
    if array.dtype.kind not in "iuf" or not 1 <= array.ndim <= 2 or not array.size:
        raise InputError(
            f"{path}: holds {array.dtype} of shape {array.shape}. Save a vector of integers."
        )
    exact = 2.0 ** (np.finfo(array.dtype).nmant + 1) if array.dtype.kind == "f" else np.inf
    if not np.all((array >= 0) & (array < exact) & (array == np.floor(array))):
        raise InputError(
            f"{path}: holds numbers that are negative, not whole, or too large for {array.dtype}. "
            "Save the generating vector as integers."
        )
    rows = [[int(value) for value in row] for row in array.reshape(len(array), -1).tolist()]
    return IntegerTable(path, rows, list(range(1, len(rows) + 1)), [], binary=True)
