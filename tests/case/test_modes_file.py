from dataclasses import replace

import numpy as np
import pytest

from puq_hpc.case.modes_file import read_modes
from puq_hpc.case.records import ModesFile
from puq_hpc.errors import InputError
from puq_hpc.pde.meshes.shapes import unit_mesh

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
