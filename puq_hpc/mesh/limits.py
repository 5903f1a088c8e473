"""How large a mesh may be."""

from puq_hpc.support import memory
from puq_hpc.support.errors import InputError

MAX_CELLS = 100_000_000  # the mesh's own indices then fit 32 bits; a matrix's are checked apart
MAX_FILE_BYTES = 8_000_000_000


class TooLarge(InputError):
    """The problem does not fit the memory at hand, the case's budget, or 32-bit indices."""


def require_cells(count: int, width: int, what: str, remedy: str) -> None:
    """Refuse `count` cells of `width` nodes if they pass the limit or do not fit on every rank."""
    if count > MAX_CELLS:
        size = f"{count:,}" if count < 10**18 else "more than 10^18"
        raise InputError(f"{what} has {size} cells, and the limit is {MAX_CELLS:,}. {remedy}")
    if count > 100_000:
        memory.require(
            64 * count * width, f"{what} has {count:,} cells and", remedy, each_rank=True
        )
