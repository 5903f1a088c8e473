import re
import tomllib

from puq_hpc.case.load import load_case
from puq_hpc.cli.main import main


def test_init_writes_a_case_and_never_overwrites(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0
    assert "puq run case.toml" in capsys.readouterr().out
    assert load_case("case.toml", ["rule.kind=analytic"]).rule.points == 257
    assert load_case("case.toml").rule.kind == "auto"
    (tmp_path / "case.toml").write_text("mine")
    assert main(["init"]) == main(["init", "."]) == main(["init", "missing/case.toml"]) == 2
    assert (tmp_path / "case.toml").read_text() == "mine"
    assert "exists already" in capsys.readouterr().err


def test_the_commented_keys_work(tmp_path):
    assert main(["init", str(tmp_path / "my case.toml")]) == 0
    text = re.sub(r"(?m)^# (?=\w+ = )", "", (tmp_path / "my case.toml").read_text())
    case = load_case(tomllib.loads(text), ["domain.mesh=none", "field.modes=none"])
    assert len(case.quantities) == 4 and case.rule.shifts == 8 and case.output.fields
    assert case.parameters and case.domain.mapping and case.field.tensor and case.equation.robin
