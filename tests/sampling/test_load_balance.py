import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.sampling import load_balance, rounds
from puq_hpc.sampling.load_balance import LoadBalancer
from puq_hpc.sampling.storage.store import BatchLayout

LAYOUT = BatchLayout(n=10**9, dims=100, copies=1, batch=16)


@pytest.mark.parametrize("groups", [1, 2, 100, 10_000])
@pytest.mark.parametrize("batch_time", [5e-5, 6e-3, 1.0, 120.0])
def test_a_round_is_bounded_and_long_beside_a_batch(groups, batch_time):
    plan = LoadBalancer(LAYOUT, groups, None, batch_time, batch_time).plan(10**9, 2, np.inf)
    rows = plan.quota * groups * LAYOUT.batch
    assert 2 * rows <= load_balance.VALUES
    assert not plan.scatter or rows * LAYOUT.dims <= load_balance.POINTS
    assert plan.quota >= load_balance.BATCHES
    assert batch_time / plan.seconds <= 0.025  # the share of a round lost to its last batch
    assert plan.seconds >= 0.25  # long beside a collective call
    assert plan.seconds <= 0.25 or batch_time / plan.seconds > 0.0249  # and no longer than needed


@pytest.mark.parametrize("batch_time", [6e-3, 1.0, 120.0])
@pytest.mark.parametrize("slowdown", [1, 1.7, 9.3])
def test_groups_of_unequal_speed_are_kept_busy(batch_time, slowdown):
    """Play a round: each group starts batches until the time is up or it has none left."""
    times = batch_time * np.linspace(1, slowdown, 4)
    plan = LoadBalancer(LAYOUT, 4, None, times.min(), times.max()).plan(10**9, 2, np.inf)
    busy = times * np.minimum(np.ceil(plan.seconds / times), plan.quota)
    assert busy.min() > 0.975 * busy.max()


def test_a_round_ends_when_a_checkpoint_is_due():
    plan = LoadBalancer(LAYOUT, 2, None, 120.0, 120.0).plan(1000, 2, 60.0)
    assert (plan.quota, plan.seconds) == (1, 60.0)


@pytest.mark.parametrize(("groups", "scatter"), [(1, True), (2, True), (100, False)])
def test_rank_0_makes_the_points_until_that_holds_the_others_up(groups, scatter):
    assert (
        LoadBalancer(LAYOUT, groups, None, 6e-3, 6e-3, 1e-5).plan(10**6, 2, 60).scatter == scatter
    )


@given(st.integers(1, 200), st.integers(1, 12))
def test_batches_are_dealt_evenly(count, groups):
    assignments = rounds.partition(np.arange(count), groups, -(-count // groups))
    assert assignments[assignments >= 0].tolist() == list(range(count))
    assert np.ptp((assignments >= 0).sum(axis=1)) <= 1
