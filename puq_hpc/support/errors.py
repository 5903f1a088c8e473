"""The failures that a user is told about in words, each with its exit status."""

import difflib
from collections.abc import Iterable


class PuqError(Exception):
    """A failure whose message names the cause and the way out."""

    status = 1


class InputError(PuqError, ValueError):
    """Bad input: a case, a file or an argument."""

    status = 2


class SolveError(PuqError):
    """A sample could not be computed. `row` is its place in the block, where that is known."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class Stopped(PuqError):
    """A signal stopped the run; the same call resumes it."""

    status = 75


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence with the known word nearest to `word`, or with all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Known: {', '.join(choices)}."
