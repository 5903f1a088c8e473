import h5py
import meshio
import numpy as np
import pytest
from meshing import GMSH_FILES, box

from puq_hpc.mesh.io.read import read_mesh
from puq_hpc.mesh.tags import facet_vertices, region_cells
from puq_hpc.support.errors import InputError

PART = """*Heading
** a comment, as *Node
*Part, name=Plate
*Node
10, 0., 0.
20, 1.0D0, 0.
*NODE, NSET=top
40, 1., 1.
30, 0., 1.
*Element, type=DC2D3
7, 10, 20,
40
*ELEMENT, TYPE=CPE3H, ELSET="Wet clay"
9, 10, 40, 30
*Element, type=T2D2, elset=rim
11, 10, 20
*Elset, elset=Set-1, generate
7, 7, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
10, 5., 5., 0.
*Elset, elset=Set-1, instance=Plate-1
9,
*Elset, elset=both
Plate-1.Set-1, "wet clay"
*End Assembly
"""


def read(path, text):
    path.write_text(text)
    return read_mesh(path)


@pytest.mark.parametrize("name", ["hexahedron.med", "triangle.inp", "hexahedron-20.inp"])
def test_what_gmsh_exports_is_the_mesh_that_it_saves(name):
    mesh, saved = read_mesh(GMSH_FILES / name), read_mesh((GMSH_FILES / name).with_suffix(".msh"))
    ours, theirs = (np.sort(m.nodes[m.cells], axis=1) for m in (mesh, saved))
    assert ours == pytest.approx(theirs, abs=1e-10)
    assert len(region_cells(mesh, "ring", "key")) == len(mesh.cells)
    inner = mesh.nodes[facet_vertices(mesh, "ring", "key")]
    assert np.linalg.norm(inner[..., :2], axis=-1) == pytest.approx(1)


def test_abaqus_sets_in_a_part_and_its_assembly(tmp_path):
    mesh = read(tmp_path / "a.inp", PART)
    assert mesh.nodes[mesh.cells].tolist() == [[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]]
    regions = {name: mesh.regions[tag].tolist() for name, tag in mesh.region_names.items()}
    assert regions == {"Set-1": [0], "Wet clay": [1], "assembly.Set-1": [1], "both": [0, 1]}
    assert facet_vertices(mesh, "rim", "key").tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("*End Instance", "3., 0., 0.\n*End Instance", "INSTANCE adds to the mesh or moves it"),
        ("*End Assembly", "*Instance, name=B, part=Plate", "Do not use parts and assemblies"),
        ("*End Part", "*Include, input=more.inp", "INCLUDE"),
        ("DC2D3", "DCAX3", "type 'DCAX3'"),
        ("20,\n40", "20,", "has not 3 nodes"),
        ("20,\n40", "20, 41", "node that is missing"),
        ("30, 0., 1.", "40, 0., 1.", "same number"),
        ("7, 7, 1", "7, 7000000000000, 1", "no range"),
        ('"wet clay"', "silt", "no earlier set"),
    ],
)
def test_abaqus_files_that_would_be_misread_are_refused(old, new, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(tmp_path / "a.inp", PART.replace(old, new))


def test_med_groups_span_families(tmp_path):
    square, path = box("triangle"), tmp_path / "a.med"
    families = {"cell_tags": [np.array([0, 0, -1, -1, -1, -2, -2, -2])]}
    written = meshio.Mesh(square.nodes, [("triangle", square.cells)], cell_data=families)
    written.cell_tags = {-1: ["sand", "soil"], -2: ["soil"]}
    written.write(path)
    mesh = read_mesh(path)
    assert np.array_equal(mesh.nodes[mesh.cells], square.nodes[square.cells])
    assert region_cells(mesh, "sand", "key").tolist() == [2, 3, 4]
    assert region_cells(mesh, "soil", "key").tolist() == [2, 3, 4, 5, 6, 7]
    with h5py.File(path, "a") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/other")
    with pytest.raises(InputError, match=r"\['mesh', 'other'\].*domain\.grid"):
        read_mesh(path)
    assert len(read_mesh(path, grid="other").cells) == 8
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="cut short"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.med", "holds no cells"),
        ("a.h5", r"Name the \.xdmf"),
        ("a.exo", "meshio convert a.exo"),
        ("a.cgns", "gmsh a.cgns"),
    ],
)
def test_other_hdf5_files_get_advice_that_fits(name, words, tmp_path):
    h5py.File(tmp_path / name, "w").close()
    with pytest.raises(InputError, match=words):
        read_mesh(tmp_path / name)
