"""A covariance's modes in a run's folder. They only spare work: a damaged file counts as none."""

from collections.abc import Mapping
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from puq_hpc.fields.spectrum import Expansion
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import replacing

FORMAT = 1
_ARRAYS, _NUMBERS = ("anchors", "coefficients", "eigenvalues"), ("share", "error", "band")


def recall_modes(folder: Path, digest: str) -> Expansion | None:
    """Return the expansion that was stored for this digest of its inputs, without its kernel."""
    path = _path(folder, digest)
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            if (version := int(stored["format"])) <= FORMAT:
                parts = {name: stored[name] for name in _ARRAYS}
                parts |= {name: float(stored[name]) for name in _NUMBERS}
                return Expansion(np.inner, **parts) if stored["digest"] == digest else None
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile):
        return None
    raise InputError(
        f"{path}: has format {version}, which needs a newer puq_hpc. Use that, or --overwrite."
    )


def store_modes(folder: Path, expansions: Mapping[str, Expansion], overwrite: bool) -> None:
    """Write expansions, by their digests, in a folder that is held."""
    for stale in list(checkpoint_folder(folder).glob("modes-*.npz")) if overwrite else ():
        stale.unlink()
    for digest, expansion in expansions.items():
        path = _path(folder, digest)
        path.parent.mkdir(exist_ok=True)
        parts = {name: getattr(expansion, name) for name in _ARRAYS + _NUMBERS}
        with replacing(path) as scratch:
            np.savez(scratch, format=FORMAT, digest=digest, **parts)


def _path(folder: Path, digest: str) -> Path:
    return checkpoint_folder(folder, f"modes-{digest[:16]}.npz")
