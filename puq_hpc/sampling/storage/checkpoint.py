"""The solves of one rule on disk; docs/formats.md has the format.

`values.bin` only grows, so a save costs as much as the new values, however many are stored.
`state.bin` says how much of it counts, and holds the sums. Its replacement, by a rename, is the one
moment at which a save happens: bytes that a kill left beyond that length are ignored.
"""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from puq_hpc.sampling.exact_sums import BINS, Sum
from puq_hpc.support.errors import InputError, PuqError
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats

FORMAT = 1
STATE, VALUES = "state.bin", "values.bin"
_MAGIC = b"puq_hpc checkpoint "


@dataclass(frozen=True)
class Header:
    """What the stored numbers are."""

    rule: str  # its digest
    batch: int
    width: int = 0
    sums: list[int] | None = None  # their shape
    records: int = 0
    sha256: str = ""  # of those records


class Checkpoint:
    """A folder of records, each a batch's number and then its (batch, width) values."""

    def __init__(self, folder: Path, rule: str, batch: int) -> None:
        self.folder = folder
        self.header = Header(rule, batch)
        self._hash = hashlib.sha256()

    def load(self) -> tuple[Floats, Sum | None] | None:
        """Return the stored records, one a row, and their sum; or None if nothing is stored."""
        try:
            if not (self.folder / STATE).exists():
                if (self.folder / VALUES).exists() and (self.folder / VALUES).stat().st_size:
                    raise self._damaged(STATE, "is missing")
                return None
            header, total = self._read_state()
            if not header.records:
                return None
            if header.rule != self.header.rule or header.batch > self.header.batch:
                what = "other points" if header.rule != self.header.rule else "larger batches"
                raise InputError(
                    f"{self.folder}: holds solves for {what} than this run's. "
                    "Choose another folder with --out, or start again with --overwrite."
                )
            length = 1 + header.batch * header.width
            records = np.fromfile(self.folder / VALUES, "<f8", header.records * length)
        except FileNotFoundError:
            raise self._damaged(VALUES, "is missing") from None
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be read: {error.strerror}. Check its permissions."
            ) from None
        self._hash.update(records.data)
        if self._hash.hexdigest() != header.sha256:
            raise self._damaged(VALUES, "does not match its checksum")
        self.header = header
        return records.reshape(-1, length), total

    def save(self, records: list[Floats], total: Sum | None) -> None:
        """Append `records`, and replace the sum by `total`: all of that, or nothing."""
        length, digest = records[0].shape[1], self._hash.copy()
        start = 8 * length * self.header.records
        try:
            if not self.header.records:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._write_state(self.header, None)  # so that values never lie without a state
            with open(self.folder / VALUES, "ab") as stream:
                stream.truncate(start)
                for part in records:
                    data = np.ascontiguousarray(part, "<f8").data
                    digest.update(data)
                    stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise PuqError(
                f"{self.folder}: the checkpoint cannot be written: {error.strerror}. The one "
                "before it is intact. Make room there, then run the same command to resume."
            ) from None
        header = replace(
            self.header,
            width=(length - 1) // self.header.batch,
            sums=None if total is None else list(total.top.shape),
            records=self.header.records + sum(map(len, records)),
            sha256=digest.hexdigest(),
        )
        self._write_state(header, total)
        self.header, self._hash = header, digest

    def _write_state(self, header: Header, total: Sum | None) -> None:
        lines = b"%s%d\n%s\n" % (_MAGIC, FORMAT, json.dumps(asdict(header)).encode())
        arrays = [] if total is None else [total.bins.astype("<i8", copy=False), total.top]
        digest = hashlib.sha256()
        with replacing(self.folder / STATE) as scratch, scratch.open("wb") as stream:
            for part in (memoryview(lines), *(array.reshape(-1).data for array in arrays)):
                digest.update(part)
                stream.write(part)
            stream.write(digest.digest())

    def _read_state(self) -> tuple[Header, Sum | None]:
        data = (self.folder / STATE).read_bytes()
        first = data[:64].partition(b"\n")[0]
        version = first.removeprefix(_MAGIC)
        if first.startswith(_MAGIC) and version.isdigit() and int(version) > FORMAT:
            raise InputError(
                f"{self.folder / STATE}: has format {int(version)}, from a newer puq_hpc; this one "
                f"reads format {FORMAT}. Upgrade, or start again with --overwrite."
            )
        if hashlib.sha256(memoryview(data)[:-32]).digest() != data[-32:]:
            raise self._damaged(STATE, "does not match its checksum")
        start = data.index(b"\n", len(first) + 1) + 1
        header = Header(**json.loads(data[len(first) : start]))
        if header.sums is None:
            return header, None
        size = int(np.prod(header.sums))
        bins = np.frombuffer(data, "<i8", BINS * size, start).astype(np.int64)
        top = np.frombuffer(data, np.uint8, size, start + bins.nbytes).copy()
        return header, Sum(top.reshape(header.sums), bins.reshape(*header.sums, BINS))

    def _damaged(self, name: str, fault: str) -> InputError:
        return InputError(
            f"{self.folder / name}: {fault}, so this checkpoint is damaged. Nothing was changed. "
            f"Restore {self.folder} from a copy, or remove it to repeat its solves, "
            "or start again with --overwrite."
        )
