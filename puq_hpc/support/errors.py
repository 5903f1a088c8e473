"""The failures that a user is told about in words, each with its exit status."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class PuqError(Exception):
    """A failure whose message names the cause and the way out."""

    status = 1


class InputError(PuqError, ValueError):
    """Bad input: a case, a file or an argument.

    With a `key`, which names the input, as "case.toml: rule.points" does, the text is
    "key: reason". Without one, `key` is empty and `reason` is the whole text.
    """

    status = 2

    def __init__(self, *args: object, key: object = "") -> None:
        super().__init__(*args)
        self.key, self.reason = str(key), str(self)
        if self.key:
            self.args = (f"{self.key}: {self.reason}",)


class SolveError(PuqError):
    """A sample could not be computed. `row` is its place in the block, where that is known."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class Stopped(PuqError):
    """A signal stopped the run; the same call resumes it."""

    status = 75


@contextmanager
def about(key: str) -> Iterator[None]:
    """Put `key` before the key and the text of an `InputError` from the body."""
    try:
        yield
    except InputError as error:
        raise InputError(error.reason, key=f"{key}: {error.key}" if error.key else key) from None


def cause_of(error: Exception) -> str:
    """Return our own message as it is, and any other error's with its type."""
    return str(error) if isinstance(error, PuqError) else f"{type(error).__name__}: {error}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence with the known word nearest to `word`, or with all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Known: {', '.join(choices)}."
