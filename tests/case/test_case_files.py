import pytest
from launching import EXAMPLES

from puq_hpc.case import limits
from puq_hpc.case.load import load_case
from puq_hpc.support.errors import InputError

TEXT = (EXAMPLES / "paper.toml").read_text() + "# größe\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return load_case(tmp_path / "case.toml")

    return load


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings_and_line_ends(load, encoding, end, caplog):
    assert load(TEXT.replace("\n", end), encoding).resolved == load(TEXT).resolved
    assert not caplog.records


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ('"square"', "“square”"),
        ('"square"', "‘SQUARE’"),
        ("cells = 128", "cells\u00a0=\u00a0128"),
        ("c = 1.0", "c = 1."),
        ("[0.375, 0.125]", "[.375, .125]"),
        ("[rule]", "[Output]\nfields = False\n[RULE]"),
        ("# größe\n", "\x1a"),
    ],
)
def test_slips_with_one_reading(load, clean, typed):
    assert clean in TEXT
    assert load(TEXT.replace(clean, typed)).resolved == load(TEXT).resolved


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("c = 1.0", "c = 1,5", "line 5: 'c = 1,5' .* decimals with a point"),
        ('"square"', "square", "line 9: .* in quotes"),
        ("c = 1.0", "c = 1\nc = 2", "line 6: .* given twice"),
        ("c = 1.0", "c: 1", "key = value"),
        ("c = 1.0", "β = 1", "name with such letters in quotes"),
        ("c = 1.0", "c = " + "[" * 5000, "nested"),
        ("c = 1.0", "c = " + "9" * 5000, "too long"),
        ("c = 1.0", "#" * limits.FILE_BYTES, "over the limit"),
    ],
    ids=lambda text: text[:12],
)
def test_bad_files(load, clean, typed, message):
    with pytest.raises(InputError, match=rf"case\.toml: .*{message}"):
        load(TEXT.replace(clean, typed))


def test_a_code_page_is_never_guessed_in_silence(load, caplog):
    assert "Größe" in load(TEXT.replace("probe", '"Größe"'), "cp1252").quantities
    assert "Windows-1252" in caplog.text
    with pytest.raises(InputError, match=r"quantities\..*Save the file as UTF-8"):
        load(TEXT.replace("größe", "").replace("probe", '"напор"'), "cp1251")


@pytest.mark.parametrize(
    "written",
    [r'"data\tank.msh"', r'"data\\tank.msh"', r"'.\data\tank.msh'", r'"d\u0061ta/tank.msh"'],
)
def test_windows_paths(load, tmp_path, written):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/tank.msh").touch()
    text = TEXT.replace('shape = "square"\ncells = 128', f"mesh = {written}")
    assert load(text).domain.source.path == tmp_path / "data/tank.msh"
    with pytest.raises(InputError, match=r"Did you mean 'tank\.msh'"):
        load(text.replace("tank", "Tank"))
