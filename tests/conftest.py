import os

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Mark as `system` every test in a file that uses cluster.py, or with a `browser` fixture."""
    for item in items:
        homes = {getattr(value, "__module__", None) for value in vars(item.module).values()}
        if "cluster" in homes or "browser" in item.fixturenames:
            item.add_marker(pytest.mark.system)
