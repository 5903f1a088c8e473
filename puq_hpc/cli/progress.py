"""Progress on standard error: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from puq_hpc.support.notices import listening
from puq_hpc.support.types import Progress, silent

QUIET = 0.5  # seconds before a task is shown
QUIET_SETUP = 2.0  # and before the steps of a set-up get a line each
BETWEEN_LINES = 10.0


@contextmanager
def show_progress(enabled: bool = True) -> Iterator[Progress]:
    """Yield the function to tell. Only one rank should enable it."""
    if not enabled:
        yield silent
        return
    display = _Bar() if sys.stderr.isatty() else _Lines()
    try:
        with listening(display.step):
            yield display.tell
    finally:
        display.close()


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


class _Lines:
    def __init__(self) -> None:
        self.task, self.done, self.first, self.began, self.due = "", 0, 0, 0.0, 0.0
        self.setting_up: float | None = None  # since when

    def step(self, words: str) -> None:
        now = time.monotonic()
        self.setting_up = (self.setting_up or now) if words else None
        if self.setting_up and now >= self.setting_up + QUIET_SETUP:
            print(f"set-up: {words}", file=sys.stderr, flush=True)

    def tell(self, task: str, done: int, total: int) -> None:
        now = time.monotonic()
        if task != self.task or done < self.done:
            self.close()
            self.task, self.first, self.began, self.due = task, done, now, now + QUIET
        self.done = done
        if now > self.began + QUIET and done > self.first and (now > self.due or done == total):
            rate = (done - self.first) / (now - self.began)
            pace = f"{rate:,.0f}/s" if rate >= 100 else f"{rate:.3g}/s"
            self.show(total, f"{done:,}/{total:,}, {pace}, {_clock((total - done) / rate)} left")
        if done == total:
            self.close()
            self.task = ""

    def show(self, total: int | None, words: str) -> None:
        print(f"{self.task}: {words}", file=sys.stderr, flush=True)
        self.due = time.monotonic() + BETWEEN_LINES

    def close(self) -> None:
        pass


class _Bar(_Lines):
    bar: Any = None

    def step(self, words: str) -> None:
        if self.task != "set-up" or not words:
            self.close()
        self.task = "set-up" if words else ""
        if words:
            self.show(None, words)

    def show(self, total: int | None, words: str) -> None:
        if self.bar is None:
            from rich import console, progress

            columns = (
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TextColumn("{task.fields[words]}", markup=False),
            )
            terminal = console.Console(stderr=True)
            self.bar = progress.Progress(
                *columns,
                console=terminal,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
            )
            self.row = self.bar.add_task(self.task, total=total, words=words)
            self.bar.start()
        self.bar.update(self.row, total=total, completed=self.done, words=words, refresh=True)
        self.due = time.monotonic() + 0.1

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
            self.bar = None
