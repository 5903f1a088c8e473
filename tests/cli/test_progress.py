import os
import pty
import subprocess
import sys

from launching import ENVIRONMENT, python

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


def test_a_terminal_gets_a_bar():
    ours, theirs = pty.openpty()
    environment = ENVIRONMENT | {"TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "100"}
    subprocess.run([sys.executable, "-c", SLOW], stderr=theirs, env=environment, check=True)
    shown = os.read(ours, 65536).decode()
    os.close(ours)
    os.close(theirs)
    assert all(part in shown for part in ("solves [x]", "━", "4/8", "left"))
