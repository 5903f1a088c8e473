"""Warnings to the user. Each is logged, and kept for the result that it belongs to."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_KEPT: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(text: str) -> None:
    """Log a warning, unless it is kept already. It is kept whatever the log's level."""
    kept = _KEPT.get()
    if kept is not None:
        if text in kept:
            return
        kept.append(text)
    logging.getLogger("puq_hpc").warning(text)


@contextmanager
def keeping() -> Iterator[None]:
    """Keep this process's warnings, from the reading of a case to the writing of its result."""
    token = _KEPT.set([])
    try:
        yield
    finally:
        _KEPT.reset(token)


def issued() -> list[str]:
    """Return the warnings that are kept."""
    return list(_KEPT.get() or ())
