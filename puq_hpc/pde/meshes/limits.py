"""How large a mesh may be."""

from puq_hpc import memory
from puq_hpc.errors import InputError

MAX_CELLS = 100_000_000  # keeps every index of a first-order mesh within 32 bits
MAX_FILE_BYTES = 8_000_000_000


def require_cells(count: int, width: int, what: str, remedy: str) -> None:
    """Refuse `count` cells of `width` nodes if they pass the limit or the memory at hand."""
    if count > MAX_CELLS:
        size = f"{count:,}" if count < 10**18 else "more than 10^18"
        raise InputError(f"{what} has {size} cells, and the limit is {MAX_CELLS:,}. {remedy}")
    if count > 100_000:
        memory.require(64 * count * width, f"{what} has {count:,} cells and", remedy)
