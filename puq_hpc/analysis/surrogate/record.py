"""The surrogate as users hold it: called, saved and loaded."""

import os
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from puq_hpc.analysis.surrogate.basis import FAMILIES, MOST_DEGREE, Family, combine
from puq_hpc.support.cube import points_in_cube
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats

_FORMAT = 1
_DAMAGE = (ValueError, LookupError, TypeError, EOFError, RuntimeError, MemoryError, zlib.error)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A quantity G as a function of y in [−1/2, 1/2]^dims, which costs no solve.

    It is P(y) = Σ_i coefficients[i] Π_j φ_degrees[i, j](y_j), or `sign` · exp P(y) if
    `logarithmic`. The φ of each parameter's family are orthonormal, and term 0 is the constant.

    >>> from scipy.sparse import csr_array
    >>> g = Surrogate(("legendre",) * 2, csr_array([[0, 0], [1, 0]]), np.array([1, 3**-0.5]))
    >>> round(g([0.25, 0.1]), 12)  # 1 + 2 y_1
    1.5
    >>> g([[0.0, 0.0], [-0.5, 0.3]]).round(12).tolist()
    [1.0, 0.0]
    """

    families: tuple[Family, ...] = field(repr=False)  # one for each parameter
    degrees: csr_array = field(repr=False)  # a term a row, a parameter a column
    coefficients: Floats = field(repr=False)
    error: float | None = None  # root mean square of G − surrogate at random points, if measured
    logarithmic: bool = False
    sign: int = 1  # −1 only if P is the logarithm of −G

    @property
    def dims(self) -> int:
        """Return the number of parameters."""
        return len(self.families)

    def __call__(self, y: ArrayLike) -> Any:
        """Return a float for one point, and an array for many points, along the last axis."""
        points = points_in_cube(y, self.dims, "y")
        rows = points.reshape(-1, self.dims)
        values = combine(self.families, self.degrees, self.coefficients[None], rows)[0]
        values = self.sign * np.exp(values) if self.logarithmic else values
        return values.reshape(points.shape[:-1]) if points.ndim > 1 else float(values[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy .npz file, which holds no pickle, under exactly this name."""
        with replacing(Path(path)) as scratch, scratch.open("wb") as stream:
            np.savez_compressed(
                stream,
                format=_FORMAT,
                families=np.array(self.families),
                starts=self.degrees.indptr,
                parameters=self.degrees.indices,
                degrees=self.degrees.data,
                coefficients=self.coefficients,
                error=np.nan if self.error is None else self.error,
                logarithmic=self.logarithmic,
                sign=self.sign,
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote."""
        try:
            stream = Path(path).open("rb")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
        try:
            with stream, np.load(stream, allow_pickle=False) as arrays:
                if (version := int(arrays["format"])) <= _FORMAT:
                    return cls._from_arrays(arrays)
        except (*_DAMAGE, OSError, zipfile.BadZipFile):
            raise InputError(
                f"{path}: is damaged, or is not a surrogate. Copy it again, or fit it anew."
            ) from None
        raise InputError(f"{path}: has format {version}, which needs a newer puq_hpc. Update it.")

    @classmethod
    def _from_arrays(cls, arrays: Any) -> Self:
        families, error = tuple(arrays["families"].tolist()), float(arrays["error"])
        coefficients = arrays["coefficients"].astype(float, casting="safe")
        parts = [arrays[k].astype(int, casting="safe") for k in ("degrees", "parameters", "starts")]
        degrees = csr_array(tuple(parts), shape=(len(coefficients), len(families)))
        degrees.check_format()
        logarithmic, sign = bool(arrays["logarithmic"]), int(arrays["sign"])
        if not (
            set(families) <= set(FAMILIES)
            and coefficients.ndim == 1
            and np.isfinite(coefficients).all()
            and degrees.indptr[1] == 0
            and np.all((degrees.data > 0) & (degrees.data <= MOST_DEGREE))
            and not error < 0
            and sign in (1, -1 if logarithmic else 1)
        ):
            raise ValueError
        measured = None if np.isnan(error) else error
        return cls(families, degrees, coefficients, measured, logarithmic, sign)
