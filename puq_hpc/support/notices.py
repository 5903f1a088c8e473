"""Words to the user: warnings, which a result keeps too, and the steps of set-up."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_KEPT: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("steps", default=None)


def warn(text: str) -> None:
    """Log a warning, unless it is kept already. It is kept whatever the log's level."""
    kept = _KEPT.get()
    if kept is not None:
        if text in kept:
            return
        kept.append(text)
    announce("")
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


def announce(step: str) -> None:
    """Tell the progress display, if there is one, which step of set-up begins; "" for none."""
    if listener := _LISTENER.get():
        listener(step)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass on what is announced."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
