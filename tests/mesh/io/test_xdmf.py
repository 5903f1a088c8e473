from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import dolfinx.io
import meshio
import numpy as np
import pytest
from meshing import GMSH_FILES, assert_same, box, every_cell, every_order, sample_mesh

from puq_hpc.mesh.geometry import mesh_quadrature
from puq_hpc.mesh.io.read import read_mesh
from puq_hpc.pde.fem.distribute import distribute, local_facets
from puq_hpc.support.errors import InputError

Encoding = dolfinx.io.XDMFFile.Encoding


def write_with_dolfinx(
    path, data, *, mode="w", name="aquifer", parts="mcf", encoding=Encoding.HDF5
):
    """Write any of the mesh (m), its cell tags (c) and its facet tags (f)."""
    mesh, d = distribute(data, MPI.COMM_SELF), data.dimension
    mesh.name = name
    position = np.argsort(mesh.topology.original_cell_index)
    cells = {tag: position[part] for tag, part in data.regions.items()}
    facets = {tag: local_facets(mesh, part) for tag, part in data.facets.items()}
    mesh.topology.create_connectivity(d - 1, d)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, mode, encoding) as file:
        if "m" in parts:
            file.write_mesh(mesh)
        for letter, dim, groups in (("c", d, cells), ("f", d - 1, facets)):
            if letter in parts:
                indices = np.concatenate(list(groups.values())).astype(np.int32)
                values = np.repeat(list(groups), [len(g) for g in groups.values()]).astype(np.int32)
                order = np.argsort(indices)
                tags = dolfinx.mesh.meshtags(mesh, dim, indices[order], values[order])
                tags.name = f"{name}_{letter}"
                xpath = f"/Xdmf/Domain/Grid[@Name='{name}']/Geometry"
                file.write_meshtags(tags, mesh.geometry, xpath)
    return path


def write_with_meshio(path, points, cells, data_format="HDF", **arrays):
    cell_data = {name: [np.asarray(values)] for name, values in arrays.items()}
    meshio.xdmf.write(
        path, meshio.Mesh(points, cells, cell_data=cell_data), data_format=data_format
    )
    return path


@every_cell
@every_order
def test_what_dolfinx_writes(cell, order, tmp_path):
    mesh = sample_mesh(cell, order)
    found = read_mesh(write_with_dolfinx(tmp_path / "a.xdmf", mesh))
    assert_same(found, mesh)
    assert mesh_quadrature(found, 4)[1].sum() == pytest.approx(1, rel=1e-13, abs=0)


def test_inline_arrays_of_dolfinx(tmp_path):
    mesh = sample_mesh("triangle", 1)
    path = write_with_dolfinx(tmp_path / "a.xdmf", mesh, encoding=Encoding.ASCII)
    assert_same(read_mesh(path), mesh)


@pytest.mark.parametrize("parts", ["f", "mf"])
def test_facet_tags_of_dolfinx_in_a_second_file(parts, tmp_path):
    mesh = sample_mesh("tetrahedron", 2)
    first = write_with_dolfinx(tmp_path / "a.xdmf", mesh, parts="mc")
    assert_same(read_mesh(first, write_with_dolfinx(tmp_path / "b.xdmf", mesh, parts=parts)), mesh)


def test_one_of_several_meshes_is_chosen_by_name(tmp_path):
    path, coarse, fine = tmp_path / "a.xdmf", *(sample_mesh("triangle", 1, n) for n in (2, 4))
    write_with_dolfinx(path, coarse, name="coarse")
    write_with_dolfinx(path, fine, name="Fine", mode="a")
    assert_same(read_mesh(path, grid="coarse"), coarse)
    assert_same(read_mesh(path, grid="fine"), fine)
    for grid in (None, "other"):
        with pytest.raises(InputError, match=r"domain\.grid to one of 'coarse', 'Fine'"):
            read_mesh(path, grid=grid)


@every_cell
@pytest.mark.parametrize("data_format", ["HDF", "XML", "Binary"])
def test_a_whole_gmsh_file_converted_by_meshio(cell, data_format, tmp_path):
    source = meshio.gmsh.read(GMSH_FILES / f"{cell}.msh")
    tags = [np.abs(values) for values in source.cell_data["gmsh:physical"]]
    cell_data = {**source.cell_data, "gmsh:physical": tags}
    converted = meshio.Mesh(source.points, source.cells, cell_data=cell_data)
    meshio.xdmf.write(tmp_path / "a.xdmf", converted, data_format=data_format)
    mesh = read_mesh(GMSH_FILES / f"{cell}.msh")
    first = replace(mesh, regions={1: mesh.regions[1]}, facets={1: mesh.facets[1]})
    assert_same(read_mesh(tmp_path / "a.xdmf"), first)  # meshio keeps an entity's first group


def test_a_facet_file_with_its_own_nodes_in_single_precision(tmp_path):
    mesh = box("triangle", 3)
    first = write_with_meshio(tmp_path / "a.xdmf", mesh.nodes, [("triangle", mesh.cells)])
    used, lines = np.unique(np.concatenate(list(mesh.facets.values())), return_inverse=True)
    points = np.pad(mesh.nodes[used[::-1]], ((0, 0), (0, 1))).astype(np.float32)
    cells = [("line", len(used) - 1 - lines.reshape(-1, 2))]
    tags = np.repeat([1, 2, 3, 4], 3)
    second = write_with_meshio(
        tmp_path / "b.xdmf", points, cells, name_to_read=tags, other=0 * tags
    )
    assert_same(read_mesh(first, second), mesh)
    for nodes, block, words in [
        (points + 0.01, cells, "nodes that the mesh does not have"),
        (points[np.roll(range(12), 1)], cells, "no side of a cell"),
        (points, [("vertex", cells[0][1][:, :1])], "no tagged facets"),
    ]:
        with pytest.raises(InputError, match=words):
            read_mesh(first, write_with_meshio(tmp_path / "c.xdmf", nodes, block, tags=tags))


def test_tags_that_cannot_be_told_apart_are_not_guessed(tmp_path, caplog):
    mesh, path = sample_mesh("triangle", 1), tmp_path / "a.xdmf"
    write_with_meshio(path, mesh.nodes, [("triangle", mesh.cells)], a=[1] * 8, b=[2] * 8)
    assert not read_mesh(path).regions and "['a', 'b']" in caplog.text
    text = write_with_dolfinx(path, mesh, parts="mf", encoding=Encoding.ASCII).read_text()
    write_with_dolfinx(
        path, replace(mesh, facets={1: mesh.facets[2]}), parts="f", encoding=Encoding.ASCII
    )
    grid = path.read_text().partition("<Domain>")[2]
    path.write_text(text.partition("</Domain>")[0] + grid)
    assert set(read_mesh(path).facets) == {2, 3, 4} and "tags [1]" in caplog.text


def test_a_time_series_is_read_as_its_mesh(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh = replace(box("triangle"), facets={})
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(mesh.nodes, [("triangle", mesh.cells)])
        for time in (0, 1):
            writer.write_data(time, point_data={"u": mesh.nodes[:, 0]})
    assert_same(read_mesh(tmp_path / "a.xdmf"), mesh)


def test_missing_cut_and_foreign_files(tmp_path, capfd):
    path, arrays = (
        write_with_dolfinx(tmp_path / "a.xdmf", sample_mesh("triangle", 1)),
        tmp_path / "a.h5",
    )
    text, data = path.read_bytes().rstrip(), arrays.read_bytes()
    for file, whole, step in ((arrays, data, 211), (path, text, 1)):
        for end in range(0, len(whole), step):
            file.unlink()
            file.write_bytes(whole[:end])
            with pytest.raises(InputError, match=f"{file.name}: is cut short"):
                read_mesh(path)
        file.write_bytes(whole)
    with pytest.raises(InputError, match=r"Name the \.xdmf file"):
        read_mesh(arrays)
    write_with_dolfinx(path, sample_mesh("triangle", 1, 4))
    path.write_bytes(text)
    with pytest.raises(InputError, match="does not belong"):
        read_mesh(path)
    path.write_bytes(text.replace(b'"9 2"', b'"9000000000000 2"'))
    with pytest.raises(InputError, match="past the limit"):
        read_mesh(path)
    path.write_bytes(text)
    arrays.unlink()
    with pytest.raises(InputError, match=r"'a\.h5', which is missing"):
        read_mesh(path)
    assert capfd.readouterr() == ("", "")


def test_references_separate_coordinates_and_names(tmp_path):
    (tmp_path / "a.xdmf").write_text("""<Xdmf Version="2.0"><Domain>
<Grid Name="grid">
  <Topology Type="Triangle" BaseOffset="1">
    <DataItem Dimensions="6">1 2 4 1 3 4</DataItem>
  </Topology>
  <Geometry Type="X_Y">
    <DataItem Dimensions="4">0 1 0 1</DataItem><DataItem Dimensions="4">0 0 1 1</DataItem>
  </Geometry>
  <Information><![CDATA[<main><map key="left" dim="1">7</map></main>]]></Information>
</Grid>
<Grid Name="sides">
  <Topology TopologyType="PolyLine"><DataItem Dimensions="1 2">2 0</DataItem></Topology>
  <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
  <Attribute Name="f" Center="Cell"><DataItem Dimensions="1 1">7</DataItem></Attribute>
</Grid></Domain></Xdmf>""")
    mesh, square = read_mesh(tmp_path / "a.xdmf"), box("triangle", 1)
    assert_same(mesh, replace(square, facets={7: square.facets[1]}))
    assert mesh.facet_names == {"left": 7}


@pytest.mark.filterwarnings("error")
def test_a_changed_byte_gives_a_message_or_a_mesh_with_all_its_cells(tmp_path):
    path, rng = tmp_path / "a.xdmf", np.random.default_rng(0)
    data = write_with_dolfinx(
        path, sample_mesh("triangle", 1), encoding=Encoding.ASCII
    ).read_bytes()
    for place in rng.integers(len(data), size=300):
        path.unlink()
        path.write_bytes(data[:place] + bytes([rng.choice(list(b"019-. ex"))]) + data[place + 1 :])
        with suppress(InputError):
            assert len(read_mesh(path).cells) == 8
