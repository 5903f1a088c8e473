"""An output folder belongs to one case, and to one job at a time.

`claim.json` records the case's identity, the release that began the work, what was decided for it
and the names of the results. Every checkpoint lies in or below `checkpoint/`. Those are the only
files that are ever removed.
"""

import json
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from puq_hpc.parallel import signals
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Comm
from puq_hpc.sampling.storage.checkpoint import STATE, VALUES
from puq_hpc.sampling.storage.lock import locked
from puq_hpc.support.errors import InputError
from puq_hpc.support.versioned import read_versioned, write_versioned
from puq_hpc.version import FIRST_RELEASE, VERSION

FORMAT = 1
RECORD, CHECKPOINTS = "claim.json", "checkpoint"
_WAYS_OUT = "Choose another folder with --out, or replace what is there with --overwrite."


def checkpoint_folder(folder: Path, *names: str) -> Path:
    """Return the place for a run's checkpoint; a study gives each of its runs a name."""
    return folder.joinpath(CHECKPOINTS, *names)


@contextmanager
def claim(
    folder: Path,
    identity: Mapping[str, Any],
    comm: Comm,
    *,
    overwrite: bool = False,
    outputs: Sequence[str] = ("result.json",),
) -> Iterator[None]:
    """Lock `folder` for the case `identity`, whose results are the files `outputs`. Collective.

    It is refused if it holds work of another identity, or an output that we did not write.
    `overwrite` removes those, and all stored solves, on entry: so validate the input first.
    """
    with ExitStack() as held:

        def enter() -> None:
            try:
                with suppress(FileExistsError):
                    folder.mkdir(parents=True)
                    held.callback(_remove_if_empty, folder)
                held.enter_context(locked(folder))
                _take(folder, json.loads(json.dumps(identity)), list(outputs), overwrite)
                held.callback(_leave, folder)
            except OSError as error:
                raise InputError(
                    f"{folder}: cannot be used for results: {error.strerror}. Check the path, its "
                    "permissions and its free space, or choose another folder with --out."
                ) from None

        on_root(comm, enter)
        yield


@contextmanager
def held(folder: Path, comm: Comm) -> Iterator[None]:
    """Lock the folder of a finished run, whatever its case, to add to it. Collective."""
    with ExitStack() as stack:

        def enter() -> None:
            try:
                stack.enter_context(locked(folder, "Wait for it, or stop it."))
            except OSError as error:
                raise InputError(
                    f"{folder}: cannot be written to: {error.strerror}. Check its permissions, or "
                    "work on a copy."
                ) from None

        on_root(comm, enter)
        yield


def add_outputs(folder: Path, outputs: Collection[str]) -> None:
    """Claim more files in a held folder, unless something else has their names."""
    if (record := _read(folder)) is None:
        return
    if found := _existing(folder, [name for name in outputs if name not in record["outputs"]]):
        raise InputError(f"{found[0]}: exists, and is not from this run. Move it away.")
    _write(folder, {**record, "outputs": sorted({*record["outputs"], *outputs})})


def discard(folder: Path, names: Collection[str]) -> None:
    """Remove those of the files that the held folder's claim lists."""
    for path in _existing(folder, (_read(folder) or {}).get("outputs", [])):
        if path.name in names:
            path.unlink()


def differences(folder: Path, identity: Mapping[str, Any]) -> list[str]:
    """Return how the parts of an identity differ from those of the folder's work, in words."""
    if (record := _read(folder)) is None:
        return [f"there is no {RECORD} to compare it with"]
    stored = {key: record["identity"].get(key) for key in identity}
    return changes(stored, json.loads(json.dumps(identity)))


def begun_by(folder: Path) -> str:
    """Return the release that began the folder's work, or this one if it holds none."""
    with suppress(OSError, InputError):  # `claim` says what is wrong
        return _begun_by(folder, _read(folder))
    return VERSION


def decision(folder: Path, name: str) -> Any:
    """Return what `decide` recorded under that name for the folder's work, or None."""
    return (_read(folder) or {}).get("decisions", {}).get(name)


def decide(folder: Path, name: str, value: Any) -> None:
    """Record something that a resumed run must keep to. The folder must be held."""
    record = _read(folder)
    assert record is not None
    record.setdefault("decisions", {})[name] = value
    _write(folder, record)


def changes(old: Any, new: Any, key: str = "") -> list[str]:
    """Return the differences between two identities, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        # Tables may be ordered, as the quantities are: their order is that of the stored columns.
        found = [
            change
            for name in {**old, **new}
            for change in changes(old.get(name), new.get(name), f"{key}.{name}" if key else name)
        ]
        reordered = key.endswith("quantities") and list(old) != list(new)
        return found or ([f"{key} are in another order"] if reordered else [])
    if old == new:
        return []
    if key.endswith("the modes' hash"):
        return ["the numbers in field.modes_file or field.measurements have changed"]
    return [f"{key} was {_brief(old)} and is now {_brief(new)}"]


def _take(folder: Path, identity: dict[str, Any], outputs: list[str], overwrite: bool) -> None:
    try:
        record = _read(folder)
    except InputError:
        if not overwrite:
            raise
        record = None
    ours = record["outputs"] if record else []
    release = VERSION if overwrite else _begun_by(folder, record)
    identity = _as_stored(identity, record if release == FIRST_RELEASE else None)
    if overwrite:
        with signals.guarded():
            for path in [*_existing(folder, [*ours, *outputs]), *_stored(folder)]:
                path.unlink()
            for parent, _, _ in os.walk(folder / CHECKPOINTS, topdown=False):
                _remove_if_empty(Path(parent))
        ours = []
    elif record is None:
        if found := [*_existing(folder, outputs), *_stored(folder)]:
            raise InputError(
                f"{found[0]}: exists, and no {RECORD} says which case it is from. {_WAYS_OUT}"
            )
    elif _has_work(folder, ours) and (found_changes := changes(record["identity"], identity)):
        more = f"; and {len(found_changes) - 5} more" if len(found_changes) > 5 else ""
        raise InputError(
            f"{folder}: holds a different case: {'; '.join(found_changes[:5])}{more}. {_WAYS_OUT}"
        )
    elif found := _existing(folder, [name for name in outputs if name not in ours]):
        raise InputError(f"{found[0]}: exists, and is not from this case. {_WAYS_OUT}")
    for scratch in [*folder.glob(".partial-*"), *(folder / CHECKPOINTS).rglob(".partial-*")]:
        if len(scratch.stem) == len(".partial-") + 12:  # left by a kill
            scratch.unlink()
    new = {
        "begun_by": release,
        "identity": identity,
        "outputs": sorted({*ours, *outputs}),
    }
    if record and "decisions" in record and not overwrite and _has_work(folder, ours):
        new["decisions"] = record["decisions"]
    if json.dumps(new) != json.dumps(record):
        _write(folder, new)


def _as_stored(identity: dict[str, Any], first: dict[str, Any] | None) -> dict[str, Any]:
    """Return the identity for a claim; `first` is the present one, if release 0.1.0 began it.

    That release must refuse later folders, or it would add solves of its own integration to them.
    And it stored its default kind of rule where the case left that open.
    """
    if first is None:
        return {**identity, f"begun after {FIRST_RELEASE}": True}
    kind = first["identity"].get("rule", {}).get("kind")
    if identity.get("rule", {}).get("kind") == "auto" and kind in ("spod", "interlaced"):
        return {**identity, "rule": {**identity["rule"], "kind": kind}}
    return identity


def _write(folder: Path, record: dict[str, Any]) -> None:
    write_versioned(folder / RECORD, FORMAT, record, indent=1)


def _read(folder: Path) -> dict[str, Any] | None:
    path = folder / RECORD
    if not path.exists():
        return None
    if record := read_versioned(path, FORMAT, _if_sound, _WAYS_OUT):
        return record
    raise InputError(f"{path}: is damaged, so the folder's case is unknown. {_WAYS_OUT}")


def _if_sound(record: dict[str, Any]) -> dict[str, Any] | None:
    names = [Path(name) for name in record["outputs"]]
    inside = not any(name.is_absolute() or ".." in name.parts for name in names)
    tables = record["identity"], record.get("decisions", {})
    return record if inside and all(isinstance(table, dict) for table in tables) else None


def _begun_by(folder: Path, record: dict[str, Any] | None) -> str:
    if record is None or not _has_work(folder, record["outputs"]):
        return VERSION
    return str(record.get("begun_by", FIRST_RELEASE))


def _existing(folder: Path, names: Sequence[str]) -> list[Path]:
    return [folder / name for name in dict.fromkeys(names) if (folder / name).is_file()]


def _stored(folder: Path) -> list[Path]:
    """Return the files of all checkpoints."""
    return [path for name in (VALUES, STATE) for path in (folder / CHECKPOINTS).rglob(name)]


def _has_work(folder: Path, outputs: Sequence[str]) -> bool:
    return bool(_existing(folder, outputs) or _stored(folder))


def _leave(folder: Path) -> None:
    """Give up the claim if nothing came of it."""
    with suppress(OSError, InputError):
        record = _read(folder)
        if record and not _has_work(folder, record["outputs"]):
            (folder / RECORD).unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _brief(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."
