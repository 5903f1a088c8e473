"""The memory guard, under control groups that are laid out in a folder as Linux and SLURM do."""

import sys
from collections import Counter

import pytest
from launching import EXAMPLES, python

from puq_hpc.cli import precheck
from puq_hpc.pde.memory_budget import PROCESS, MemoryBudget, TooLarge
from puq_hpc.support import cgroups, memory
from puq_hpc.support.errors import InputError

MB = 10**6
LEVELS = {"job": "slurm/job_7", "step": "slurm/job_7/step_0", "task": "slurm/job_7/step_0/task_{}"}
# Runs `puq` with each rank in its own task's group.
PUQ = """
import os, pathlib, sys
from puq_hpc.support import cgroups
from puq_hpc.cli.main import main
from puq_hpc.parallel.launchers import launched_rank
cgroups.PROC = pathlib.Path(sys.argv[1], f"proc{launched_rank(os.environ)}")
sys.exit(main(sys.argv[2:]))
"""


def lay_out(folder, version, level, limit, held, ranks=1, root="/"):
    """Limit one level to `limit` MB. Each rank holds `held` MB, and cached files fill the rest."""
    mount = folder / "c group"
    for rank in range(ranks):
        for name, path in LEVELS.items():
            group = mount / f"/{path.format(rank)}".removeprefix(root).lstrip("/")
            group.mkdir(parents=True, exist_ok=True)
            own = held * MB * (1 if name == "task" else ranks)
            counts = {"active_anon": own // 4, "inactive_anon": own - own // 4, "unevictable": 0}
            counts["inactive_file"] = max(limit * MB - own, 0)
            if version == 1:  # plain names leave the subgroups out
                counts = dict.fromkeys(counts, 0) | {f"total_{k}": n for k, n in counts.items()}
            (group / "memory.stat").write_text("".join(f"{k} {n}\n" for k, n in counts.items()))
            file, none = [("limit_in_bytes", 2**63 - 4096), ("max", "max")][version - 1]
            (group / f"memory.{file}").write_text(f"{limit * MB if name == level else none}\n")
        proc, task = folder / f"proc{rank}", LEVELS["task"].format(rank)
        proc.mkdir()
        lines = [f"5:cpu:/\n4:hugetlb,memory:/{task}\n0::/\n", f"0::/{task}\n"]
        (proc / "cgroup").write_text(lines[version - 1])
        system = ["cgroup cgroup rw,hugetlb,memory", "cgroup2 cgroup2 rw"][version - 1]
        point = str(mount).replace(" ", r"\040")
        (proc / "mountinfo").write_text(
            "23 1 8:1 / / rw - ext4 /dev/root rw\n"
            f"36 32 0:33 {root} {point} rw,relatime shared:9 - {system}\n"
        )
    return mount


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Make this process rank 0 of four on a node."""

    def enter(*arguments, **options):
        mount = lay_out(tmp_path, *arguments, ranks=4, **options)
        names = []
        for rank in (3, 2, 1, 0):
            monkeypatch.setattr(cgroups, "PROC", tmp_path / f"proc{rank}")
            names.append(list(memory.pools()))
        monkeypatch.setattr(memory, "_ranks", Counter())
        memory.share_among(names)
        return mount

    return enter


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("root", ["/", "/slurm/job_7"])  # a container sees only its own part
@pytest.mark.parametrize(
    ("level", "alone", "each"), [("job", 80, 20), ("step", 80, 20), ("task", 140, 140)]
)
def test_a_limit_counts_the_ranks_under_it(enter, version, root, level, alone, each):
    enter(version, level, 160, 20, root=root)
    assert (memory.total(), min(memory.pools().values())) == (160 * MB, alone * MB)
    for size, each_rank in ((alone * MB, False), (each * MB, True)):
        memory.require(size, "It", "", each_rank=each_rank)
        with pytest.raises(InputError, match=f"and {alone} MB is free"):
            memory.require(size + 1, "It", "", each_rank=each_rank)


def test_the_tightest_of_several_limits_counts(enter, tmp_path):
    mount = enter(2, "job", 160, 20)
    (mount / LEVELS["task"].format(0) / "memory.high").write_text(str(50 * MB))
    assert min(memory.pools().values()) == 30 * MB
    with pytest.raises(InputError, match="100 MB of memory for 4 ranks of a node, and 80 MB"):
        memory.require(25 * MB, "It", "", each_rank=True)


def test_a_limit_above_what_a_container_shows(enter):
    mount = enter(1, None, 0, 20, root="/slurm/job_7")
    with (mount / "memory.stat").open("a") as stat:
        stat.write(f"hierarchical_memory_limit {160 * MB}\n")
    assert min(memory.pools().values()) == 80 * MB


def test_without_counts_each_rank_is_taken_to_hold_what_this_one_does(enter, monkeypatch):
    mount = enter(2, "job", 160, 20)
    (mount / LEVELS["job"] / "memory.stat").unlink()
    monkeypatch.setattr(memory, "resident", lambda: 30 * MB)
    assert min(memory.pools().values()) == 40 * MB


@pytest.mark.parametrize(("shareable", "copied"), [(0, False), (float("inf"), True)])
def test_what_cannot_be_shared_counts_for_each_rank(shareable, copied):
    MemoryBudget("case", None, PROCESS, {4: 200 * MB}, float("inf")).require(own=0, shared=100 * MB)
    with pytest.raises(TooLarge, match="400 MB more for 4 ranks"):
        MemoryBudget("case", None, PROCESS, {4: 200 * MB}, shareable).require(
            own=0, shared=100 * MB, copied=copied
        )


@pytest.mark.parametrize(
    ("version", "level", "cells", "words"),
    [
        (1, "job", 128, "more for 2 ranks of a node, and 30 MB is free"),
        (2, "step", 230, "105,800 cells and needs about 41 MB of memory for 2 ranks"),
        (2, "task", 128, None),
    ],
)
def test_a_run_on_two_ranks(version, level, cells, words, tmp_path):
    lay_out(tmp_path, version, level, 230, 100, ranks=2)
    sets = [f"--set=domain.cells={cells}", "--set=field.terms=2", "--set=rule.points=17"]
    run = ["-c", PUQ, tmp_path, "run", EXAMPLES / "paper.toml", *sets]
    # One node needs no TCP, and Open MPI's complains of some machines' interfaces.
    done = python(*run, ranks=2, cwd=tmp_path, env={"OMPI_MCA_btl": "self,sm"})
    assert done.returncode == (2 if words else 0), done.stderr
    assert done.stderr.count(words) == 1 if words else not done.stderr


@pytest.mark.parametrize("cells", [128, 230])  # the solver's check, and the mesh's
def test_a_full_login_node_does_not_refuse_a_job(cells, enter, monkeypatch, capsys):
    from mpi4py import MPI

    enter(2, "job", 90, 20)
    task = f'["{EXAMPLES / "paper.toml"}", ["domain.cells={cells}"], null]'
    monkeypatch.setattr(sys, "argv", ["precheck", task])
    assert precheck._work(MPI.COMM_SELF) == 0
    assert capsys.readouterr().out == f"{precheck.SHORT}\n"
