import numpy as np
import pytest
from solving import model_of, paper

from puq_hpc import InputError

ROOT6 = np.sqrt(6)


def bounds(cells=8, **field):
    with model_of(paper(cells, field=field, constants={})) as model:
        return model.bounds, model.ratios


@pytest.mark.parametrize("cells", [2, 80])
def test_a_min_is_the_least_value_over_x_and_not_the_sum_of_the_sups(cells):
    found, ratios = bounds(cells, mean="2 + x2", modes=["x1", "(1 - x1) / 2"])
    assert found.a_min == pytest.approx(2 - 1 / ROOT6)
    assert found.a_max == pytest.approx(3 + 1 / ROOT6)
    assert found.b == pytest.approx(np.array([1, 0.5]) / ROOT6 / found.a_min)
    assert found.beta == pytest.approx(np.array([1, 0.5]) / ROOT6 / 2)
    assert np.all(ratios <= found.beta)  # cell averages are less extreme


def test_a_coarse_mesh_does_not_hide_a_dip():
    with pytest.raises(InputError, match=r"can fall to -0\.2\d* near \(0\.3\d, "):
        bounds(1, mean=1, modes=["3 * exp(-200 * (x1 - 0.31)**2)"])


def test_the_message_gives_a_scaling_that_works():
    with pytest.raises(InputError, match=r"-0\.22 near \(0\.50, 0\.50\)(?s:.*)less than 0\.81"):
        bounds(mean=1, modes=["3 * sin(pi*x1) * sin(pi*x2)"])
    assert bounds(mean=1, modes=["0.81 * 3 * sin(pi*x1) * sin(pi*x2)"])[0].a_min > 0


@pytest.mark.parametrize("cells", [4, 80])
@pytest.mark.parametrize(
    ("mean", "mode"), [("x1", "0"), ("sin(pi*(1 + x1)/2)", "0"), (1, "sqrt(6)"), (-1, "0.1")]
)
def test_reaching_zero_is_refused(mean, mode, cells):
    with pytest.raises(InputError, match="must stay positive"):
        bounds(cells, mean=mean, modes=[mode])


def test_modes_that_meet_along_a_line_do_not_add_up():
    found, _ = bounds(mean=1, modes=["2 * (x1 <= 0.5)", "2 * (x1 >= 0.5)"])
    assert found.a_min == pytest.approx(1 - 2 / ROOT6)


def test_a_mode_that_is_not_finite_is_named():
    with pytest.raises(InputError, match=r"field.modes: is infinite at .* for j = 3"):
        bounds(mean=9, modes="(1 + x1) / (j - 3)", terms=4)
