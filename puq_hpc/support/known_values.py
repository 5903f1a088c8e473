"""Check a compiled library against known values, and print what it gets wrong.

    python known_values.py LIBRARY NAME fused|unfused

A library may crash, so `native.py` runs this as a program. It uses neither NumPy nor the package,
and so starts in a hundredth of a second. The known values of STEM.c are in `check_STEM`.
"""

import ctypes
import math
import resource
import sys
from collections.abc import Callable, Iterator, Sequence
from ctypes import CDLL, c_double, c_int32, c_int64

type Comparison = tuple[str, Sequence[float], Sequence[float], float]  # what, found, known, within
type Comparisons = Iterator[Comparison]

COUNT = 19  # fills two of the widest registers, and leaves a remainder
LANES = 16
NEAR = 1 + 2.0**-30  # its square needs 61 bits


def array(values: Sequence[float], kind: "type[ctypes._SimpleCData]" = c_double) -> ctypes.Array:
    """Return a C array that is aligned to 64 bytes."""
    shape = kind * len(values)
    room = ctypes.create_string_buffer(ctypes.sizeof(shape) + 64)
    result = shape.from_buffer(room, -ctypes.addressof(room) % 64)
    result[:] = list(values)
    return result


def call(function: Callable[..., float], *arguments: float | ctypes.Array) -> float:
    """Call a C function whose numbers are int64_t and double."""
    kinds: dict[type, type] = {int: c_int64, float: c_double}
    return function(*(kinds[type(a)](a) if type(a) in kinds else a for a in arguments))


def double_doubles(numerators: Sequence[int], denominator: int) -> list[float]:
    """Return fractions in double-double: all the high parts, then all the low parts."""
    high = [p / denominator for p in numerators]
    ratios = zip(numerators, map(float.as_integer_ratio, high), strict=True)
    return high + [(p * b - a * denominator) / (b * denominator) for p, (a, b) in ratios]


SQUARES = double_doubles([(2**30 + 1) ** 2] * COUNT, 2**60)  # of NEAR


def arithmetic(library: CDLL, fused: bool) -> Comparisons:
    """The expressions of arithmetic.h, which IEEE 754 fixes to the last bit."""
    out = array([0.0] * 6)
    call(library.puq_arithmetic, array([1.0, 2.0**60, 49.0, -0.0, math.nan, NEAR]), out)
    yield "(1 + 2^60) - 2^60", out[0:1], [0.0], 0
    yield "49 / 49", out[1:2], [1.0], 0
    yield "the sign of -0 + 0", out[2:3], [1.0], 0
    yield "NaN != NaN", out[3:4], [1.0], 0
    yield "the constant 0.1", out[4:5], [0.1], 0
    yield "(1 + 2^-30)^2 - 1", out[5:6], [2.0**-29], 2.0**-60 if fused else 0


def check_vectorised(library: CDLL) -> Comparisons:
    x, out = [float(k**3) for k in range(1, COUNT + 1)], array([0.0] * COUNT)
    for quarters, function in enumerate((math.sin, math.cos)):
        call(library.sine, COUNT, array(x), quarters, out)
        yield f"{function.__name__}(k^3)", out[:], [function(item) for item in x], 5e-16
    one, first, tiles = array([1.0]), array([0], c_int64), [array([0.0] * 1600) for _ in range(3)]
    wave = 0, 0, first, 3, 3, 1, array([0, 3, 0], c_int32), tiles[0]
    cell = 1, array([0.5]), 1, 1, first, tiles[1], 1, one, 1, one, tiles[2], out
    call(library.fused, *wave, *cell, 1, 1, one, array([29], c_int64), first)
    yield "sin(29 x + 1) by recurrence", out[:1], [math.sin(15.5)], 1e-15


def check_double_double(library: CDLL) -> Comparisons:
    near, out = array([NEAR] * COUNT + [0.0] * COUNT), array([0.0] * 2 * COUNT)
    call(library.multiply_arrays, COUNT, near, near, out)
    yield "a product in double-double", out[:], SQUARES, 0
    call(library.add_arrays, COUNT, near, array([2.0**-80] * COUNT + [0.0] * COUNT), out)
    yield "a sum in double-double", out[:], [NEAR] * COUNT + [2.0**-80] * COUNT, 0


def check_korobov(library: CDLL) -> Comparisons:
    n, out = 2 * COUNT - 1, array([0.0] * 2 * COUNT)
    call(library.polynomial, n, 0.0, 3, array([1.0, 0.0, 1.0, 0.0, 0.0, 0.0]), out)
    yield "1 + (k/n)^2", out[:], double_doubles([n * n + k * k for k in range(COUNT)], n * n), 1e-30


def check_analytic(library: CDLL) -> Comparisons:
    x = array([0.25] * COUNT + [0.0] * COUNT)
    call(library.excess, 2 * COUNT - 1, 1, x)
    yield "1 / (1 - 1/4) - 1", x[:], double_doubles([1] + [2] * (COUNT - 1), 3), 1e-30


def check_correlation(library: CDLL) -> Comparisons:
    near, out = array([NEAR] * COUNT + [0.0] * COUNT), array([0.0] * 2)
    call(library.entry, COUNT, 1, array([COUNT], c_int64), near, out, near, 3)
    yield "a correlation", out[:], double_doubles([COUNT * (2**30 + 1) ** 2], 2**60), 0


def check_recursion(library: CDLL) -> Comparisons:
    gamma, rows = array([NEAR] + [0.0] * 63), array([2], c_int64)  # the same for every SIGMA
    plan, out = (1, gamma, array([1.0]), rows, rows), array([0.0] * 2 * COUNT)
    state = array([NEAR] * 128), array([0.0] * 128)
    call(library.advance, *plan, COUNT, *state, out, 0, out, 0, COUNT)
    yield "a step of the SPOD recursion", out[:], SQUARES, 0


def check_generation(library: CDLL) -> Comparisons:
    n, z, out = 49, range(1, COUNT + 1), array([0.0] * 3 * COUNT)
    shift, work = array([0.0] * COUNT), array([0.0] * 2 * COUNT)
    call(library.lattice_points, n, COUNT, array(z, c_int64), shift, 0, 5, 3, 0.5, work, out)
    yield "a lattice point", out[:], [k * j % n / n - 0.5 for k in (5, 6, 7) for j in z], 0


def check_theory(library: CDLL) -> Comparisons:
    library.weight_sum.restype = c_double
    work = array([0.0] * 3), array([0.0] * 3)
    found = call(library.weight_sum, 2, 1, array([0.5, 0.125]), array([1.0]), 1.0, 1.0, *work)
    yield "a sum of weights", [found], [0.5 + 0.125 + 2 * 0.5 * 0.125], 1e-15


def check_exact_sums(library: CDLL) -> Comparisons:
    bins = array([0] * 66, c_int64)
    call(library.add_all, 3, array([2.0**200, NEAR, -(2.0**200)]), bins)
    total = sum(digit << 32 * place for place, digit in enumerate(bins))
    yield "an exact sum", [total / 2**1074], [NEAR], 0


def check_covariances(library: CDLL) -> Comparisons:
    y, out = array([1.0] * COUNT + [0.0] * 2 * COUNT), array([0.0] * COUNT)
    call(library.radial, 1, array([0.0] * 3), COUNT, y, 0, 1, array([1.0] * 7), out)
    yield "a tabulated polynomial", out[:], [sum((-0.5) ** k for k in range(7))] * COUNT, 0


def check_operator(library: CDLL) -> Comparisons:
    table, theta, out = range(2 * 8), range(2 * LANES), array([0.0] * 8 * LANES)
    call(library.assemble, 1, 2, array([2], c_int64), array(table), array(theta), out)
    known = [e * k + (8 + e) * (LANES + k) for e in range(8) for k in range(LANES)]
    yield "an assembled entry", out[:], known, 0


def check_pointwise(library: CDLL) -> Comparisons:
    g, one = [37.0 * k - 300.5 for k in range(LANES)], array([1.0])
    work, out = array([0.0] * 4 * LANES), array([0.0] * LANES)
    call(library.project, 0, 1, one, 1, 1, one, array(g), work, out, 1, one, one)
    yield (
        "exp(x)/exp(x)",
        [a / math.exp(x) for a, x in zip(out, g, strict=True)],
        [1] * LANES,
        1e-15,
    )


def check_pullback(library: CDLL) -> Comparisons:
    volume, f, work = array([3.0] * LANES), array(range(LANES)), array([0.0] * 2 * LANES)
    out, index = array([1.0] * LANES), array([0], c_int32)
    call(library.moments, 1, 1, array([0.5]), work, volume, 1, f, 0, 0, index, out)
    yield "an integral", out[:], [1 + 1.5 * k for k in range(LANES)], 0


def check_preintegration(library: CDLL) -> Comparisons:
    grid, below, out = array([0.0, 1, 2]), array([0, 0.25, 1]), array([0.0] * 3)
    line = array([1.0]), array([0, 2], c_int32), array([0.0, 2]), array([0.0, 0])
    call(library.shares, 1, 2, grid, below, *line, 1, 0.0, 3, array([0.5, 1.5, 3]), out)
    yield "the shares above three levels", out[:], [0.875, 0.375, 0], 0


def check_flux(library: CDLL) -> Comparisons:
    weight, x, out = array([3.0] * LANES), array(range(2 * LANES)), array([0.0] * LANES)
    call(library.pairing, 1, array([0, 1], c_int32), weight, array([0.0, 0.5]), x, out)
    yield "a flux", out[:], [3 * 0.5 * LANES] * LANES, 0


def _one_edge() -> tuple[int | ctypes.Array, ...]:
    return 2, array([0, 1, 2], c_int32), array([1, 0], c_int32), array([0, 0], c_int32)


def check_cholesky(library: CDLL) -> Comparisons:
    first, top, offset = array([0, 2], c_int32), array([0, 0], c_int64), array([0, 4], c_int64)
    order, work, out = array([0, 1], c_int32), array([0] * 10, c_int32), array([0.0] * 4)
    panels, matrix = (1, first, top, order, offset), (array([4.0, 17.0]), array([2.0]))
    call(library.factorise_one, *_one_edge(), *panels, order, order, *matrix, out, work)
    yield "a Cholesky factor", out[:], [1 / 2, 0, -1, 1 / 4], 0


def check_factors(library: CDLL) -> Comparisons:
    first, top, offset = array([0, 2], c_int32), array([0, 0], c_int64), array([0, 4], c_int64)
    order, work, values = array([0, 1], c_int32), array([0] * 10, c_int32), array([0.0] * 4 * LANES)
    panels, d = (1, first, top, order, offset), array([4.0] * LANES + [17.0] * LANES)
    r, z, y = array([0.0] * LANES + [32.0] * LANES), *(array([0.0] * 2 * LANES) for _ in "zy")
    matrix = order, order, d, array([2.0] * LANES)
    call(library.factorise_each, *_one_edge(), *panels, *matrix, values, work)
    call(library.solve_each, 2, *panels, order, values, r, z, y)
    yield "a direct solve", z[:], [1] * LANES + [2] * LANES, 0


def check_graph(library: CDLL) -> Comparisons:
    number, sizes = array([0] * 3, c_int32), array([0] * 4, c_int32)
    call(library.postorder, 3, array([2, 3, 3], c_int32), number, sizes)
    yield "the postorder of a tree", number[:], [1, 0, 2], 0


def check_multigrid(library: CDLL) -> Comparisons:
    matrix = array([4.0] * 2 * LANES), array([2.0] * LANES)
    r, z, rest = array([8.0] * 2 * LANES), array([0.0] * 2 * LANES), array([0.0] * 2 * LANES)
    call(library.presmooth, *_one_edge(), *matrix, r, z, rest)
    yield "a Gauss-Seidel sweep", z[:], [2] * LANES + [3] * LANES, 0


def main(path: str, name: str, contraction: str) -> str | None:
    """Return the first wrong value in words, if there is one."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        library = CDLL(path)
    except OSError as error:
        return f"it does not load: {error}"
    check = globals().get(f"check_{name.rpartition('/')[2].removesuffix('.c')}")
    own = check(library) if check else ()  # a form has none
    for what, found, known, within in (*own, *arithmetic(library, contraction == "fused")):
        for value, right in zip(found, known, strict=True):
            if not abs(value - right) <= within:
                return f"it gives {value!r} for {what}, and not {right!r}"
    return None


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
