import os
import socket
from pathlib import Path

import numpy as np
import pytest

from puq_hpc.rules.io.reading import read_source
from puq_hpc.rules.io.writing import write_points
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.polynomial import PolynomialLattice, primitive_modulus
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.errors import InputError

Z = [1, 390, 265, 180]
LDDATA = "# lattice\n# für ψ_j\n4 # dimensions\n1009 # points\n1\n390\n265\n180\n"
KUO_NAME, KUO = "lattice-12345-64-4096.4", "   1      1\n   2   1731\n   3   1287\n   4   3019\n"

# One rule, modulo x^3 + x + 1, where 1/(x^3 + x + 1) has the digits 0010111 over and over.
LATNET_POLYNOMIAL = """# Input Command Line: -t lattice -c polynomial -s 2^3 -d 2 -i 2
# Parameters for a polynomial lattice rule in base 2
2      #  s =  2 dimensions
2    # Interlacing factor
4    # Number of components = interlacing factor x dimension
3      # n = 2^3 = 8 points
11   # polynomial modulus
1
4
2
3
"""
_PERIOD = "0010111" * 6
LATNET_NET = (
    "# Input Command Line: -t lattice -c polynomial -s 2^3 -d 2 -i 2 -O net\n"
    "# Parameters for a digital net in base 2\n2\n2 # Interlacing factor\n4\n3 # k\n31 # r\n"
    + "".join(
        " ".join(str(int(_PERIOD[power + i :][:31], 2)) for i in range(3)) + "\n"
        for power in (0, 2, 1, 3)  # 1, 4, 2 and 3 are these powers of x
    )
)


def read_points(path, **sizes):
    return read_source(path, **sizes).point_set


@pytest.fixture
def saved(tmp_path):
    def save(content, name="z.txt"):
        path = tmp_path / name
        if isinstance(content, np.ndarray):
            with path.open("wb") as stream:
                np.save(stream, content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def unit_points(base):
    return Rule(base).points(0, range(base.n), centred=False)


@pytest.mark.parametrize(
    "content",
    [
        LDDATA,
        LDDATA.encode("utf-8-sig"),
        LDDATA.encode("utf-16"),
        LDDATA.replace("\n", "\r\n").encode("cp1252", "replace"),
        LDDATA.replace("\n", ";;\n\n").upper(),
        "# Parameters for a lattice rule\n4\n1009\n1\n390\n265\n180",
        "4\n1009\n1\n390\n265\n180\n",
        "4 1009\n1 390 265 180\n",
    ],
)
def test_a_lattice_with_a_header(saved, content):
    source = read_source(saved(content))
    assert (source.point_set.z.tolist(), source.point_set.n, source.warnings) == (Z, 1009, ())


@pytest.mark.parametrize(
    "content",
    [
        "1\n390\n265\n180\n",
        "1,390,265,180",
        "z = [1, 390, 265, 180];",
        'Vector for n = 1009\nj;z\n"1";"1"\n"2";"390"\n"3";"265"\n"4";"180"\n',
        "0\t1\n1\t390\n2\t265\n3\t180\n",
        "".join(f"{c:.18e}\n" for c in Z),
        np.array(Z, np.uint16),
        np.array([Z], ">f8"),
        np.array(Z)[:, None],
        np.c_[1:5, Z],
    ],
)
def test_a_bare_vector_takes_its_n_from_the_user_with_a_warning(saved, content):
    source = read_source(saved(content), points=1009)
    assert source.point_set.z.tolist() == Z
    assert "taken on trust" in source.warnings[0]
    with pytest.raises(InputError, match="does not say how many points"):
        read_points(saved(content))


def test_three_components_are_not_taken_for_a_header(saved):
    assert read_points(saved("1\n390\n265\n"), points=1009).z.tolist() == [1, 390, 265]


def test_an_embedded_vector_serves_the_powers_of_two_in_its_range(saved, tmp_path):
    path = saved(KUO, KUO_NAME)
    write_points(tmp_path / "again.txt", read_points(path), least=read_source(path).least)
    for file in (path, tmp_path / "again.txt"):
        assert read_points(file).n == 4096
        source = read_source(file, points=64, dims=3)
        assert (source.point_set.z.tolist(), source.warnings) == ([1, 3, 7], ())
        for n in (32, 1009, 8192):
            with pytest.raises(InputError, match="powers of two from 64 to 4096"):
                read_points(file, points=n)


def test_fewer_points_need_the_files_word_that_it_is_embedded(saved):
    body = "2\n4096\n1\n1731\n"
    assert not read_source(saved("# lattice\n# up to 2^12 points\n" + body), points=8).warnings
    assert "embedded" in read_source(saved("# lattice\n" + body), points=8).warnings[0]
    for comment in ("# non-embedded\n", "# Input Command Line: -s 2^12\n"):
        with pytest.raises(InputError, match="made for 4096 points, and 8"):
            read_points(saved(comment + body), points=8)


@pytest.mark.parametrize(
    ("content", "asked", "message"),
    [
        (LDDATA, {"dims": 5}, "has 4 dimensions, and 5 are needed"),
        (LDDATA, {"points": 512}, "made for 1009 points, and 512"),
        (LDDATA[:-4], {}, "cut short"),
        (LDDATA + "77\n", {}, "7 numbers in all"),
        ("4\n1009\n1\n390\n265\n", {"points": 1009}, "cut short"),
        (LDDATA.replace("265", "26S"), {}, "line 7: '26S'"),
        (LDDATA.replace("265", "-265"), {}, "line 7"),
        (LDDATA.replace("265", "2.65"), {}, "line 7"),
        (LDDATA.replace("1009", "0"), {}, "n is 0"),
        ("# lattice\n# puq_hpc format 2\n1\n7\n1\n", {}, "Upgrade"),
        ("1\n1.83E+05\n", {"points": 2**20}, "may have been rounded"),
        ("1\n182,667\n", {"points": 2**20}, "line 2.*thousands"),
        ("1 1\n2 390\n4 180\n", {"points": 1009}, "line 3: expected 3"),
        ("1\n390\n265\n180\n", {"points": 1024}, "390 shares a factor"),
        ("1\n390\n265\n180\n", {"points": 257}, "has the component 390"),
        ("1\n390\n265\n180\n", {"points": 128021}, "only 390"),
        ("# sobol\n2\n1\n", {}, "is a sobol file"),
        ("# a table\n4\n1\n1 3\n1 3 1\n", {}, "direction numbers are not read"),
        ("1\n1 3\n1 3 1\n1 1 1\n", {}, "direction numbers are not read"),
        ("d s a m_i\n2 1 0 1\n3 2 1 1 3\n4 3 1 1 3 1\n", {}, "direction numbers are not read"),
        ("4096 2048 1024\n4096 6144 5120\n", {}, "line 1.*If the file holds a net's matrices"),
        ("# plattice\n3\n1\n2\n10\n1\n", {}, "the base 2"),
        ("# dnet\n2\n1\n2\n3\n4 8\n", {}, "below 2\\^r"),
        (LATNET_POLYNOMIAL, {"points": 4}, "made for 8 points"),
        (LATNET_NET, {"points": 4}, "made for 8 points"),
        (LATNET_NET.rsplit(" ", 1)[0], {}, "cut short"),
        ("# nothing\n", {}, "no numbers"),
        (b"\x1f\x8b\x08\x00 a packed file", {}, "neither text nor"),
        (b"\x93NUMPY\x01\x00\x76", {}, "not a readable array"),
        (np.array([1, 2.5]), {"points": 7}, "not whole"),
        (np.array([1, 2**25], np.float32), {"points": 2**26}, "too large for float32"),
        (np.array([1, None]), {"points": 7}, "not a readable array"),
    ],
)
def test_a_bad_file_gets_its_name_and_the_cause(saved, content, asked, message):
    with pytest.raises(InputError, match=f"z.txt: .*{message}"):
        read_points(saved(content), **asked)


def test_latnet_builders_polynomial_and_net_files_give_the_same_points(saved):
    points = unit_points(read_points(saved(LATNET_POLYNOMIAL)))
    assert points.shape == (8, 2)
    for text in (LATNET_NET, LATNET_POLYNOMIAL):
        bare = "\n".join(line.partition("#")[0] for line in text.splitlines())
        assert np.array_equal(unit_points(read_points(saved(text))), points)
        assert np.array_equal(unit_points(read_points(saved(bare))), points)


def test_a_plattice_is_read_with_or_without_its_base(saved):
    for head in ("# plattice\n2\n", "# Parameters for a polynomial lattice rule in base 2\n"):
        base = read_points(saved(head + "2\n3\n11\n1\n4\n"))
        assert (base.q.tolist(), base.modulus, base.factor) == ([1, 4], 11, 1)


@pytest.mark.parametrize("size", [3, 8])
def test_a_dnet_gives_k_or_its_power_of_two_and_its_top_row_first(saved, size):
    path = saved(f"# dnet\n2\n2\n{size}\n3\n4 2 1\n4 6 5\n")
    sobol = [[0, 0], [0.5, 0.5], [0.25, 0.75], [0.75, 0.25]]
    assert unit_points(read_points(path, points=4)).tolist() == sobol
    assert read_points(path).n == 8


@pytest.mark.parametrize("layout", ["lattice", "kuo", "plain", "npy"])
def test_a_lattice_comes_back_from_every_layout(tmp_path, layout):
    write_points(tmp_path / "z", Lattice(np.array(Z), 1009), layout)
    assert read_points(tmp_path / "z", points=1009).z.tolist() == Z


@pytest.mark.parametrize("layout", ["plattice", "dnet"])
@pytest.mark.parametrize(("m", "factor"), [(1, 2), (2, 2), (6, 1), (10, 3), (20, 4)])
def test_a_polynomial_lattice_comes_back_from_every_layout(tmp_path, layout, m, factor):
    q = np.random.default_rng(0).integers(1, 2**m, 2 * factor)
    base = PolynomialLattice(q, primitive_modulus(m), factor)
    write_points(tmp_path / "q.txt", base, layout)
    assert np.array_equal(read_points(tmp_path / "q.txt").columns, base.columns)


def test_qmcpy_reads_our_files_and_gives_the_same_points(tmp_path, monkeypatch):
    qmcpy = pytest.importorskip("qmcpy")
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("no network in tests"))
    home = Path(qmcpy.__file__).parent / "discrete_distribution"

    def name_for(base, layout, folder):
        """QMCPy searches the network for a name that is not found from its own folder."""
        write_points(tmp_path / "rule.txt", base, layout)
        name = os.path.relpath((tmp_path / "rule.txt").resolve(), (home / folder).resolve())
        assert (home / folder / name).is_file()
        return name

    lattice = Lattice(np.array([1, 275, 421, 231, 71]), 1024)
    name = name_for(lattice, "lattice", "lattice/generating_vectors")
    theirs = qmcpy.Lattice(5, randomize=False, generating_vector=name, order="LINEAR")
    assert np.array_equal(theirs.gen_samples(1024, warn=False), unit_points(lattice))

    net = PolynomialLattice(np.array([1, 800, 162, 660]), 1033, 2)
    name = name_for(net, "dnet", "digital_net_b2/generating_matrices")
    theirs = qmcpy.DigitalNetB2(2, randomize=False, generating_matrices=name, t=64)
    assert np.allclose(theirs.gen_samples(1024, warn=False), unit_points(net), rtol=0, atol=2e-16)
