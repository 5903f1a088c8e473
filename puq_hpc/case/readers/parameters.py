"""The `[parameters]` table: named random numbers."""

from collections.abc import Mapping
from typing import Any

from puq_hpc.case import limits
from puq_hpc.case.keys import PARAMETER
from puq_hpc.case.readers.constants import check_name
from puq_hpc.case.tables import Table
from puq_hpc.case.values import Scope, shown
from puq_hpc.fields.laws import PARAMETER_LAWS
from puq_hpc.problem import Parameter, ParameterLaw


def check_parameter_names(
    given: Mapping[str, Any], constants: Mapping[str, Any], scope: Scope
) -> None:
    """Refuse names that no expression could use."""
    if len(given) > limits.PARAMETERS:
        raise scope.error(
            "parameters", f"has {len(given):,} entries. Give at most {limits.PARAMETERS:,}."
        )
    for name in given:
        check_name(name, f"parameters.{name}", scope)
        if name in constants:
            raise scope.error(
                f"parameters.{name}",
                f"is a constant too. Remove one, in the file or by --set constants.{name}=none.",
            )


def read_parameters(
    given: Mapping[str, Any], scope: Scope
) -> tuple[dict[str, Parameter], dict[str, Any]]:
    """Return the parameters as they are written, and their resolved table."""
    parameters, resolved = {}, {}
    for name, entry in given.items():
        place = f"parameters.{name}"
        if not isinstance(entry, Mapping):
            raise scope.error(
                place,
                'must be a table such as { law = "uniform", low = 1, high = 2 }, '
                f"not {shown(entry)}. A fixed number belongs under [constants].",
            )
        table = Table(entry, place, PARAMETER, scope)
        table.require("law", f"Give one of {', '.join(PARAMETER_LAWS)}.")
        law = PARAMETER_LAWS[table.read("law")]
        parameters[name], resolved[name] = Parameter(name, law, *_place(table, law)), table.resolved
    return parameters, resolved


def _place(table: Table, law: ParameterLaw) -> tuple[float, float]:
    """Return the value at Θ = 0, and the factor of Θ."""
    keys = ("mean", "deviation") if law.link.linear else ("median", "sigma")
    keys = ("low", "high") if law.bounded else keys
    remedy = f"The {table.resolved['law']} law takes {keys[0]} and {keys[1]}."
    table.forbid(sorted(PARAMETER.keys() - {"law", *keys}), f"has no meaning here. {remedy}")
    for key in keys:
        table.require(key, remedy)
    first, second = map(table.read, keys)
    if not law.bounded:
        return first, second
    if not first < second:
        raise table.error("high", f"must be above low, which is {first:g}, not {second:g}.")
    return first / 2 + second / 2, (second / 2 - first / 2) / law.amplitude
