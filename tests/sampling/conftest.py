import pytest

from puq_hpc.parallel.communicators import make_team


@pytest.fixture
def team():
    with make_team() as team:
        yield team
