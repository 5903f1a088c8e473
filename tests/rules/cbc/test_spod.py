import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dual_sums import dual_cbc, dual_merit, increments, subset_weights, units

from puq_hpc.rules.cbc.merit import merit
from puq_hpc.rules.cbc.multiprecision_fft import MultiprecisionCorrelation
from puq_hpc.rules.cbc.recursion import Recursion
from puq_hpc.rules.cbc.spod import cbc
from puq_hpc.rules.weights import general_weights, pod_weights, product_weights, spod_weights
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError

CASES = json.loads(Path(__file__).with_name("latnet_cases.json").read_text())["cases"]
FACTORIALS = [math.factorial(order) for order in range(40)]


def decay(first, power, dims):
    return first * np.arange(1.0, dims + 1) ** -power


@pytest.mark.parametrize(
    "case", CASES, ids=lambda c: f"{c['weights']}-{c['alpha']}-{c['n']}-{len(c['z'])}"
)
def test_latnet_builders_vectors_and_merits(case):
    z, n, alpha = case["z"], case["n"], case["alpha"]
    make = {"product": product_weights, "pod": pod_weights}
    values = decay(case["first"], case["decay"], len(z))
    weights = make.get(case["weights"], lambda b: spod_weights(b, alpha))(values)
    tolerance = 1e-12 if len(z) <= 20 else 1e-10  # the long ones were summed in double precision
    assert merit(z, n, weights, alpha) == pytest.approx(case["merit"], rel=tolerance, abs=0)
    assert cbc(n, weights, alpha, start=z[:2]).tolist() == z


@pytest.mark.parametrize("n", [2, 3, 4, 5, 7, 8, 9, 16, 25, 27, 47, 49, 64, 81, 107, 256, 289, 343])
@pytest.mark.parametrize(("sigma", "alpha"), [(1, 1.3), (2, 2), (3, 3), (2, 4.5)])
def test_equals_brute_force_over_subsets(n, sigma, alpha):
    random = np.random.default_rng([n, sigma])
    gamma, orders = 0.2 * random.random((5, sigma)), np.append(1, 3 * random.random(5 * sigma))
    weights, subsets = general_weights(gamma, orders=orders[1:]), subset_weights(gamma, orders)
    z = cbc(n, weights, alpha).tolist()
    assert z == dual_cbc(n, 5, subsets, alpha)
    assert merit(z, n, weights, alpha) == pytest.approx(
        dual_merit(z, n, subsets, alpha), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(("n", "alpha"), [(2003, 8), (2048, 7.5), (2187, 8), (503, 10)])
def test_the_choice_is_right_where_double_precision_sees_only_rounding(n, alpha):
    gamma = decay(1e-3, 2, 4)[:, None] ** [1, 2]
    weights = general_weights(gamma, orders=FACTORIALS[1:])
    z = cbc(n, weights, alpha).tolist()
    assert merit(z, n, weights, alpha) < 1e-19
    assert z == dual_cbc(n, 4, subset_weights(gamma, FACTORIALS), alpha)


@pytest.mark.parametrize("orders", [[1, 1, 0, 0, 0], [0, 1, 0, 2, 0], [0, 0, 1, 0, 0]])
def test_orders_may_be_left_out(orders):
    gamma = decay(0.8, 1, 5)[:, None]
    weights, subsets = general_weights(gamma, orders=orders), subset_weights(gamma, [1, *orders])
    z = cbc(101, weights, 2).tolist()
    assert z == dual_cbc(101, 5, subsets, 2)
    assert merit(z, 101, weights, 2) == pytest.approx(dual_merit(z, 101, subsets, 2), rel=1e-9)


def test_a_tie_goes_to_the_least_component():
    assert 282 * 390 % 1009 == 1008  # so (1, 282) and (1, 390) are mirror images
    assert cbc(1009, product_weights([1, 0.25]), 2).tolist() == [1, 282]


def test_scores_below_the_resolution_tie():
    z = cbc(4001, product_weights([1, 1]), 30).tolist()
    subsets = subset_weights(np.ones((2, 1)), [1, 1, 1])
    before, chosen = increments([1], [z[1] - 1, z[1]], 4001, subsets, 30)
    assert chosen < 2.0**-99 < before


def test_a_dominant_origin_does_not_turn_everything_into_a_tie():
    n, z = 101, cbc(101, product_weights(np.ones(60)), 2)
    x = np.outer(np.arange(1, n), [*z[:-1], *units(n)]) % n / n
    omega = 2 * np.pi**2 * (x * x - x + 1 / 6)
    scores = np.prod(1 + omega[:, :59], axis=1) @ omega[:, 59:]
    assert scores[z[-1] - 1] == pytest.approx(scores.min(), rel=1e-7)


def test_weights_of_any_size_and_zero():
    z = cbc(251, product_weights([0.5, 0.3, 1e-12]), 2).tolist()
    assert cbc(251, product_weights([0.5, 0.3, 1e-250]), 2).tolist() == z
    assert cbc(251, pod_weights([0.5, 0.0, 0.3]), 2)[2] == z[1]
    assert cbc(251, spod_weights(np.zeros(3), 2), 2).tolist() == [1, 1, 1]


@pytest.mark.parametrize("n", [4001, 4096])
def test_threads_start_and_further_dimensions_leave_the_vector_alone(n):
    b = decay(0.27, 2, 60)
    z = cbc(n, spod_weights(b, 2), 2, threads=1).tolist()
    assert cbc(n, spod_weights(b, 2), 2, threads=3).tolist() == z
    assert cbc(n, spod_weights(b[:25], 2), 2).tolist() == z[:25]
    assert cbc(n, spod_weights(b, 2), 2, start=[1 + n * 2**70, *z[1:30]]).tolist() == z


@pytest.mark.parametrize("n", [8209, 2**14, 3**9])
@pytest.mark.parametrize(
    "weights",
    [
        product_weights(np.full(80, 0.003)),
        pod_weights(decay(0.3, 2, 80)),
        spod_weights(decay(0.27, 2, 80), 2),
        spod_weights(np.random.default_rng(0).permutation(decay(0.1, 3, 80)), 3),
    ],
    ids=["ties", "pod", "spod", "unsorted"],
)
def test_pruning_candidates_saves_transforms_and_changes_nothing(n, weights, monkeypatch):
    estimate, calls = MultiprecisionCorrelation.estimate, []
    monkeypatch.setattr(
        MultiprecisionCorrelation, "estimate", lambda *given: calls.append(1) or estimate(*given)
    )
    z, transforms = cbc(n, weights, 2).tolist(), len(calls)
    monkeypatch.setattr(Recursion, "bracket", None)
    assert cbc(n, weights, 2).tolist() == z
    assert transforms < len(calls) - transforms


def test_a_large_lattice_with_threaded_transforms():
    n, weights = 2**20, product_weights([1, 0.5, 0.25])
    z = cbc(n, weights, 2, threads=2)
    assert z.tolist() == cbc(n, weights, 2, threads=1).tolist()
    assert merit(z, n, weights, 2) < 1e4 / n**2


def test_a_build_without_tuning_gives_the_same_bits_and_scipy_stays_unloaded():
    code = (
        "import sys, numpy as np; from puq_hpc.rules import weights;"
        "from puq_hpc.rules.cbc import analytic as a, merit, spod as cbc;"
        "b = 0.02 * np.arange(1.0, 21) ** -4; w = weights.spod_weights(b, 2);"
        "z, y = cbc.cbc(4001, w, 6), a.analytic_cbc(1009, b);"
        "print(z, y, merit.merit(z, 4001, w, 6), a.analytic_merit(y, 1009, b));"
        "assert not {'scipy', 'mpmath'} & set(sys.modules);"
        "import pyfftw; assert pyfftw.interfaces.scipy_fft.fft(np.ones(4))[0] == 4"
    )
    outputs = [
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | flags, text=True)
        for flags in ({}, {"PUQ_CFLAGS": "-O1"})
    ]
    assert outputs[0] == outputs[1]


def test_progress_counts_the_components():
    calls = []
    cbc(17, product_weights([1, 1, 1]), 2, progress=lambda *call: calls.append(call))
    assert calls == [("lattice", done, 3) for done in range(4)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": 1000}, "997 and 1009"),
        ({"n": 2**31}, r"2\^30"),
        ({"alpha": 1}, "above 1"),
        ({"alpha": math.nan}, "above 1"),
        ({"start": [1, 3, 5]}, "has 3 components"),
        ({"start": [1, 6]}, "Component 2 .* shares a factor"),
        ({"start": [1.5]}, "whole numbers"),
        ({"threads": 0}, "threads is 0"),
        ({"weights": pod_weights(np.ones(300))}, "overflows"),
        ({"weights": product_weights(np.ones(1000))}, "overflows"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        cbc(**{"n": 16, "weights": product_weights([1, 1]), "alpha": 2} | changes)


@pytest.mark.skipif(memory.total() > 200e9, reason="this machine could hold the largest search")
def test_a_search_beyond_the_memory_is_refused_before_it_starts():
    with pytest.raises(InputError, match="of memory"):
        cbc(2**30, product_weights([1, 1]), 2)
