"""Read a case file as people save and type it."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from puq_hpc.case import limits
from puq_hpc.case.keys import PATHS
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import decode, read_bytes
from puq_hpc.support.notices import warn

_PATH_KEYS = "|".join(key for _, key in PATHS)
_PATH = re.compile(rf'(?i)(\b(?:{_PATH_KEYS})"?[ \t]*=[ \t]*")((?:[^"\n])*)(?=")')
_KEPT = r'"""[\s\S]*?"""|' + r"'''[\s\S]*?'''|" + r'"(?:[^"\\\n]|\\.)*"|' + r"'[^'\n]*'|#.*"
_TYPO = re.compile(
    rf"(?P<kept>{_KEPT})|[“„«](?P<double>[^“”\"»\n]*)[”“\"»]|‘(?P<single>[^’\n]*)[’']"
    r"|(?P<space>[^\S\n\t ]|[\ufeff\u200b\x1a])|(?P<minus>−)"
    r"|(?P<truth>(?<![\w.-])(?:True|TRUE|False|FALSE)(?=[ \t]*(?:[,}\]#]|$)))"
    r"|(?P<decimal>(?<![\w.\"'])(?:\.\d+|\d+\.(?!\d))(?:[eE][-+]?\d+)?(?=[ \t]*(?:[,}\]#]|$)))",
    re.MULTILINE,
)
_HINTS = (
    (
        r"^\s*[\w.\"-]+\s*=\s*[-+]?\d+,\d",
        "Write decimals with a point, and no thousands separator.",
    ),
    (r"^\s*[\w.-]*[^\x00-\x7f][\w.-]*\s*=", "Put a name with such letters in quotes."),
    (r"\\", "Write / in a path, or use 'single quotes'."),
    (r"^\s*(;|//|%)", "A comment starts with #."),
    (r"^\s*[\w.\"-]+\s*=\s*(#|$)", "Give the key a value, or remove the line."),
    (r"^[^=]*=\s*[^\s\"'\[{][^\"']*$", "Put text and expressions in quotes."),
    (r"^\s*[^=\[#\s][^=]*$", "Write key = value, or start a comment with #."),
)
_WESTERN = re.compile(r"[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœµ°²]{1,2}")


def read_tables(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file."""
    text, guessed = decode(read_bytes(path, limits.FILE_BYTES))
    text = _PATH.sub(_forward_slashes, text.rstrip("\0"))
    try:
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            tables = tomllib.loads(_TYPO.sub(_repair, text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text), key=path) from None
    except (RecursionError, ValueError):
        raise InputError(
            "has brackets nested too deeply, or a number too long. Is it the right file?", key=path
        ) from None
    if guessed:
        _check_guess(tables, path)
    return tables


def _forward_slashes(match: re.Match[str]) -> str:
    r"""In "meshes\tank.msh" the \t is not a tab."""
    return match[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})", "/", match[2])


def _repair(match: re.Match[str]) -> str:
    """Return TOML for a typo that has only one reading: “text”, True, .5, a no-break space."""
    kind = str(match.lastgroup)
    text = match[kind]
    if kind == "decimal":
        return repr(float(text))
    repaired = {"double": f'"{text}"', "single": f"'{text}'", "space": " ", "minus": "-"}
    return text.lower() if kind == "truth" else repaired.get(kind, text)


def _explain(error: str, text: str) -> str:
    cause = error.partition(" (at ")[0][:100]
    lines = text.rstrip().split("\n")
    found = re.search(r"at line (\d+)", error)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1][:200]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        hint = "The key or table is given twice. Keep one."
    elif "\0" in text:
        hint = "This is not a text file. Is it the right one?"
    return (
        f"line {number}: {line.strip()[:80]!r} is not valid TOML: {cause}. "
        f"{hint or 'Check its quotes, commas and brackets.'}"
    )


def _texts(tables: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield every key and every string, each with its place."""
    pending: list[tuple[str, Any]] = [("", tables)]
    while pending:
        place, value = pending.pop()
        if isinstance(value, str):
            yield place[1:], value
        elif isinstance(value, list):
            pending += [(place, item) for item in value]
        elif isinstance(value, dict):
            pending += [(f"{place}.{key}", part) for key in value for part in (key, value[key])]


def _check_guess(tables: dict[str, Any], path: Path) -> None:
    """Accept Windows-1252 only where it gives Western European words. Comments never matter."""
    doubtful = [(place, text) for place, text in _texts(tables) if not text.isascii()]
    for place, text in doubtful:
        runs = re.findall(r"[^\x00-\x7f]+", text)
        if not (re.search("[A-Za-z]", text) and all(map(_WESTERN.fullmatch, runs))):
            raise InputError(
                f"the file is not UTF-8, and its code page cannot be told, so "
                f"{text[:60]!r} may be misread. Save the file as UTF-8.",
                key=f"{path}: {place}",
            )
    for place, text in doubtful[:1]:
        warn(
            f"{path}: {place}: the file is not UTF-8; read as Windows-1252, this is {text!r}. "
            "If that is wrong, save the file as UTF-8."
        )
