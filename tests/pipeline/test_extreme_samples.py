import numpy as np
import pytest

from puq_hpc import estimate


@pytest.mark.parametrize(("sigma", "moment"), [(0.1, None), (0.55, "kurtosis"), (1.6, "variance")])
def test_a_moment_that_rests_on_the_tail_is_named(sigma, moment):
    result = estimate(lambda xi: (np.exp(sigma * xi[0]), 1), [1], names=["a", "b"], model="normal")
    warnings = result.details["warnings"]
    assert len(warnings) == bool(moment)
    assert all(f"decide the {moment} of 'a'. " in warning for warning in warnings)
