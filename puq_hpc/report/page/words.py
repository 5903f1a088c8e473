"""A case's resolved tables in words. They are at hand even if the case cannot be loaded."""

from collections.abc import Mapping, Sequence
from typing import Any

from puq_hpc.fields.inputs import Inputs
from puq_hpc.problem import ParameterLaw
from puq_hpc.report.summary import counted, is_mapped, listed

type Entry = Mapping[str, Any]

_THETAS = {
    "periodic": "Θ(y) = sin(2πy)/√6",
    "affine": "Θ(y) = y",
    "lognormal": "Θ(y) is standard normal",
    "logperiodic": "Θ(y) = √2 sin(2πy)",
    "loguniform": "Θ(y) = √12 y",
}
_LAWS = {
    "normal": "normal, with mean {mean} and standard deviation {deviation}",
    "lognormal": "lognormal, with median {median}; its logarithm has standard deviation {sigma}",
    "uniform": "uniform from {low} to {high}",
    "periodic": "from {low} to {high}, as the middle + half the range · sin(2πy)",
}
_CONDITIONS = {
    "dirichlet": "u = {value}",
    "neumann": "{inflow} = {value}",
    "robin": "{inflow} = h (g − u), with h = {transfer} and g = {value}",
}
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


def law(parameter: Entry) -> str:
    """Return how a named parameter is distributed."""
    return _LAWS[parameter["law"]].format_map({key: value(x) for key, x in parameter.items()})


def equation(case: Entry) -> str:
    """Return the equation, with the terms that the case has."""
    tensor, reaction = case["field"].get("tensor"), case["pde"].get("reaction")
    return f"−∇·(a {'K' * bool(tensor)}∇u){' + c u' * bool(reaction)} = f"


def randomness(inputs: Inputs) -> str:
    """Return what is random in a case."""
    kinds = (
        (inputs.terms, f"a random coefficient a (the {inputs.field.name} model with {{}})", "term"),
        (inputs.shapes, "a random domain of {}", "mode"),
        (len(inputs.named), "{}", "random parameter"),
    )
    return listed([form.format(counted(count, noun)) for count, form, noun in kinds if count])


def part(entry: Entry, whole: str) -> str:
    """Return the part of the mesh that an entry's `tags` or `where` choose, or else `whole`."""
    if entry.get("where"):
        return f"where {entry['where']}"
    return _some(list(map(str, entry.get("tags") or ())), ", ") or whole


def conditions(case: Entry) -> list[tuple[str, str]]:
    """Return (part, condition): Dirichlet, Neumann and Robin, then what holds on the rest."""
    pde, inflow = case["pde"], "a K∇u·n" if case["field"].get("tensor") else "a ∂u/∂n"
    named = [
        (part(entry, ""), form.format(inflow=inflow, **entry))
        for key, form in _CONDITIONS.items()
        for entry in pde.get(key) or ()
    ]
    usual = "u = 0" if pde.get("dirichlet") is None else f"{inflow} = 0"
    rest = next((condition for where, condition in named if not where), usual)
    named = [pair for pair in named if pair[0]]
    return [*named, ("any other boundary" if named else "the whole boundary", rest)]


def quantity(case: Entry, name: str) -> str:
    """Return what a quantity is."""
    entry = case["quantities"][name]
    if "point" in entry:
        return f"u at {'the image of ' * is_mapped(case)}({value(entry['point'])[1:-1]})"
    if "flux" in entry:
        return f"outflow through {part(entry, 'the boundary')}".replace(
            "through where", "through the boundary where"
        )
    if "integral" in entry:
        weight = value(entry["integral"])
        within = " over " * bool(entry.get("tags")) + part({"tags": entry.get("tags")}, "")
        test = f" where {entry['where']}" if entry.get("where") else ""
        return f"∫ u{within}{test}" + (f", weighted by {weight}" if weight != "1" else "")
    energy = "∫ a ∇u·K∇u" if case["field"].get("tensor") else "∫ a |∇u|²"
    return energy if "energy" in entry else value(entry)


def _some(items: Sequence[str], between: str) -> str:
    more = [f"… and {len(items) - _LISTED:,} more"] if len(items) > _LISTED else []
    return between.join([*items[:_LISTED], *more])
