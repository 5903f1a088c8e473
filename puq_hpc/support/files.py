"""Reading text however it was saved, and writing files that are whole or absent."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from puq_hpc.support.errors import InputError, PuqError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a user's file, which may hold at most `limit` bytes."""
    try:
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            data = b"" if size > limit else stream.read(size or limit + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path}: is over the limit of {limit:,} bytes. Is it the right file?")
    return data


def decode(data: bytes) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether its code page had to be guessed.

    After a guess only the ASCII characters can be trusted.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = data.decode("cp1252", errors="replace"), True
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once it is on the disk."""
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    except OSError as error:
        raise PuqError(
            f"{path}: cannot be written: {error.strerror or error}. Nothing stored before is lost. "
            "Check the folder, its permissions and its free space, then run the command again."
        ) from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def cache_folder() -> Path:
    """Return the folder for compiled forms and kernels: PUQ_CACHE, or the user's cache."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("PUQ_CACHE") or home / "puq_hpc").absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot hold compiled code: {error.strerror}. "
            "Set PUQ_CACHE to a folder that you can write to."
        ) from None
    return folder
