"""The case as TOML, and messages without the folders of the user's machine."""

import tomllib
from pathlib import PurePath

import pytest

from puq_hpc.report.page.repeat import portable, toml, without_folders


def test_toml_reads_back_exactly():
    numbers = [0.1 + 0.2, 1e-300, 1e22, -5e-324, 2**63 - 1, True]
    table = {"": numbers * 3, "a b": {"😀": [{"x": "\0\r'"}, []], "1": {}}, "1.5": "#"}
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
