"""Compiled code computes strictly whatever the compiler's flags, or is refused."""

import math
import os
import platform
import shutil
import subprocess
from pathlib import Path

import pytest
from launching import EXAMPLES, mounted, puq, python, run_case

from puq_hpc.support import known_values, native
from puq_hpc.support.errors import PuqError

RELAXED = "-fassociative-math -freciprocal-math -fno-signed-zeros -fno-trapping-math"
SINE, POINTS = (
    native.PACKAGE / "expressions/vectorised.c",
    native.PACKAGE / "rules/points/generation.c",
)
load = native.load.__wrapped__  # as a new process would

# Prints the last bits of a sine and of an integral, and whether subnormal numbers survive.
TRIAL = """
from mpi4py import MPI
import numpy as np
from puq_hpc.expressions.vectorised import sine
from puq_hpc.pde.versions import trial
print(sine(np.ones(1))[0], trial(MPI.COMM_SELF)["integral"], (np.array([1e-300]) / 1e10).tobytes())
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PUQ_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def stubborn(folder, flags):
    """Return a compiler that puts its own flags last, so that ours do not undo them."""
    path = folder / "stubborn-cc"
    path.write_text(f'#!/bin/sh\nexec cc "$@" {flags}\n')
    path.chmod(0o755)
    return str(path)


def test_every_kernel_has_known_values():
    sources = {p.relative_to(native.PACKAGE).as_posix() for p in native.PACKAGE.rglob("*.c")}
    assert sources == set(native.KERNELS)
    checks = sorted(name for name in vars(known_values) if name.startswith("check_"))
    assert checks == sorted(f"check_{Path(source).stem}" for source in sources)


@pytest.mark.parametrize(
    ("variable", "value"),
    [("CC", f"cc {RELAXED}"), ("CC", "cc -ffinite-math-only"), ("PUQ_CFLAGS", "-ffast-math")],
)
def test_relaxed_arithmetic_is_undone(cache, monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    out = known_values.array([0.0])
    known_values.call(load(SINE).sine, 1, known_values.array([1.0]), 0, out)
    assert out[0] == pytest.approx(math.sin(1), rel=2e-16, abs=0)


def test_fast_math_reaches_neither_forms_nor_the_rest_of_the_process(cache):
    flags = {"CC": "cc -ffast-math", "CFLAGS": "-Ofast", "PUQ_CFLAGS": "-Ofast"}
    strict, fast = python("-c", TRIAL), python("-c", TRIAL, env=flags | {"PUQ_CACHE": str(cache)})
    assert strict.returncode == fast.returncode == 0, strict.stderr + fast.stderr
    assert fast.stdout == strict.stdout


@pytest.mark.parametrize(
    ("source", "flags", "words"),
    [
        (native.PACKAGE / "rules/cbc/double_double.c", RELAXED, "in double-double"),
        (POINTS, "-freciprocal-math", "for a lattice point|for 49 / 49"),
        (POINTS, "-ffinite-math-only", "NaN"),
        (POINTS, "-fno-signed-zeros", "sign of -0"),
    ],
)
def test_a_wrong_kernel_never_enters_the_cache(cache, tmp_path, monkeypatch, source, flags, words):
    monkeypatch.setenv("CC", stubborn(tmp_path, flags))
    with pytest.raises(PuqError, match=words):
        load(source)
    assert not list(cache.iterdir())


def test_a_wrong_form_never_enters_the_cache(cache, tmp_path, monkeypatch):
    from puq_hpc.pde.versions import MPI, trial

    monkeypatch.setenv("CC", stubborn(tmp_path, RELAXED))
    with pytest.raises(PuqError, match="A form was compiled wrongly"):
        trial(MPI.COMM_SELF)
    assert not list(cache.iterdir())


def test_a_library_that_this_processor_has_not_checked_is_not_trusted(cache):
    library = Path(load(SINE)._name)
    for file in cache.iterdir():
        file.unlink()
    relaxed = ["cc", "-O2", "-shared", "-fPIC", *RELAXED.split(), SINE, "-o", library, "-lm"]
    subprocess.run(relaxed, check=True)
    assert native.wrong_value(library, "expressions/vectorised.c", fused=False)
    load(SINE)
    assert not native.wrong_value(library, "expressions/vectorised.c", fused=False)


@pytest.mark.parametrize(("flags", "libraries"), [("-O2", 1), ("-march=native", 2)])
def test_nodes_share_a_kernel_unless_it_is_tuned_to_one(cache, monkeypatch, flags, libraries):
    monkeypatch.setenv("PUQ_CFLAGS", flags)
    for node in ("login", "compute"):
        monkeypatch.setattr(native, "processor", lambda node=node: node)
        load(POINTS)
    assert len(list(cache.glob("*.so"))) == libraries


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the trap is x86's")
def test_a_node_compiles_what_only_others_can_run(cache, tmp_path, monkeypatch):
    (tmp_path / "newer.h").write_text(
        "#include <stdlib.h>\n__attribute__((constructor)) static void start(void) "
        '{ if (getenv("OLD_PROCESSOR")) __builtin_trap(); }\n'
    )
    monkeypatch.setenv("PUQ_CFLAGS", f"-include {tmp_path}/newer.h")
    with monkeypatch.context() as login:
        login.setenv("OLD_PROCESSOR", "1")
        for _ in range(2):
            with pytest.raises(native.OtherProcessor, match="PUQ_CFLAGS"):
                load(POINTS)
    monkeypatch.setenv("PATH", str(tmp_path))  # the compute node has no compiler
    assert load(POINTS).lattice_points


@pytest.mark.system
def test_a_full_cache_serves_when_read_only_and_without_a_compiler(tmp_path):
    case, small = EXAMPLES / "paper.toml", ("domain.cells=4", "field.terms=3", "rule.points=17")
    first = run_case(case, tmp_path / "first", *small)
    sets = [word for setting in small for word in ("--set", setting)]
    within = mounted(native.cache_folder(), "ro")
    (tmp_path / "cc").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "cc").chmod(0o755)
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = puq("run", case, *sets, "--out", tmp_path / "second", within=within, env=path)
    assert done.returncode == 0, done.stderr
    samples = [(tmp_path / run / "samples.csv").read_text() for run in ("first", "second")]
    assert samples[0] == samples[1]
    assert first["solves"] == 17


@pytest.mark.system
@pytest.mark.parametrize("compiler", [f"clang {RELAXED}", "clang -ffast-math", "gcc -Ofast"])
def test_other_compilers_give_the_same_statistics(cache, tmp_path, compiler):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"needs {compiler.split()[0]}")
    other = {"CC": compiler, "PUQ_CACHE": str(cache)}
    assert puq("init", cwd=tmp_path).returncode == 0
    known = run_case(tmp_path / "case.toml", tmp_path / "known")["quantities"]
    found = run_case(tmp_path / "case.toml", tmp_path / "found", env=other)["quantities"]
    for name, quantity in known.items():
        for key in ("mean", "variance"):
            assert found[name][key] == pytest.approx(quantity[key], rel=1e-10, abs=0)
    assert "give their known values" in puq("doctor", env=other).stdout
