from dataclasses import replace

import numpy as np
import pytest

from puq_hpc.case.modes.array_file import read_modes
from puq_hpc.case.records import ModesFile
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.support.errors import InputError

MESH = unit_mesh(2, 2)  # 9 nodes and 8 cells
VALUES = np.random.default_rng(0).normal(size=(3, 9)).round(4)


@pytest.fixture
def read(tmp_path):
    def read(contents, mesh=MESH, terms=None, encoding="utf-8"):
        with (tmp_path / "modes").open("wb") as stream:
            if isinstance(contents, str):
                stream.write(contents.encode(encoding))
            else:
                np.save(stream, contents)
        return read_modes(ModesFile(tmp_path / "modes", terms), mesh)

    return read


def text(values, separator):
    return "".join(separator.join(map(str, row)) + "\r\n" for row in values)


@pytest.mark.parametrize(("at", "values"), [("nodes", VALUES), ("cells", VALUES[:, :8])])
def test_rows_or_columns_on_nodes_or_cells(read, at, values):
    for array in (values, values.T, values.astype(">f8")):
        modes = read(array, terms=2)
        assert modes.at == at and modes.values.tolist() == values[:2].tolist()
    assert read(values[0]).values.tolist() == values[:1].tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "contents",
    [
        "# größe\n" + text(VALUES, "  ") + "\n",
        "mode 1,mode 2,mode 3\n" + text(VALUES.T, ", ") + ",,\n",
        "A title\na;b;c\n" + text(VALUES.T, ";").replace(".", ","),
        text(VALUES, "\t").replace(".", ","),
    ],
    ids=["blanks", "commas", "semicolons", "tabs"],
)
def test_text(read, contents, encoding):
    assert read(contents, encoding=encoding).values.tolist() == VALUES.tolist()


def test_values_at_unused_nodes_are_dropped(read):
    used = np.array([0, 1, 2, 4, 5, 6, 7, 8, 10])
    mesh = replace(MESH, file_nodes=used, file_node_count=12)
    every = np.full((3, 12), np.nan)
    every[:, used] = VALUES
    assert (
        read(every, mesh).values.tolist() == read(VALUES, mesh).values.tolist() == VALUES.tolist()
    )
    with pytest.raises(InputError, match="12 nodes in its file"):
        read(np.ones((3, 13)), mesh)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (np.ones((3, 7)), "the mesh has 9 nodes, 8 cells"),
        (np.ones((9, 9)), "could be a mode in each row, on the nodes or a mode in each column"),
        (np.ones((8, 9)), "could be"),
        (np.ones((1, 9)), r"has 1 mode\(s\), and field.terms is 2"),
        (np.ones((2, 3, 3)), "one mode in each row"),
        (VALUES * 1j, "real numbers"),
        (np.array([None]), "no array of numbers"),
        (np.where(VALUES[1, 4] == VALUES, np.nan, VALUES), "mode 2 is nan at number 5"),
        ("", "holds no numbers"),
        ("1 2 3\n1 2\n", "line 2 has 2 numbers"),
        ("1,2,3\n1,,3\n", "line 2: '' is not a number"),
        ("#N/A\n" + "1.5\n" * 8, "line 1: '#N/A' is not a number"),
        ("1.5%\n" * 9, "'1.5%' is not a number"),
        ("0,25\n" * 9, "could be decimal marks"),
        ("1,234;2,345\n" * 9, "ambiguous"),
        (text(np.c_[np.arange(9), VALUES.T], ","), "may be an index"),
    ],
    ids=lambda value: value[:15] if isinstance(value, str) else None,
)
def test_refusals(read, contents, message):
    with pytest.raises(InputError, match=f"modes: .*{message}"):
        read(contents, terms=2)


def test_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "modes.npy"
    np.save(path, VALUES)
    whole = path.read_bytes()
    for size in (8, 40, len(whole) - 8):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut short"):
            read_modes(ModesFile(path, None), MESH)


def test_numbers_as_fortran_writes_them(read):
    rows = [" 1.5D+00 -.25d-1 0.1-100", " 1.0D+00-2.0D+00 3.0Q0", "1.0E+00-2.0E+00-3.0E+00"] * 3
    expected = [[1.5, -0.025, 1e-101], [1, -2, 3], [1, -2, -3]] * 3
    assert read("\n".join(rows)).values.T.tolist() == expected


def located(dimension, at):
    mesh = unit_mesh(dimension, 3)
    mesh = replace(mesh, nodes=30 * mesh.nodes + 5e5)
    places = mesh.nodes if at == "nodes" else mesh.nodes[mesh.cells].mean(axis=1)
    return mesh, places.round(3), np.random.default_rng(0).normal(size=(len(places), 2)).round(4)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("at", ["nodes", "cells"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_coordinate_columns_place_the_rows(read, caplog, dimension, at, shuffled):
    mesh, x, values = located(dimension, at)
    rows = np.roll(np.arange(len(x)), shuffled)
    xyz, axes = np.pad(x, [(0, 0), (0, 3 - dimension)]), ",".join("xyz"[:dimension])
    for heading, table in [
        (f"{axes},a,b\n", np.c_[x, values]),
        ("# X [m] Y [m] Z [m] mode 1 mode 2\n", np.c_[xyz, values]),
        ("a,b,Points:0,Points:1,Points:2\n", np.c_[values, xyz]),
        (f"node,{axes},a,b\n", np.c_[np.arange(len(x)), x, values]),
        ("", np.c_[x, values]),
        ("", np.c_[7 * np.arange(len(x)), xyz, values]),
        ("", np.c_[values, xyz]),
        (None, np.c_[x, values]),
    ]:
        caplog.clear()
        modes = read(table[rows] if heading is None else heading + text(table[rows], ","), mesh)
        assert modes.at == at and modes.values.tolist() == values.T.tolist()
        assert ("are not taken as modes" in caplog.text) == (not heading)


def test_a_constant_z_goes_with_the_coordinates(read, caplog):
    xyz = np.c_[MESH.nodes, np.full(9, 5.0)]
    for table, columns in [(np.c_[xyz, VALUES.T], "1, 2, 3"), (np.c_[VALUES.T, xyz], "4, 5, 6")]:
        assert read(text(table, ",")).values.tolist() == VALUES.tolist()
        assert f"columns {columns}, and are not taken as modes" in caplog.text
    for heading in ("east,north,mode 1,b,c,d\n", "x,y,a,b,c,d\n"):
        assert read(heading + text(np.c_[xyz, VALUES.T], ",")).values[0].tolist() == [5] * 9
    assert read(text(xyz, ",")).values.tolist() == [[5] * 9]


def test_last_columns_of_coordinates_in_other_units_get_a_warning(read, caplog):
    table = text(np.c_[VALUES.T, 3 * MESH.nodes + 100], ",")
    read("mode1,mode2,mode3,mode4,mode5\n" + table)
    assert not caplog.text
    read("mode1,mode2,mode3,easting,northing\n" + table)
    assert "mode(s) 4, 5 look like the mesh's coordinates" in caplog.text


def test_northing_before_easting(read):
    mesh = replace(MESH, nodes=MESH.nodes * [1, 2])
    table = np.c_[mesh.nodes[:, ::-1], VALUES.T]
    assert read(text(table[::-1], " "), mesh).values.tolist() == VALUES.tolist()


def test_coordinates_of_unused_nodes_in_any_order(read):
    mesh = replace(MESH, file_nodes=np.arange(1, 10), file_node_count=10)
    table = np.vstack([np.full(5, 9.0), np.c_[MESH.nodes, VALUES.T]])
    for rows in (table, table[::-1]):
        assert read(text(rows, " "), mesh).values.tolist() == VALUES.tolist()


def test_coordinates_that_are_not_the_mesh_s_are_refused(read):
    for x in (1000 * MESH.nodes, MESH.nodes[[0, *range(8)]]):
        with pytest.raises(InputError, match="columns 1, 2 are not those of the mesh's nodes"):
            read("x,y,a,b,c\n" + text(np.c_[x, VALUES.T], ","))
    with pytest.raises(InputError, match="coordinates only"):
        read("x,y\n" + text(MESH.nodes, ","))


def test_modes_may_be_the_coordinates(read, caplog):
    table = np.c_[MESH.nodes, VALUES[0]]
    assert read("mode1,mode2,mode3\n" + text(table, ",")).values.tolist() == table.T.tolist()
    assert read(MESH.nodes).values.tolist() == MESH.nodes.T.tolist()
    assert read("X1,X2,X3\n" + text(VALUES.T, ",")).values.tolist() == VALUES.tolist()
    assert not caplog.text
    for array in (table.T, 1000 * table[::-1]):
        caplog.clear()
        assert len(read(array).values) == 3 and "but are taken as modes" in caplog.text
