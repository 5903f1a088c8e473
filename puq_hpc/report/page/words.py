"""A case's resolved tables in words. They are at hand even if the case cannot be loaded."""

from collections.abc import Mapping, Sequence
from typing import Any

from puq_hpc.problem import ParameterLaw

type Entry = Mapping[str, Any]

_THETAS = {
    "periodic": "Θ(y) = sin(2πy)/√6",
    "affine": "Θ(y) = y",
    "lognormal": "Θ(y) is standard normal",
    "logperiodic": "Θ(y) = √2 sin(2πy)",
    "loguniform": "Θ(y) = √12 y",
}
_SIDES = {"dirichlet": "u", "neumann": "a ∂u/∂n"}
_LISTED = 12  # entries of a list; the case at the page's end has them all


def value(given: Any) -> str:
    """Return an expression, a number, a list, or a table of them by region."""
    if isinstance(given, Mapping):
        return _some([f"{key}: {value(item)}" for key, item in given.items()], "; ")
    if isinstance(given, list | tuple):
        return f"[{_some([value(item) for item in given], ', ')}]"
    return repr(given).removesuffix(".0") if isinstance(given, float) else str(given)


def theta(law: ParameterLaw) -> str:
    """Return how Θ follows from y."""
    return _THETAS.get(law.name, f"Θ has the {law.name} law")


def part(entry: Entry, whole: str) -> str:
    """Return the part of the mesh that an entry's `tags` or `where` choose, or else `whole`."""
    if entry.get("where"):
        return f"where {entry['where']}"
    return _some(list(map(str, entry.get("tags") or ())), ", ") or whole


def conditions(pde: Entry) -> list[tuple[str, str]]:
    """Return (part, condition): Dirichlet, then Neumann, then what holds on the rest."""
    entries = [(u, entry) for key, u in _SIDES.items() for entry in pde.get(key) or ()]
    named = [(part(entry, ""), f"{u} = {entry['value']}") for u, entry in entries]
    usual = "u = 0" if pde.get("dirichlet") is None else "a ∂u/∂n = 0"
    rest = next((condition for where, condition in named if not where), usual)
    named = [pair for pair in named if pair[0]]
    return [*named, ("any other boundary" if named else "the whole boundary", rest)]


def quantity(entry: Entry) -> str:
    """Return what a quantity is."""
    if "point" in entry:
        return f"u at ({value(entry['point'])[1:-1]})"
    if "flux" in entry:
        return f"outflow through {part(entry, 'the boundary')}".replace(
            "through where", "through the boundary where"
        )
    if "integral" in entry:
        weight = value(entry["integral"])
        within = " over " * bool(entry.get("tags")) + part({"tags": entry.get("tags")}, "")
        test = f" where {entry['where']}" if entry.get("where") else ""
        return f"∫ u{within}{test}" + (f", weighted by {weight}" if weight != "1" else "")
    return "∫ a |∇u|²" if "energy" in entry else value(entry)


def _some(items: Sequence[str], between: str) -> str:
    more = [f"… and {len(items) - _LISTED:,} more"] if len(items) > _LISTED else []
    return between.join([*items[:_LISTED], *more])
