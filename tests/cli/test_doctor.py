import re

import pytest
from launching import EXAMPLES, breaking, hiding, mounted, puq

from puq_hpc.cli import doctor
from puq_hpc.cli.doctor import judge
from puq_hpc.pde import versions


@pytest.fixture
def no_cluster(tmp_path):
    """Keep srun from looking for a controller."""
    (tmp_path / "slurm.conf").write_text("ClusterName=none\n")
    return {"SLURM_CONF": str(tmp_path / "slurm.conf")}


def test_this_installation_is_well(no_cluster):
    done = puq("doctor", env=no_cluster)
    facts = versions.stack()
    assert done.returncode == 0, done.stdout
    for text in (facts["mpi"], facts["petsc"], facts["dolfinx"], *facts["mpi_files"], "-n 2"):
        assert text in done.stdout
    assert len(facts["mpi_files"]) == len(facts["petsc_files"]) == 1


def faults(**options):
    """Return the text of each fault that the doctor finds, by subject."""
    done = puq("doctor", **options)
    assert (done.returncode, done.stderr) == (1, "")
    return dict(re.findall(r"(?m)^FAULT (\w+(?: ranks)?) +(.*\n(?: .*\n)*)", done.stdout))


def test_a_missing_compiler_and_a_broken_dolfinx_are_reported(no_cluster, tmp_path):
    broken = breaking(tmp_path, "dolfinx", "raise ImportError('libdolfinx is gone')")
    found = faults(env={**no_cluster, **broken, "CC": "no-such-compiler"})
    assert "no-such-compiler" in found["compiler"]
    assert "libdolfinx is gone" in found["DOLFINx"]


@pytest.mark.parametrize(
    ("module", "source", "subject", "words"),
    [
        ("mpi4py", "rc = dict", "MPI", "MPI cannot be loaded"),
        ("petsc4py", "import os; os.kill(os.getpid(), 9)", "PETSc", "signal: Killed"),
        ("h5py", "raise ValueError('dtype size changed')", "packages", "h5py is installed, but"),
    ],
)
def test_the_part_that_fails_is_named(no_cluster, tmp_path, module, source, subject, words):
    found = faults(env=no_cluster | breaking(tmp_path, module, source))
    assert list(found) == [subject]
    assert words in found[subject]


def test_a_launcher_that_crashes_is_blamed(monkeypatch, tmp_path):
    (mpiexec := tmp_path / "mpiexec").write_text("#!/bin/sh\nkill -KILL $$\n")
    mpiexec.chmod(0o755)
    monkeypatch.setattr(doctor.launchers, "mpiexec", lambda: str(mpiexec))
    assert "The launcher itself crashed" in doctor._trial({"mpi": "Open MPI"}).remedy


@pytest.mark.parametrize("package", ["pyfftw", "numpy", "dolfinx"])
def test_a_missing_package_is_the_only_fault(no_cluster, tmp_path, package):
    found = faults(env=no_cluster | hiding(tmp_path, package))
    assert list(found) == ["packages"]
    assert f"missing: {package}\n" in found["packages"]


@pytest.mark.system
@pytest.mark.parametrize(("option", "words"), [("noexec", "mounted noexec"), ("ro", "Read-only")])
def test_a_cache_that_cannot_serve_is_blamed(no_cluster, tmp_path, option, words):
    (cache := tmp_path / "cache").mkdir()
    options = {"env": no_cluster | {"PUQ_CACHE": str(cache)}, "within": mounted(cache, option)}
    found = faults(**options)
    assert list(found) == ["cache"]
    done = puq("run", EXAMPLES / "paper.toml", cwd=tmp_path, **options)
    for text in (found["cache"], done.stderr):
        assert words in text
        assert "PUQ_CACHE" in text
        assert not re.search(r"\bCC\b|Traceback", text)


@pytest.mark.parametrize(
    ("change", "subject", "words"),
    [
        ({"petsc_scalar": "complex128"}, "PETSc", "real scalars"),
        ({"mpi_files": ["/a/libmpi.so.12", "/b/libmpi.so.40"]}, "MPI", "2 of them at once"),
        ({"dolfinx_files": ["/a/dolfinx", "/b/dolfinx"]}, "DOLFINx", "--no-deps"),
        ({"dolfinx": "0.8.0"}, "DOLFINx", "0.9, 0.10, 0.11"),
    ],
)
def test_faults_of_the_stack(change, subject, words):
    (fault,) = [finding for finding in judge({**versions.stack(), **change}) if finding.remedy]
    assert fault.subject == subject
    assert words in fault.remedy


def test_libraries_are_found_in_a_memory_map():
    names = ["libmpi.so.12", "libmpi.so.12", "libmpi-0a1b2c3d.so.40", "libmpifort.so.12"]
    mapped = "".join(f"7f00-7f01 r-xp 0 fe:00 1    /my lib/{name}\n" for name in names)
    assert versions.libraries(mapped, "mpi") == [f"/my lib/{names[2]}", f"/my lib/{names[0]}"]
