"""The declarations of the keys, against the manual and against what follows from them."""

import re
from dataclasses import dataclass

import pytest
from launching import EXAMPLES

from puq_hpc.case.formulas import ByRegion
from puq_hpc.case.keys import KEYS, PARAMETER, QUANTITIES, ROBIN, Key
from puq_hpc.case.limits import PARAMETERS
from puq_hpc.case.load import load_case, vary
from puq_hpc.case.readers import domain
from puq_hpc.case.records import Domain
from puq_hpc.case.values import Choice, Scope, Whole, read_path
from puq_hpc.pipeline.identity import case_identity
from puq_hpc.support.errors import InputError

PAPER = EXAMPLES / "paper.toml"
MANUAL = (EXAMPLES.parent / "docs/case.md").read_text()
DECLARED = {f"{table}.{name}": key for table in KEYS for name, key in KEYS[table].items()}


def section(heading):
    return MANUAL.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def rows(table):
    """Return the value and default cells of each key's row."""
    blocks = re.findall(r"^\| key \| value \| default \|\n.*\n((?:\|.*\n)+)", section(table), re.M)
    cells = [line.replace("`", "").split("|")[1:4] for line in "".join(blocks).splitlines()]
    return {name.strip(): (value, default.strip()) for name, value, default in cells}


@pytest.mark.parametrize("table", [*KEYS, "parameters"])
def test_the_reference_gives_each_key_as_it_is_declared(table):
    documented = rows(f"`[{table}]`")
    declared = (KEYS | {"parameters": PARAMETER, "pde": KEYS["pde"] | ROBIN})[table]
    assert documented.keys() == declared.keys()
    for name, key in declared.items():
        value, default = documented[name]
        assert key.help.removeprefix("the regions, or ") in value
        if isinstance(key.type, Choice):
            assert set(key.type.names) <= set(re.findall(r"\w+", value)), name
        if key.default not in (None, {}):
            stated = key.read(re.split(r"[ ,;]", default)[0], name, Scope(""))
            assert stated.resolved == key.read(None, name, Scope("")).resolved, name


def test_the_reference_gives_each_quantity_and_limit():
    entries = re.findall(r"^\| `\{ (\w+) =", section("`[quantities]`"), re.M)
    assert set(entries) == QUANTITIES.keys()
    limits = dict(re.findall(r"^\| `(\w+)` \| ([\d,]+)[; ]", section("Limits"), re.M))
    most = {place.split(".")[1]: key.type for place, key in DECLARED.items()}
    assert limits and limits == {name: f"{most[name].most:,}" for name in limits}
    assert f"| parameters | {PARAMETERS:,} |" in section("Limits")


def test_the_reference_names_the_keys_that_displace_and_that_do_not_count():
    settings = re.findall(r"^\| (`.*?) \|", section("Changing keys: `--set`"), re.M)
    displacing = {place for place, key in DECLARED.items() if key.displaces}
    assert set(re.findall(r"`(\w+\.\w+)`", " ".join(settings))) == displacing
    commands = (EXAMPLES.parent / "docs/commands.md").read_text()
    listed = commands.split("A folder belongs to one case.")[1].split("\n\n")[0]
    free = {place for place, key in DECLARED.items() if not key.identity}
    by_contents = {place for place in free if DECLARED[place].type in (read_path, None)}
    analysis = {f"analysis.{name}" for name in KEYS["analysis"]}
    assert analysis <= free and "all of `[analysis]`" in listed
    named = set(re.findall(r"`(\w+\.\w+)`", listed))
    assert named == free - by_contents - analysis | {"rule.shifts"}


def test_every_declared_key_is_read(tmp_path):
    """One that no record has a field for would be accepted, and ignored."""

    class Mesh:
        topology = geometry = None

    (file := tmp_path / "empty").touch()
    covariance = {"covariance": "matern", "variance": 1, "length": 1}
    changes = [{}, {"domain.mesh": file, "field.modes_file": file}]
    changes += [{"domain.mesh": Mesh(), "field": covariance}]
    changes += [{"field.model": "lognormal", "field.median": 1}]
    changes += [{"field": covariance | {"length": [2, 1], "rotation": 30}}]
    changes += [{"field.measurements": file, "field.noise": 0.1}]
    changes += [{"domain.map": ["x", "y"], "domain.modes": ["x", "y"]}]
    cases = [load_case(PAPER, change).resolved for change in changes]
    read = {f"{table}.{name}" for case in cases for table in KEYS for name in case[table]}
    assert read == DECLARED.keys()


def test_a_new_key_needs_only_its_declaration_and_its_field(monkeypatch):
    @dataclass(frozen=True)
    class Later(Domain):
        weight: object
        threads: int

    before = case_identity(load_case(PAPER))
    new = {
        "weight": Key("", ByRegion(), 1.0, since="0.2.0"),
        "threads": Key("", Whole(1, 8), 1, since="0.2.0", identity=False, displaces=("weight",)),
    }
    monkeypatch.setitem(KEYS, "domain", KEYS["domain"] | new)
    monkeypatch.setattr(domain, "Domain", Later)
    case = load_case(PAPER)
    assert (case.domain.threads, case.resolved["domain"]["weight"]) == (1, "1")
    assert case_identity(case) == case_identity(load_case(case.resolved)) == before
    weighted = vary(case, ["domain.weight=x", "domain.weight.clay=2"])
    assert case_identity(weighted)["domain"]["weight"] == {"clay": "2", "rest": "x1"}
    assert case_identity(vary(weighted, ["domain.threads=2"])) == before
    with pytest.raises(InputError, match=r"domain\.threads: 9 is over the limit of 8") as caught:
        vary(case, ["domain.threads=9"])
    assert caught.value.key == f"{PAPER}: domain.threads"
