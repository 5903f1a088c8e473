import pytest

from puq_hpc.sampling.team import make_team


@pytest.fixture
def team():
    with make_team() as team:
        yield team
