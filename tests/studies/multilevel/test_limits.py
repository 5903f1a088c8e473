"""Tolerances that cannot be met, bad goals, and what a folder keeps."""

import json
import math
import pickle
import shutil

import pytest
from lines import line

import puq_hpc
from puq_hpc import InputError, ToleranceError

CASE = line("j**-2 * sin(j*pi*x1)", terms=12)
SQUARE = line(["1"], domain={"shape": "square", "cells": 8})
TORSION = 0.035144253738788 / math.sqrt(1 - 1 / 6)  # by Fourier's series


def failing(case, changes=None, **options):
    with pytest.raises(ToleranceError) as caught:
        puq_hpc.run(case, changes, **options)
    assert not caught.value.result.details["tolerance"]["met"]
    return caught.value, caught.value.result.details["tolerance"]


def test_a_memory_budget_gives_the_best_answer_and_the_limiting_term(tmp_path):
    error, verdict = failing(SQUARE, {"solver.memory": "215 MB"}, tol=1e-9, out=tmp_path)
    found = error.result.quantities["q"]
    assert (verdict["limiting_term"], verdict["obstacle"]) == ("mesh", "memory")
    assert abs(found.mean - TORSION) <= found.total_error < 1e-3 * TORSION
    assert "215 MB" in str(error) and error.status == 1
    assert "does not fit: the problem needs" in str(error)
    assert (
        json.loads((tmp_path / "result.json").read_text())["quantities"]["q"]["mean"] == found.mean
    )
    assert pickle.loads(pickle.dumps(error)).result.quantities == error.result.quantities


def test_with_room_for_one_mesh_the_error_is_unknown(tmp_path):
    changes = {"domain.cells": 64, "solver.memory": "215 MB"}
    error, verdict = failing(SQUARE, changes, tol=0.1, out=tmp_path)
    assert error.result.quantities["q"].total_error is None
    assert error.result.details["errors"]["q"]["mesh"] is None
    assert verdict["limiting_term"] == "mesh"


def test_a_first_mesh_that_does_not_fit_is_bad_input():
    with pytest.raises(InputError, match="budget"):
        puq_hpc.run(SQUARE, {"solver.memory": "100 MB"}, tol=0.1)


def test_a_spent_time_budget_still_gives_an_error_and_a_rerun_carries_on(tmp_path):
    error, verdict = failing(CASE, tol=1e-6, max_time=1e-6, out=tmp_path)
    whole, resumed = puq_hpc.run(CASE, tol=1e-6), puq_hpc.run(CASE, tol=1e-6, out=tmp_path)
    early = error.result.quantities["q"]
    assert verdict["obstacle"] == "time"
    assert abs(early.mean - whole.quantities["q"].mean) < early.total_error
    assert resumed.quantities == whole.quantities
    assert resumed.solves + error.result.solves == whole.solves


def test_a_loose_solver_is_the_limiting_term():
    _, verdict = failing(CASE, {"solver.tolerance": 1e-4}, tol=1e-6)
    assert verdict["limiting_term"] == verdict["obstacle"] == "solver"


def test_a_mean_of_zero_asks_for_an_absolute_tolerance():
    case = line(["1"], quantities={"q": {"integral": "x1 - 0.5"}, "other": {"integral": "1"}})
    error, verdict = failing(case, tol=1e-4)
    assert verdict["limiting_quantity"] == "q" and "--atol" in str(error)
    assert error.result.quantities["other"].total_error < 1e-5
    assert abs(puq_hpc.run(case, tol=1e-4, atol=1e-10).quantities["q"].mean) < 1e-10


@pytest.mark.parametrize(
    "goal",
    [
        {"tol": 0},
        {"tol": 1},
        {"tol": math.nan},
        {"tol": "1e-3"},
        {"atol": -1.0},
        {"atol": math.inf},
        {"max_time": 5},
        {"max_time": 0, "tol": 0.1},
        {"errors": True, "tol": 0.1},
    ],
)
def test_a_bad_goal_is_refused(goal, tmp_path):
    with pytest.raises(InputError, match=f"^{next(iter(goal))}:"):
        puq_hpc.run(CASE, out=tmp_path / "out", **goal)
    assert not (tmp_path / "out").exists()


def test_a_tighter_tolerance_reuses_solves_and_gives_the_bits_of_a_fresh_run(tmp_path):
    fresh = puq_hpc.run(CASE, tol=1e-6)
    puq_hpc.run(CASE, tol=1e-4, out=tmp_path)
    tighter, again = (puq_hpc.run(CASE, tol=1e-6, out=tmp_path) for _ in range(2))
    assert tighter.quantities == again.quantities == fresh.quantities
    assert 0 < tighter.solves < fresh.solves
    assert again.solves == again.details["timings"]["setup"] == 0


def test_more_shifts_reuse_the_first(tmp_path):
    first = puq_hpc.run(CASE, {"rule.shifts": 8}, tol=1e-2, out=tmp_path)
    more = puq_hpc.run(CASE, {"rule.shifts": 12}, tol=1e-2, out=tmp_path)
    assert more.details["levels"][0]["shifts"] == 12
    assert 0 < more.solves <= first.solves / 2


def test_lost_or_damaged_parts_of_a_folder_are_made_again(tmp_path):
    first = puq_hpc.run(CASE, tol=1e-4, out=tmp_path)
    (tmp_path / "levels.json").write_text("{")
    shutil.rmtree(next((tmp_path / "checkpoint").glob("mesh1-*")))
    second = puq_hpc.run(CASE, tol=1e-4, out=tmp_path)
    assert second.quantities == first.quantities and 0 < second.solves < first.solves
    (tmp_path / "levels.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match="newer"):
        puq_hpc.run(CASE, tol=1e-4, out=tmp_path)


def test_another_case_is_refused_and_overwrite_keeps_nothing_of_the_old(tmp_path):
    puq_hpc.run(CASE, tol=1e-3, out=tmp_path)
    with pytest.raises(InputError, match="different case"):
        puq_hpc.run(CASE, {"field.mean": "3"}, tol=1e-3, out=tmp_path)
    with pytest.raises(InputError, match="must stay positive"):
        puq_hpc.run(CASE, {"field.mean": "0.1"}, tol=1e-3, out=tmp_path, overwrite=True)
    assert (tmp_path / "result.json").exists()
    new = puq_hpc.run(CASE, {"field.mean": "3"}, tol=1e-3, out=tmp_path, overwrite=True)
    fresh = puq_hpc.run(CASE, {"field.mean": "3"}, tol=1e-3)
    assert (new.quantities, new.solves) == (fresh.quantities, fresh.solves)


def test_a_plain_run_shares_the_folder_and_leaves_no_stale_samples(tmp_path):
    plain = puq_hpc.run(CASE, out=tmp_path)
    puq_hpc.run(CASE, tol=1e-3, out=tmp_path)
    assert not (tmp_path / "samples.csv").exists()
    again = puq_hpc.run(CASE, out=tmp_path)
    assert (again.quantities, again.solves) == (plain.quantities, 0)
