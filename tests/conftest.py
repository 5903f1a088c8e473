import ctypes
import gc
import os
import shutil
import subprocess
from contextlib import suppress

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Have glibc keep freed arrays, here and in the programs that we start: new pages are slow to get.
for name, parameter, size in (("MMAP", -3, 2**25), ("TRIM", -1, 2**27)):
    os.environ.setdefault(f"MALLOC_{name}_THRESHOLD_", str(size))
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(parameter, size)

gc.disable()  # until the tests are collected: what is imported stays, and need never be searched

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Mark as `system` every test in a file that uses cluster.py, or with a `browser` fixture."""
    for item in items:
        homes = {getattr(value, "__module__", None) for value in vars(item.module).values()}
        if "cluster" in homes or "browser" in item.fixturenames:
            item.add_marker(pytest.mark.system)


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


@pytest.fixture
def browser(tmp_path):
    """Return a function that opens a file in headless Chromium, and gives what that prints."""
    program = shutil.which("chromium") or pytest.skip("needs chromium")
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    words = [program, "--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
    words += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]

    def show(page, *flags):
        command = [*words, *flags, page.as_uri()]
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=120
        ).stdout

    return show
