from contextlib import suppress

import numpy as np
import pytest
from meshing import GMSH_FILES, assert_same, every_cell

from puq_hpc.mesh.geometry import digest, mesh_quadrature
from puq_hpc.mesh.io.read import read_mesh
from puq_hpc.mesh.tags import facet_vertices, region_cells
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError

FORMATS = ["triangle", "triangle-binary", "triangle-22", "triangle-22-binary"]
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
10 0 0 0
20 1 0 0
25 9 9 9
40 1 1 0
30 0 1 0
$EndNodes
$Elements
{}
$EndElements
"""


def read(name):
    return read_mesh(GMSH_FILES / f"{name}.msh")


def read_data(folder, data, **options):
    (folder / "a.msh").unlink(missing_ok=True)  # overwriting waits for the disk
    (folder / "a.msh").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_mesh(folder / "a.msh", **options)


@every_cell
def test_curved_cells_and_overlapping_groups(cell):
    mesh = read(cell)
    assert (mesh.cell, mesh.order) == (cell, 2)
    # Each of two parabolas adds two thirds of chord times height to a triangle (Archimedes).
    sector = np.sin(np.pi / 4) + 8 / 3 * np.sin(np.pi / 8) * (1 - np.cos(np.pi / 8))
    size = 1 if cell == "interval" else 3 * sector
    assert mesh_quadrature(mesh, 6)[1].sum() == pytest.approx(size, rel=1e-8)
    for tag in ("ring", "tonmergel Ü"):
        assert len(region_cells(mesh, tag, "key")) == len(mesh.cells)
    for tag in ("ring", 5):
        inner = mesh.nodes[facet_vertices(mesh, tag, "key")]
        assert np.linalg.norm(inner[..., :2], axis=-1) == pytest.approx(1)


@pytest.mark.parametrize(
    "variant",
    ["binary", "22", "22-binary", "all", "parts", "22-parts", "22-binary-ghosts"]
    + [f"{form}parametric" for form in ("", "binary-", "22-", "22-binary-")],
)
def test_every_way_of_saving_gives_the_same_mesh(variant, capfd):
    mesh = read(f"triangle-{variant}")
    assert_same(mesh, read("triangle"))
    assert (mesh.region_names, mesh.facet_names) == ({"ring": 1, "Tonmergel ü": 2}, {"ring": 1})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["quadrilateral-8", "hexahedron-20"])
def test_serendipity_cells_gain_the_nodes_that_gmsh_would_give_them(name):
    mesh, full = read(name), read(name.split("-")[0])
    assert len(mesh.nodes) == len(full.nodes)
    assert np.abs(mesh.nodes[mesh.cells] - full.nodes[full.cells]).max() < 1e-8


@pytest.mark.parametrize("name", ["triangle", "triangle-22"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_saved_on_windows(name, encoding, tmp_path):
    text = (GMSH_FILES / f"{name}.msh").read_text("utf-8").replace("\n", "\r\n")
    assert digest(read_data(tmp_path, text.encode(encoding))) == digest(read(name))


def test_sparse_node_numbers_no_tags_and_other_sections(tmp_path):
    text = SQUARE.format("2\n1 2 0 10 20 40\n2 2 0 10 30 40") + "$Notes\nany\n$EndNotes"
    mesh = read_data(tmp_path, text)
    assert mesh.nodes.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert (mesh.file_nodes.tolist(), mesh.regions, mesh.facets) == ([0, 1, 3, 4], {}, {})


def test_cells_with_and_without_tags_in_one_file(tmp_path):
    mesh = read_data(tmp_path, SQUARE.format("2\n1 2 0 10 20 40\n2 2 2 7 1 10 30 40"))
    assert {tag: cells.tolist() for tag, cells in mesh.regions.items()} == {7: [1]}


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_cut_at_any_byte_is_refused(name, tmp_path, capfd):
    data = (GMSH_FILES / f"{name}.msh").read_bytes().rstrip()
    for end in range(len(data)):
        with pytest.raises(InputError, match=r"a\.msh: is cut short"):
            read_data(tmp_path, data[:end])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["triangle", "triangle-22"])
def test_a_lost_or_repeated_line_is_refused(name, tmp_path):
    lines = (GMSH_FILES / f"{name}.msh").read_bytes().splitlines(keepends=True)
    for index in range(3, len(lines)):
        for copies in (0, 2):
            with pytest.raises(InputError, match="damaged"):
                changed = [*lines[:index], lines[index] * copies, *lines[index + 1 :]]
                read_data(tmp_path, b"".join(changed))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FORMATS)
def test_a_changed_byte_gives_a_message_or_a_mesh_with_all_its_cells(name, tmp_path, capfd):
    data, rng = (GMSH_FILES / f"{name}.msh").read_bytes(), np.random.default_rng(0)
    for place, byte in zip(rng.integers(len(data), size=200), rng.bytes(200), strict=True):
        with suppress(InputError):
            mesh = read_data(tmp_path, data[:place] + bytes([byte]) + data[place + 1 :])
            assert len(mesh.cells) == 4
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SQUARE.format("2\n1 2 0 10 20 40\n2 3 0 10 20 40 30"), "one type of cell.*Recombine"),
        (SQUARE.format("1\n1 7 0 10 20 40 30 25"), "pyramid"),
        (SQUARE.format("1\n1 2 0 10 20 11"), "node that is missing"),
        (SQUARE.format("1\n1 2 0 10 20 25"), "surface"),
        (SQUARE.format("2\n1 2 0 10 20 40\n2 2 2 10 30 40"), "damaged"),
        (SQUARE.format("2\n1 2 2 7 1 10 20 40\n2 2 0 7 1 10 30 40"), "does not fit its type"),
        (SQUARE.format("1\n1 2 0 10 20 0"), "node that is missing"),
        (SQUARE.format("1\n1 2 0 10 20 41"), "node that is missing"),
        (SQUARE.format("1\n1 20 0 10 20 40"), r"unsupported type \(20\)"),
        (SQUARE.format("0"), "no cells"),
        (SQUARE.replace("2.2", "4"), "format 4, .*gmsh"),
        (SQUARE.replace("25 9", "2000000000 9"), "Renumber"),
        (SQUARE.replace("\n5\n", "\n5000000000000\n"), "fewer numbers"),
        ("(0 Fluent)", "is no Gmsh, XDMF, MED or Abaqus mesh"),
    ],
)
def test_what_cannot_be_used_is_named(text, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_data(tmp_path, text)


def test_unsupported_options_of_gmsh_are_named():
    with pytest.raises(InputError, match="gmsh -order 2"):
        read("triangle-cubic")
    with pytest.raises(InputError, match="SaveAll"):
        region_cells(read("triangle-22-all"), "ring", "key")


def test_files_that_are_missing_or_too_large(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot be read"):
        read_mesh(tmp_path / "a.msh")
    with (tmp_path / "a.msh").open("wb") as stream:
        stream.truncate(9 * 10**9)
    with pytest.raises(InputError, match="over the limit"):
        read_mesh(tmp_path / "a.msh")
    monkeypatch.setattr(memory, "pools", lambda: {"node": 1000})
    with pytest.raises(InputError, match="of memory"):
        read_data(tmp_path, (GMSH_FILES / "triangle.msh").read_bytes().ljust(2**21))
