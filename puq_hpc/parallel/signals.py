"""TERM, USR1 and Ctrl-C as requests to stop.

A rank that raised at an arbitrary moment would leave the others waiting in a collective call. So a
signal only sets a flag, which the ranks compare when they next meet. Code that makes no collective
call runs `interruptible`, and is left at once.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from puq_hpc.support.errors import Stopped

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class Interrupt(BaseException):
    """Unwinds interruptible code. It is no `Exception`, so a user's model cannot swallow it."""


@dataclass
class _State:
    received: int = 0  # the number of the first signal
    depth: int = 0  # of nested `stoppable` blocks
    raising: bool = False
    guarded: bool = False


_state = _State()


def received() -> int:
    """Return the number of the signal that asked this rank to stop, or 0."""
    return _state.received


def name(number: int) -> str:
    """Return what the user calls a signal."""
    return "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name


def stopped(number: int, saved: str = "") -> Stopped:
    """Return the error that reports a stop by the signal of this number."""
    return Stopped(f"Stopped by {name(number)}{saved}. The same command resumes the run.")


def _handle(number: int, frame: FrameType | None) -> None:
    _state.received = _state.received or number
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return  # an extension module may crash if its import is interrupted
        frame = frame.f_back
    if _state.raising:
        _state.raising = False  # schedulers repeat their signals; clean up in peace
        raise Interrupt


@contextmanager
def stoppable(*, final: bool = False) -> Iterator[None]:
    """Turn the signals into `Stopped`. Enter it after importing DOLFINx, which takes over TERM.

    If the block is the job's `final` one, the signals are ignored after a stop: a rank may hear of
    it from another before its own signal arrives.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread can have handlers
        return
    mpi = sys.modules.get("mpi4py.MPI")
    alone = mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size == 1
    before = [signal.signal(number, _handle) for number in SIGNALS]
    _state.depth += 1
    try:
        if alone:
            with interruptible():
                yield
        else:
            yield
    except Interrupt:
        raise stopped(_state.received) from None
    except Stopped:
        before = [signal.SIG_IGN] * len(SIGNALS) if final and not alone else before
        raise
    finally:
        for number, handler in zip(SIGNALS, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _state.depth -= 1
        if not _state.depth:
            _state.received, _state.raising = 0, False


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise `Interrupt` in the body as soon as a signal comes, or if one has come."""
    before = _state.raising
    try:
        _state.raising = True
        if _state.received:
            raise Interrupt
        yield
    finally:
        _state.raising = before and not _state.received


@contextmanager
def guarded() -> Iterator[None]:
    """Mark code that holds unsaved work, and that looks at `received` itself."""
    before = _state.raising, _state.guarded
    _state.raising, _state.guarded = False, True
    try:
        yield
    finally:
        _state.raising, _state.guarded = before


@contextmanager
def watchdog(grace: float, end: Callable[[int], None]) -> Iterator[None]:
    """Call `end(signal)` from a thread once a signal has gone unanswered for `grace` seconds.

    Python runs no handler during a long C call, such as a factorisation or a blocking collective.
    Time in `guarded` code does not count.
    """
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    over = threading.Event()

    def watch() -> None:
        with open(reader, "rb", buffering=0) as pipe:
            while (byte := pipe.read(1)) and byte[0] not in SIGNALS:
                pass
            since = time.monotonic()
            while byte and not over.wait(0.05):
                if _state.guarded:
                    since = time.monotonic()
                elif time.monotonic() - since > grace:
                    end(byte[0])

    before = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        over.set()
        os.close(writer)
