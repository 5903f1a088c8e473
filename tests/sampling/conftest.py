import pytest

from puq_hpc.parallel.communicators import make_communicators


@pytest.fixture
def comms():
    with make_communicators() as comms:
        yield comms
