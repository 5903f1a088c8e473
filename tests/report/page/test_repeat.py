"""The case as TOML, and messages without the folders of the user's machine."""

import tomllib
from pathlib import PurePath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.report.page.repeat import portable, toml, without_folders

SCALARS = st.text() | st.floats(allow_nan=False) | st.integers(-(2**63), 2**63 - 1) | st.booleans()
VALUES = st.recursive(SCALARS, lambda s: st.lists(s) | st.dictionaries(st.text(), s), max_leaves=8)


@given(st.dictionaries(st.text(), VALUES, min_size=1))
def test_toml_reads_back_exactly(table):
    assert tomllib.loads(toml({"quantities": table})) == {"quantities": table}


def test_toml_has_no_null_and_no_hidden_character():
    table = {'a."b"\n\x7f\u202e\\': {"tags": None, "value": "é\t"}, "none": None}
    text = toml({"pde": table, "constants": {}})
    assert text.replace("\n", "").isprintable()
    assert tomllib.loads(text) == {"pde": {'a."b"\n\x7f\u202e\\': {"value": "é\t"}}}


def test_files_of_one_name_stay_apart():
    case = {"domain": {"mesh": "/a/m.xdmf", "facets": "/b/m.xdmf"}, "rule": {"file": "/a/z.txt"}}
    tables, names = portable(case)
    assert names == ["facets/m.xdmf", "mesh/m.xdmf", "z.txt"]
    assert tables["domain"] == {"mesh": "mesh/m.xdmf", "facets": "facets/m.xdmf"}


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (
            "/home/a b/case.toml: field: it is 1/2 of x1 / 3.",
            "case.toml: field: it is 1/2 of x1 / 3.",
        ),
        ("domain: there is no file /my data/big one/m.msh.", "domain: there is no file m.msh."),
        ("rule: see '/srv/x/z.txt' and/or docs/case.md.", "rule: see 'z.txt' and/or docs/case.md."),
        ("u: /my runs/r.out/fields.vtu is damaged.", "u: fields.vtu is damaged."),
        ("A share of 1/2 is lost: raise it.", "A share of 1/2 is lost: raise it."),
    ],
)
def test_messages_lose_their_folders_and_nothing_else(message, shown):
    case = {"domain": {"mesh": "/my data/big one/m.msh"}}
    assert without_folders(message, case, PurePath("/my runs/r.out")) == shown
