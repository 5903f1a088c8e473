import hashlib
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import toys
from launching import ENVIRONMENT, ROOT

from puq_hpc.sampling.loop import sample
from puq_hpc.support.errors import InputError


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def run(comms, tmp_path):
    def run(shifts=2, model=toys.with_fields, n=101, **options):
        options.setdefault("checkpoint", tmp_path / "saved")
        return sample(toys.rule(n, shifts), model, comms, **options)

    return run


def test_more_shifts_reuse_the_solves(run):
    assert run(2).solves == 202
    assert run(2).solves == 0
    more = run(5)
    assert more.solves == 303
    assert toys.bits(more) == toys.bits(run(5, checkpoint=None))


def test_fewer_shifts_keep_the_solves_of_the_rest(run):
    run(4, toys.model)
    assert np.array_equal(run(2, None).values, toys.direct(toys.rule(101, 2)))
    assert run(5, toys.model).solves == 101


def test_fields_over_more_shifts_are_not_passed_off_as_fewer(run):
    run(4)
    with pytest.raises(InputError, match="Ask for at least 4"):
        run(2)


def test_a_run_keeps_the_batches_that_it_began_with(run):
    run(1, batch=8)
    assert toys.bits(run(2, batch=16)) == toys.bits(run(2, batch=8, checkpoint=None))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"n": 103}, "other points"),
        ({"batch": 8}, "larger batches"),
        ({"model": toys.model, "shifts": 3}, "fields of shape"),
    ],
)
def test_another_run_is_refused(run, tmp_path, change, words):
    run()
    before = contents(tmp_path / "saved")
    with pytest.raises(InputError, match=words):
        run(**change)
    assert contents(tmp_path / "saved") == before


def test_a_kill_at_any_step_of_a_save_loses_that_batch_only(run, tmp_path):
    saved, copies = tmp_path / "saved", []

    def photographed(y):
        copies.append(contents(saved) if saved.exists() else {})
        return toys.with_fields(y)

    whole = run(1, photographed, interval=0)
    for done in range(1, len(copies) - 1):
        old, new = copies[done], copies[done + 1]
        for length in (len(old["values.bin"]), len(new["values.bin"]) - 5, len(new["values.bin"])):
            (saved / "state.bin").write_bytes(old["state.bin"])
            (saved / "values.bin").write_bytes(new["values.bin"][:length])
            resumed = run(1)
            assert resumed.solves == 101 - 16 * done
            assert toys.bits(resumed) == toys.bits(whole) == toys.bits(run(1, None))


@pytest.mark.parametrize("name", ["state.bin", "values.bin"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "start", "middle", "end"])
def test_damage_is_found_and_nothing_is_changed(run, tmp_path, name, damage):
    run()
    path = tmp_path / "saved" / name
    data = bytearray(path.read_bytes())
    if damage in ("start", "middle", "end"):
        data[{"start": 0, "middle": len(data) // 2, "end": -1}[damage]] ^= 1
    path.write_bytes({"empty": b"", "cut": data[:-9]}.get(damage, data))
    if damage == "missing":
        path.unlink()
    before = contents(path.parent)
    with pytest.raises(InputError, match=f"{name}: .* damaged.*--overwrite"):
        run()
    assert contents(path.parent) == before


def test_a_newer_format_is_named(run, tmp_path):
    run()
    path = tmp_path / "saved" / "state.bin"
    path.write_bytes(path.read_bytes().replace(b"checkpoint 1\n", b"checkpoint 2\n"))
    with pytest.raises(InputError, match="format 2, from a newer"):
        run()


def test_the_files_are_as_documented(run, tmp_path):
    found, files = run(1), contents(tmp_path / "saved")
    magic, line, rest = files["state.bin"].split(b"\n", 2)
    header = json.loads(line)
    assert magic == b"puq_hpc checkpoint 1"
    assert hashlib.sha256(files["state.bin"][:-32]).digest() == rest[-32:]
    assert hashlib.sha256(files["values.bin"]).hexdigest() == header["sha256"]
    records = np.frombuffer(files["values.bin"], "<f8").reshape(header["records"], -1)
    values = records[np.argsort(records[:, 0]), 1:].reshape(-1, header["width"])
    assert np.array_equal(values[:101], found.values[0])
    bins = np.frombuffer(rest, "<i8", 24).reshape(6, 4)
    places = np.frombuffer(rest, np.uint8, 6, 192).astype(int)[:, None] - np.arange(4)
    total = np.ldexp(bins.astype(float), 32 * places - 1074).sum(axis=1).reshape(header["sums"])
    assert total == pytest.approx(found.sums, rel=1e-12)


FULL_DISK = """
import subprocess, sys
from pathlib import Path
import toys
from puq_hpc.support.errors import PuqError
from puq_hpc.sampling.loop import sample
from puq_hpc.parallel.communicators import make_communicators

disk, comms, rule = Path(sys.argv[1]), make_communicators(), toys.rule(1009, 4)
subprocess.run(["mount", "-t", "tmpfs", "-o", "size=128k", "none", disk], check=True)
whole = sample(rule, toys.with_fields, comms)
for room in range(0, 16 * 4096, 4096):  # so that each of the writes is the one to fail
    folder = disk / "saved"
    sample(toys.rule(1009, 1), toys.with_fields, comms, checkpoint=folder)
    (disk / "ballast").write_bytes(bytes((26 * 4096 - room)))
    try:
        sample(rule, toys.with_fields, comms, checkpoint=folder, interval=0.002)
    except PuqError as error:
        print(error)
    (disk / "ballast").unlink()
    resumed = sample(rule, toys.with_fields, comms, checkpoint=folder)
    assert resumed.solves <= 3 * 1009 and toys.bits(resumed) == toys.bits(whole)
    for name in ("state.bin", "values.bin"):
        (folder / name).unlink()
    folder.rmdir()
"""


def test_a_full_disk_destroys_nothing(tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    for prefix in (["unshare", "--mount"], private):
        trial = [*prefix, "mount", "-t", "tmpfs", "none", tmp_path]
        if shutil.which("unshare") and not subprocess.run(trial, capture_output=True).returncode:
            break
    else:
        pytest.skip("a small disk cannot be mounted in a private namespace here")
    env = {**ENVIRONMENT, "PYTHONPATH": f"{ROOT / 'tests'}:{ENVIRONMENT.get('PYTHONPATH', '')}"}
    command = [*prefix, sys.executable, "-c", FULL_DISK, tmp_path]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    messages = done.stdout.splitlines()
    assert len(messages) >= 12
    assert all("No space left on device" in line and " command " in line for line in messages)
