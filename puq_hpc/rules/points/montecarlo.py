"""Random numbers by counter: any of them is had without drawing those before it."""

import functools
import hashlib
from dataclasses import dataclass

import numpy as np

from puq_hpc.rules.points.nets import Words
from puq_hpc.support.types import Floats


@dataclass(frozen=True)
class MonteCarlo:
    """n independent uniform points."""

    n: int
    dims: int


def random_words(stream: str, counter: int, count: int) -> Words:
    """Return `count` words of the named Philox stream, from `counter` on; it steps every four."""
    key = int.from_bytes(hashlib.sha256(stream.encode()).digest()[:16])
    return np.asarray(np.random.Philox(counter=counter, key=key).random_raw(count), np.uint64)


def fractions(words: Words) -> Floats:
    """Return the numbers in [0, 1) that have the words' first 53 digits."""
    return np.multiply((words >> 11).view(np.int64), 2.0**-53, dtype=np.float64)


@functools.lru_cache(maxsize=8)
def shift_words(seed: int, copy: int, dims: int) -> Words:
    """Return the digits of a random shift. More dimensions lengthen it, and change nothing."""
    words = random_words(f"shift {seed} {copy}", 0, dims)
    words.flags.writeable = False
    return words


def random_points(dims: int, indices: range, seed: int, copy: int, offset: float) -> Floats:
    """Return uniform points on [0, 1), less the offset, one a row."""
    steps = -(-dims // 4)
    words = random_words(f"points {seed} {copy}", indices.start * steps, 4 * steps * len(indices))
    y = fractions(words.reshape(len(indices), 4 * steps)[:, :dims])
    y -= offset
    return y
