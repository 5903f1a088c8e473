import os
import pty
import subprocess
import sys
import time
from contextlib import suppress

from launching import ENVIRONMENT, EXAMPLES, python

from puq_hpc.cli import progress
from puq_hpc.support.notices import announce

SLOW = """
import time
from puq_hpc.cli.progress import show_progress
with show_progress() as progress:
    for done in (0, 4, 8):
        progress("solves [x]", done, 8)
        time.sleep(0.6 * (done < 8))
"""


def test_plain_lines_give_the_rate_and_the_time_left():
    lines = python("-c", SLOW).stderr.splitlines()
    assert [line.split(",")[0] for line in lines] == ["solves [x]: 4/8", "solves [x]: 8/8"]
    assert "/s, 0:00:" in lines[0]


def on_a_terminal(*words, cwd=None):
    ours, theirs = pty.openpty()
    environment = ENVIRONMENT | {"TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "100"}
    with subprocess.Popen([sys.executable, *words], stderr=theirs, env=environment, cwd=cwd) as run:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # which ends a terminal's output
            while part := os.read(ours, 65536):
                shown += part
    os.close(ours)
    assert run.returncode == 0
    return shown.decode()


def test_a_terminal_gets_a_bar():
    shown = on_a_terminal("-c", SLOW)
    assert all(part in shown for part in ("solves [x]", "━", "4/8", "left"))


def test_a_terminal_is_told_each_step_of_set_up(tmp_path):
    small = "--set", "domain.cells=64", "--set", "rule.points=2"
    shown = on_a_terminal("-m", "puq_hpc", "run", EXAMPLES / "paper.toml", *small, cwd=tmp_path)
    steps = "reading the mesh", "8,192 cells", "surveying", "integrating the modes", "factorising"
    assert sorted(map(shown.index, steps)) == list(map(shown.index, steps))


def test_a_log_is_told_the_steps_of_a_long_set_up_only(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SETUP", 0.05)
    with progress.show_progress():
        for step, seconds in ("early", 0.06), ("late", 0), ("", 0), ("another", 0):
            announce(step)
            time.sleep(seconds)
    announce("unheard")
    assert capsys.readouterr().err == "set-up: late\n"
