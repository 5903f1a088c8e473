"""Versioned JSON files: what is read back, what counts as damage, and what is refused."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Literal

import pytest

from puq_hpc.support.errors import InputError
from puq_hpc.support.versioned import finished_work, from_json, read_versioned, write_versioned

type Norm = Literal["L2", "H1"]


@dataclass
class Error:
    values: list[float | None]
    norm: Norm | None = None


PARSE = partial(from_json, dict[str, Error])


def test_a_record_comes_back_with_every_bit(tmp_path):
    error = Error([0.1 + 0.2, 5e-324, 2, None], "L2")
    write_versioned(tmp_path / "a.json", 1, {"u": {**asdict(error), "added later": 1}})
    assert read_versioned(tmp_path / "a.json", 2, PARSE, "") == {"u": error}


@pytest.mark.parametrize(
    "text",
    [
        '{"format": 1, "u": {"val',
        "[]",
        '{"u": {"values": []}}',
        '{"format": 1, "u": {}}',
        '{"format": 1, "u": []}',
        '{"format": 1, "u": {"values": null}}',
        '{"format": 1, "u": {"values": ["1"]}}',
        '{"format": 1, "u": {"values": [], "norm": "L1"}}',
    ],
)
def test_damage_is_told(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    assert read_versioned(tmp_path / "a.json", 1, PARSE, "") is None


def test_lost_work_is_none_and_newer_work_is_refused(tmp_path):
    assert finished_work(tmp_path / "a.json", 1, PARSE, "Upgrade.") is None
    write_versioned(tmp_path / "a.json", 2, {})
    with pytest.raises(InputError, match=r"has format 2, which needs a newer puq_hpc\. Upgrade\."):
        finished_work(tmp_path / "a.json", 1, PARSE, "Upgrade.")
