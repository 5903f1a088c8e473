"""The `[field]` table."""

import re

from puq_hpc.case import limits
from puq_hpc.case.formulas import ByRegion
from puq_hpc.case.keys import SMOOTHNESS
from puq_hpc.case.python.callables import PythonKernel
from puq_hpc.case.python.fingerprints import fingerprint
from puq_hpc.case.records import Covariance, Field, MeasurementsFile, ModesFile, ModeSource
from puq_hpc.case.tables import Table
from puq_hpc.case.values import fold, is_list, is_number, shown
from puq_hpc.expressions.parser import PAIR
from puq_hpc.fields import karhunen_loeve, matern_modes
from puq_hpc.fields.covariances import ExpressionKernel, Matern
from puq_hpc.fields.laws import LAWS
from puq_hpc.problem import FormulaModes, ParameterLaw, Piecewise, formulas_in
from puq_hpc.support.errors import InputError

_ROUGHEST, _SMOOTHEST = 0.1, 30.0


def read_field(table: Table, random_elsewhere: bool = False) -> Field:
    """Return the field, without reading or computing its modes."""
    law = LAWS[table.read("model")]
    mean, modes = _centre(table, law), _modes(table, law, random_elsewhere)
    measurements = _measurements(table)
    for formula in formulas_in((mean, modes)) if measurements else ():
        if formula.random:
            raise InputError(
                "has random parameters, and then the field would not pass through its "
                "measurements. Give it fixed values, or remove field.measurements.",
                key=formula.key,
            )
    return table.record(Field, law=law, mean=mean, modes=modes, measurements=measurements)


def _measurements(table: Table) -> MeasurementsFile | None:
    if "measurements" not in table:
        table.forbid_with("measurements", "belongs with field.measurements. Remove it.")
        return None
    noise = table.read("noise") if "noise" in table else None
    if (noise or 0) < 0:
        raise table.error("noise", f"is a standard deviation, so 0 or more, not {noise:g}.")
    return MeasurementsFile(table.read("measurements"), noise)


def _centre(table: Table, law: ParameterLaw) -> Piecewise:
    """Return the mean or the median, whichever the model takes."""
    key = law.link.centre
    if key == "median":
        table.forbid(
            ["mean"],
            f"the {law.name} model takes field.median, which is exp(E log a). For a lognormal a "
            "with mean m and coefficient of variation v, give median = m/sqrt(1 + v^2) and "
            "variance = log(1 + v^2), which is that of log a.",
        )
    else:
        others = ", ".join(name for name in LAWS if LAWS[name].link.centre == "median")
        table.forbid(
            ["median"], f"the {law.name} model takes field.mean. Give that, or one of {others}."
        )
    table.require(key, f'Give the {key} of the coefficient, such as {key} = "2".')
    return table.read(key)


def _modes(table: Table, law: ParameterLaw, optional: bool) -> ModeSource:
    if optional and not table.values.keys() & {"modes", "modes_file", "covariance"}:
        table.forbid(
            ["terms", "measurements"], "belongs with the field's modes, and it has none. Remove it."
        )
        table.forbid_with("covariance", "belongs with field.covariance. Remove it.")
        return FormulaModes(())
    source, terms = table.one_of("modes", "modes_file", "covariance"), table.read("terms")
    if source == "covariance":
        table.one_of("terms", "share")
        kernel = _kernel(table, law)
        most = (matern_modes if isinstance(kernel, Matern) else karhunen_loeve).MOST_TERMS
        if (terms or 0) > most:
            raise table.error("terms", f"such a covariance gives at most {most:,} modes.")
        axes = {"length": kernel.length, "rotation": _rotation(table, kernel.length)}
        return table.record(Covariance, kernel=kernel, count=terms, **axes)
    reason = f"belongs with field.covariance, not field.{source}. Remove it."
    table.forbid_with("covariance", reason)
    if source == "modes_file":
        return table.record(ModesFile, path=table.read("modes_file"), count=terms)
    modes = _listed(table, terms) if is_list(table.values["modes"]) else _family(table, terms)
    table.keep("terms", modes.count)
    return modes


def _family(table: Table, terms: int | None) -> FormulaModes:
    given = table.values["modes"]
    family = table.keys["modes"].read(given, table.at("modes"), table.scope)
    if family.numbered:
        table.require("terms", "Say how many modes to take: j runs from 1 to terms.")
    elif callable(given) and (terms or 1) > 1:
        raise table.error("modes", f"a function for {terms} modes must be f(x, j), not f(x).")
    table.keep("modes", family.resolved)
    return FormulaModes((family.record,) * (terms or 1), series=family.numbered)


def _listed(table: Table, terms: int | None) -> FormulaModes:
    given = table.values["modes"]
    if not 1 <= len(given) <= limits.TERMS:
        raise table.error("modes", f"lists {len(given):,} modes. Give 1 to {limits.TERMS:,}.")
    if (terms or 0) > len(given):
        raise table.error(
            "terms", f"is {terms}, and field.modes lists only {len(given)}. Lower or remove it."
        )
    modes = [
        ByRegion("mode")(item, f"{table.at('modes')}[{j}]", table.scope)
        for j, item in enumerate(given, start=1)
    ]
    table.keep("modes", [mode.resolved for mode in modes])
    every = tuple(mode.record for mode in modes)
    return FormulaModes(every[:terms], further=every[terms:] if terms else ())


def _kernel(table: Table, law: ParameterLaw) -> Matern | ExpressionKernel | PythonKernel:
    given = table.values["covariance"]
    if fold(given) != "matern":
        table.forbid(["smoothness"], 'belongs with covariance = "matern". Remove it.')
    if callable(given):
        table.forbid(["length"], "has no effect on a Python function. Remove it.")
        table.keep("covariance", fingerprint(given))
        return PythonKernel(given, table.read("variance"))
    if not (isinstance(given, str) or is_number(given)):
        raise table.error(
            "covariance",
            f"must be {', '.join(SMOOTHNESS)} or an expression, not {shown(given)}. "
            "Its variance and length are keys of [field].",
        )
    constants = map(fold, table.scope.constants)
    word = re.fullmatch(r"[a-z][a-z_]{2,}", fold(given)) and fold(given) not in constants
    if word or fold(given) in SMOOTHNESS:
        return _named(table, law)
    parsed = table.scope.parse(str(given), table.at("covariance"), PAIR)
    table.keep("covariance", parsed.text)
    if "r" not in parsed.program[-1].uses:
        table.forbid(["length"], "scales r, which field.covariance does not use. Remove it.")
        return ExpressionKernel(parsed.program, table.read("variance"), (1.0,))
    length = _length(table)
    return ExpressionKernel(
        parsed.program, table.read("variance"), length, _rotation(table, length)
    )


def _named(table: Table, law: ParameterLaw) -> Matern:
    name = table.read("covariance")
    what = "the coefficient" if law.link.linear else "log a"
    table.require("variance", f"Give the variance of {what} at a point.")
    table.require("length", "Give the correlation length, or one for each direction.")
    smoothness = SMOOTHNESS[name]
    if name == "matern":
        smoothness = table.read("smoothness")
        if not _ROUGHEST <= smoothness <= _SMOOTHEST:
            raise table.error(
                "smoothness",
                f"must be from {_ROUGHEST:g} to {_SMOOTHEST:g}, not {smoothness:g}. "
                'The smoothest field has covariance = "gaussian".',
            )
    length = _length(table)
    return Matern(table.read("variance"), length, smoothness, _rotation(table, length))


def _rotation(table: Table, length: tuple[float, ...]) -> tuple[float, ...]:
    if "rotation" not in table:
        return ()
    if len(length) == 1:
        raise table.error(
            "rotation", "has no effect unless field.length has a value for each direction."
        )
    angles: tuple[float, ...] = table.read("rotation")
    if len(length) == 2 and len(angles) > 1:
        raise table.error("rotation", f"has {len(angles)} angles. Give one in 2D.")
    return angles if any(angles) else ()


def _length(table: Table) -> tuple[float, ...]:
    length = table.read("length")
    if min(length) <= 0:
        raise table.error("length", f"must be above 0, not {min(length):g}.")
    if len(length) > table.scope.dimension:
        raise table.error(
            "length",
            f"has {len(length)} values, and the domain has {table.scope.dimension} dimension(s).",
        )
    if len(length) == 1:
        table.keep("length", length[0])
    return length
