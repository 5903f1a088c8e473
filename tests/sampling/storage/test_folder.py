import json

import pytest
import toys

from puq_hpc.sampling.loop import sample
from puq_hpc.sampling.storage import lock
from puq_hpc.sampling.storage.folder import checkpoint_folder, claim
from puq_hpc.support.errors import InputError

CASE = {"rule": {"points": 101}, "mesh": "0f3a", "quantities": {"a": 1, "b": 2}}
OTHER = {**CASE, "rule": {"points": 103}}


def files(folder):
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.fixture
def run(comms, tmp_path):
    def run(identity=CASE, folder=tmp_path, names=(), outputs=("result.json",), **options):
        with claim(folder, identity, comms.world, outputs=outputs, **options):
            place = checkpoint_folder(folder, *names)
            solves = sample(toys.rule(), toys.model, comms, checkpoint=place).solves
            for name in outputs:
                (folder / name).write_text("ours")
        return solves

    return run


def test_the_same_case_resumes_and_overwrite_starts_again(run):
    assert [run(), run(), run(overwrite=True)] == [101, 0, 101]


@pytest.mark.parametrize(
    ("identity", "words"),
    [
        (OTHER, "rule.points was 101 and is now 103"),
        ({**CASE, "mesh": "77"}, 'mesh was "0f3a" and is now "77"'),
        ({**CASE, "tol": 0.5}, "tol was unset and is now 0.5"),
        ({**CASE, "quantities": {"b": 2, "a": 1}}, "quantities are in another order"),
    ],
)
def test_a_changed_case_is_refused_by_name(run, tmp_path, identity, words):
    run(names=("level-0", "n17"), outputs=())
    before = files(tmp_path)
    with pytest.raises(InputError, match=f"different case: {words}.*--overwrite"):
        run(identity)
    assert files(tmp_path) == before


def test_overwrite_removes_our_files_only(run, tmp_path):
    run(names=("a", "b"), outputs=("table.csv", "plot.png"))
    run(folder=tmp_path / "nested")
    for name in ("notes.txt", "other.csv", "checkpoint/a/notes.txt"):
        (tmp_path / name).write_text("theirs")
    before = set(files(tmp_path))
    run(OTHER, overwrite=True)
    gone = {"table.csv", "plot.png", "checkpoint/a/b/state.bin", "checkpoint/a/b/values.bin"}
    assert before - set(files(tmp_path)) == gone


def test_a_run_that_stored_nothing_does_not_bind_the_folder(run, comms, tmp_path):
    folder = tmp_path / "out"
    with pytest.raises(InputError, match="bad"), claim(folder, OTHER, comms.world):
        record = (folder / "claim.json").read_bytes()
        raise InputError("bad")
    assert not folder.exists()
    folder.mkdir()  # as after a kill
    for name, data in {
        "claim.json": record,
        lock.LOCK: b"1",
        ".partial-0123456789ab.csv": b"",
    }.items():
        (folder / name).write_bytes(data)
    assert run(folder=folder) == 101
    assert {path.name for path in folder.iterdir()} == {"claim.json", "checkpoint", "result.json"}


def test_a_foreign_result_is_not_overwritten(run, tmp_path):
    (tmp_path / "result.json").write_text("theirs")
    with pytest.raises(InputError, match=r"result\.json: exists.*--overwrite"):
        run()
    assert files(tmp_path) == {"result.json": b"theirs"}
    assert run(overwrite=True) == 101
    (tmp_path / "samples.npy").write_text("theirs")
    with pytest.raises(InputError, match=r"samples\.npy: exists"):
        run(outputs=("result.json", "samples.npy"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"format": 1, "ide', "is damaged"),
        ("[]", "is damaged"),
        (json.dumps({"format": 1, "identity": CASE, "outputs": ["../kept"]}), "is damaged"),
        ('{"format": 2}', "format 2, which needs a newer"),
    ],
)
def test_an_unreadable_claim_is_refused_until_overwritten(run, tmp_path, text, words):
    folder = tmp_path / "out"
    run(folder=folder)
    (tmp_path / "kept").touch()
    (folder / "claim.json").write_text(text)
    with pytest.raises(InputError, match=words):
        run(folder=folder)
    assert run(folder=folder, overwrite=True) == 101
    assert (tmp_path / "kept").exists()


def test_a_second_job_is_refused_even_with_overwrite(run, comms, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE", 0.0)
    run()
    with claim(tmp_path, CASE, comms.world):
        before = files(tmp_path)
        with pytest.raises(InputError, match=r"another job is running there \(.*process \d+ on"):
            run(overwrite=True)
        assert files(tmp_path) == before
    assert run() == 0


def test_a_file_is_no_folder(run, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be used for results: Not a directory"):
        run(folder=tmp_path / "file")
