"""Look for parameters that break a requirement: beforehand, and again in every sample.

Each of some points seeks its own worst parameters, changing one at a time. The worst of those are
then tried at all points.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.expressions.programs import PARAMETER_MARK
from puq_hpc.mesh.geometry import near
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.admissible.requirements import Margin, Requirement, requirements
from puq_hpc.pde.fem.admissible.sites import Sites
from puq_hpc.pde.fem.admissible.uniqueness import require_anchors
from puq_hpc.pde.fem.boundary import Boundary
from puq_hpc.pde.fem.expressions import variables_in
from puq_hpc.pde.fem.separable.pieces import Values
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.subcell.coefficient import CoefficientCuts
from puq_hpc.problem import Parameter
from puq_hpc.support.errors import InputError, SolveError
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

_GRID = np.linspace(-0.5, 0.5, 9)  # of y; no sample lies beyond its ends
_TAILS = (30.0, 1e3, 1e6)  # further Θ of a law without bounds
_SEEKERS = 2048
_WORST = 4  # sets of parameters that are tried everywhere
_WATCHED = 32  # of the lowest points, and as many others, are looked at in every sample
_CHUNK = 50_000
_NEAR, _FAR = -1e-15, 1e-9  # slack: far out, only a plain violation counts, and overflow does not


@dataclass(frozen=True, eq=False)
class _Watch:
    requirement: Requirement
    parameters: Mapping[str, Parameter]  # those that it depends on, by variable
    sites: Sites
    margin: Margin


@dataclass(frozen=True, eq=False)
class SampleCheck:
    """Refuses the samples that break a requirement. It holds nothing of DOLFINx."""

    values: Callable[[Floats], Values]
    watches: Sequence[_Watch]

    def __call__(self, thetas: Floats) -> None:
        """Raise `SolveError` for a row of Θ that is ill posed."""
        values = {name: column[:, None] for name, column in self.values(thetas).items()}
        for watch in self.watches:
            if found := _violation(watch, values, far=False):
                raise SolveError(f"{watch.requirement.key}: {found[1]}", found[0])


def require_admissible(
    problem: "Problem", space: Space, boundary: Boundary, cuts: CoefficientCuts
) -> SampleCheck:
    """Refuse what can be known to be ill posed, and return the check of the rest. Collective."""
    every = [item for item in requirements(problem, space, boundary, cuts) if len(item.sites)]
    variables = {PARAMETER_MARK + parameter.name: parameter for parameter in problem.parameters}
    watches, lowest = [], {name: p.centre for name, p in variables.items()}
    with collective_errors(space.comms.world):
        for item in every:
            used = variables_in(item.record)
            own = {name: parameter for name, parameter in variables.items() if name in used}
            watch, worst = _searched(item, own)
            watches += [watch] if own else []
            lowest |= worst if item.sign == "not negative" else {}
    sinks = [item for item in every if item.sign == "not negative"]
    if names := {n: None for w in watches if w.requirement in sinks for n in w.parameters}:
        ends = ({n: _trials(variables[n], 0)[end] for n in names} for end in (0, -1))
        for values in ({n: lowest[n] for n in names}, *ends):
            cells = np.concatenate([_positive_cells(item, values) for item in sinks])
            require_anchors(space, boundary, problem.equation, cells, _when(values))
    return SampleCheck(problem.values, watches)


def _searched(item: Requirement, own: Mapping[str, Parameter]) -> tuple[_Watch, dict[str, float]]:
    """Return where to watch a requirement, and its worst parameters; or refuse it."""

    def watch(sites: Sites) -> _Watch:
        return _Watch(item, own, sites, item.bind(sites))

    def require(found: _Watch, values: Values, far: bool) -> None:
        if violation := _violation(found, values, far):
            raise InputError(violation[1], key=item.key)

    rows = item.sites.scattered(max(_SEEKERS // item.terms, 2 * _WATCHED))
    seekers = watch(item.sites[rows])
    require(seekers, {name: np.array([[p.centre]]) for name, p in own.items()}, False)
    values, margins = _descent(seekers, 0)
    require(seekers, values, False)
    order = np.argsort(margins, kind="stable")
    table = np.array([v[0, order] for v in values.values()]).reshape(len(own), len(order))
    worst = table[:, np.sort(np.unique(table, axis=1, return_index=True)[1])[:_WORST]]
    trials = {n: np.r_[own[n].centre, v][:, None] for n, v in zip(own, worst, strict=True)}
    for start in range(0, len(item.sites), _CHUNK):
        require(watch(item.sites[start : start + _CHUNK]), trials, False)
    if item.sign != "any" and not all(p.law.bounded for p in own.values()):
        for tail in _TAILS:
            require(seekers, _descent(seekers, tail)[0], True)
    kept = np.union1d(rows[order[:_WATCHED]], item.sites.scattered(_WATCHED))
    return watch(item.sites[kept]), {name: v[0] for name, v in zip(own, worst, strict=True)}


def _descent(watch: _Watch, tail: float) -> tuple[Values, Floats]:
    """Return each point's worst parameters, (1, points), and its margin there."""
    grids = {name: _trials(parameter, tail) for name, parameter in watch.parameters.items()}
    count, starts = len(watch.sites), (len(_GRID) // 2, 0, -1)  # the ends, for products

    def margins(values: Values) -> Floats:
        with np.errstate(all="ignore"):
            found = watch.margin(values, _FAR if tail else _NEAR)
        return np.where(np.isfinite(found), found, np.inf if tail else -np.inf)

    values = {name: np.repeat(grid[[*starts], None], count, axis=1) for name, grid in grids.items()}
    for start in range(len(starts) if len(grids) > 1 else 1):
        own = {name: rows[start : start + 1] for name, rows in values.items()}
        for name, grid in list(grids.items()) * min(len(grids), 2):
            tried = np.vstack([own[name], np.repeat(grid[:, None], count, axis=1)])
            own[name][0] = tried[margins(own | {name: tried}).argmin(axis=0), np.arange(count)]
    found = margins(values)
    best = found.argmin(axis=0), np.arange(count)
    return {name: rows[best][None] for name, rows in values.items()}, found[best]


def _trials(parameter: Parameter, tail: float) -> Floats:
    """Return some of a parameter's values, from its least to its largest.

    They reach to Θ = ±`tail` if that is not 0. Zero is among them if it lies between, since that
    is where a square or a divisor fails.
    """
    thetas = np.array(parameter.law.theta(_GRID / 2 if parameter.law.periodic else _GRID))
    if tail and not parameter.law.bounded:
        reach = tail if parameter.law.link.linear else min(tail, 60 / parameter.scale)
        thetas[[0, -1]] = -reach, reach
    values = parameter.value(thetas)
    return np.insert(values, -1, 0.0) if values[0] < 0 < values[-1] else values


def _violation(watch: _Watch, values: Values, far: bool) -> tuple[int, str] | None:
    """Return the row of the parameters that break a requirement most, and the message."""
    item = watch.requirement
    with np.errstate(all="ignore"):
        margins = watch.margin(values, _FAR if far else _NEAR)
    finite = np.isfinite(margins)
    rounding = 1e-14 * np.where(finite, np.abs(margins), 0).max(axis=1, keepdims=True)
    wrong = margins <= 0 if item.sign == "positive" and not far else margins < -rounding
    wrong = (wrong & finite & (item.sign != "any")) | (~finite & (not far))
    if not wrong.any():
        return None
    lowest = np.where(wrong, np.where(finite, margins, -np.inf), np.inf).argmin()
    row, column = map(int, np.unravel_index(lowest, margins.shape))
    at = {n: np.broadcast_to(values[n], margins.shape)[row, column] for n in watch.parameters}
    moved = {
        name: watch.parameters[name] for name in at if at[name] != watch.parameters[name].centre
    }
    complaint = item.complaint if finite[row, column] else "is not finite near {place}"
    place = near(watch.sites.mesh, watch.sites[column : column + 1].x[0])
    text = complaint.format(value=f"{margins[row, column] + 0.0:.2g}", place=place)
    return (
        row,
        f"{text}{_when({name: at[name] for name in moved or at})}. {_remedy([*moved.values()])}",
    )


def _when(values: Mapping[str, float]) -> str:
    listed = ", ".join(f"{name[1:]} = {value + 0.0:.3g}" for name, value in values.items())
    return f" for {listed}" if values else ""


def _remedy(parameters: Sequence[Parameter]) -> str:
    for parameter in sorted(parameters, key=lambda p: not p.law.link.linear):
        if not parameter.law.bounded and parameter.law.link.linear:
            return (
                f"A normal parameter has no bounds: give {parameter.name} the law lognormal or "
                "uniform."
            )
        if not parameter.law.bounded:
            return (
                f"A lognormal parameter takes every positive value: give {parameter.name} the law "
                "uniform, or let it multiply the whole expression, the modes included."
            )
    return "Narrow the ranges, or change the expression." if parameters else "Correct it there."


def _positive_cells(item: Requirement, values: Mapping[str, float]) -> Ints:
    found = item.bind(item.sites)({name: np.array([[v]]) for name, v in values.items()}, 0)
    return item.sites.cells[found[0] > 0]
