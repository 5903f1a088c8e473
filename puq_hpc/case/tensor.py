"""The key `field.tensor`: a symmetric matrix or its diagonal, perhaps by region."""

from collections.abc import Mapping
from typing import Any

from puq_hpc.case.formulas import REST, by_tag, read_formula
from puq_hpc.case.values import Read, Scope, is_list, shown
from puq_hpc.expressions.formulas import formula
from puq_hpc.problem import Formula, Piecewise, Tag, Tensor

type _Matrix = dict[tuple[int, int], Formula]
"""The entries on and above the diagonal; those that are absent are the identity's."""


def read_tensor(value: Any, place: str, scope: Scope) -> Read[Tensor]:
    """Return the tensor. It is the identity in the regions that a table leaves out."""
    key, by_region = scope.key(place), isinstance(value, Mapping)
    given: dict[Tag, Any] = by_tag(value, place, scope) if by_region else {REST: value}
    parts = {
        tag: _matrix(given[tag], f"{place}.{tag}" if by_region else place, scope)
        for tag in sorted(given, key=str)
    }
    sizes = {len(part.resolved) for part in parts.values()}
    if len(sizes) != 1:
        raise scope.error(
            place, "needs one matrix or more, all of one size: the domain's dimension."
        )
    (size,) = sizes

    def entry(i: int, k: int) -> Piecewise:
        usual = formula(int(i == k), key)
        found = {tag: part.record.get((i, k), usual) for tag, part in parts.items()}
        rest = found.pop(REST, usual)
        return Piecewise(key, tuple(found.items()), rest)

    present = sorted({index for part in parts.values() for index in part.record})
    resolved = {str(tag): part.resolved for tag, part in parts.items()}
    tensor = Tensor(key, size, {index: entry(*index) for index in present})
    return Read(tensor, resolved[REST] if list(resolved) == [REST] else resolved)


def _matrix(value: Any, place: str, scope: Scope) -> Read[_Matrix]:
    size = len(value) if is_list(value) else 0
    rows = [is_list(row) and len(row) == size for row in value] if size else []
    if not 1 <= size <= 3 or (not all(rows) and any(map(is_list, value))):
        raise scope.error(
            place,
            'must be a square matrix such as [["2", "0.5"], ["0.5", "1"]], or a diagonal such as '
            f'["10", "1"], with a row for each dimension; not {shown(value)}.',
        )
    if not all(rows):
        diagonal = [read_formula(v, f"{place}[{i}]", scope) for i, v in enumerate(value, 1)]
        entries = {(i, i): found.record for i, found in enumerate(diagonal)}
        return Read(entries, [found.resolved for found in diagonal])
    read = [
        [read_formula(item, f"{place}[{i}][{k}]", scope) for k, item in enumerate(row, 1)]
        for i, row in enumerate(value, 1)
    ]
    entries = {(i, k): read[i][k].record for i in range(size) for k in range(i, size)}
    for i, k in entries:
        if not _same(read[i][k], read[k][i]):
            raise scope.error(
                place,
                f"must be symmetric, and entry [{i + 1}][{k + 1}] is {shown(value[i][k])} where "
                f"[{k + 1}][{i + 1}] is {shown(value[k][i])}. Write both in the same way.",
            )
    return Read(entries, [[found.resolved for found in row] for row in read])


def _same(a: Read[Formula], b: Read[Formula]) -> bool:
    first, second = (found.record.random or found.record.program for found in (a, b))
    return first == second if first and second else bool(a.resolved == b.resolved)
