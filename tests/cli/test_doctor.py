import pytest
from launching import ENVIRONMENT, puq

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


def test_a_missing_compiler_and_a_broken_dolfinx_are_reported(no_cluster, tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ImportError('libdolfinx is gone')")
    path = f"{tmp_path}:{ENVIRONMENT.get('PYTHONPATH', '')}"
    done = puq("doctor", env={**no_cluster, "CC": "no-such-compiler", "PYTHONPATH": path})
    assert done.returncode == 1
    assert "FAULT compiler   no-such-compiler" in done.stdout
    assert "libdolfinx is gone" in done.stdout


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
