"""`puq lattice`: build, rate, list and convert generating vectors. It loads no MPI."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import Any

from puq_hpc.cli.options import count
from puq_hpc.cli.progress import show_progress
from puq_hpc.expressions.formulas import sequence
from puq_hpc.fields.laws import LAWS
from puq_hpc.rules import criteria
from puq_hpc.rules.criteria import Criterion, ScoredRule
from puq_hpc.rules.io import listing, writing
from puq_hpc.rules.io.reading import IN_MODE_ORDER, Source, read_source
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.searches import rule_on
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the four actions and their arguments."""
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, summary: str, handler: Any) -> argparse.ArgumentParser:
        sub = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(handler=handler)
        reads = name != "build"
        if reads:
            sub.add_argument("file", type=Path, metavar="FILE", help="a lattice or net file")
        default = " (default: the file's)" * reads
        for flag, symbol, text in (("--points", "N", "points"), ("--dims", "S", "dimensions")):
            sub.add_argument(
                flag,
                type=count,
                metavar=symbol,
                required=not reads,
                help=f"how many {text}{default}",
            )
        return sub

    build = action("build", "construct a generating vector by fast CBC", _build)
    _add_criterion(build)
    build.add_argument(
        "--start", type=_components, default=(), metavar="Z1,Z2", help="fix the first components"
    )
    _add_output(build, "an LDData file, or .npy")

    _add_criterion(action("merit", "evaluate a criterion for a given vector", _merit))

    points = action("points", "list the points, in the unit cube", _points)
    points.add_argument("--seed", type=int, help="apply the first random shift of this seed")
    points.add_argument(
        "--model", type=str.lower, choices=LAWS, help="list the Θ that a run in this model takes"
    )
    _add_output(points, "CSV, or .npy")

    convert = action("convert", "write a lattice or net in another format", _convert)
    convert.add_argument(
        "--to",
        type=str.lower,
        choices=list(dict.fromkeys(name for names in writing.LAYOUTS.values() for name in names)),
        help="default: npy for such a name, and else the rule's own LDData format",
    )
    _add_output(convert, "the new file")


def execute(arguments: argparse.Namespace) -> int:
    """Run the chosen action."""
    if (path := getattr(arguments, "out", None)) is not None:
        _check_writable(path)
    arguments.handler(arguments)
    return 0


def _add_criterion(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--weights", type=str.lower, choices=criteria.NAMES, required=True, help="the criterion")
    add(
        "--decay",
        required=True,
        metavar="EXPR",
        help="an expression in j: γ_j (product, pod), b_j (spod, interlaced) or β_j (analytic)",
    )
    add(
        "--alpha",
        type=float,
        metavar="A",
        help="the smoothness or interlacing factor (default: 2 for γ_j, from the decay of b_j)",
    )
    add("--shifted", action="store_true", help="with analytic: the form that holds for any shift")
    add("--json", action="store_true", help="print n, z and merit as JSON")


def _add_output(parser: argparse.ArgumentParser, what: str) -> None:
    text = f"{what} (default: standard output)"
    parser.add_argument("-o", "--out", type=Path, metavar="FILE", help=text)


def _components(text: str) -> tuple[int, ...]:
    words = text.strip("[]() ").replace(",", " ").split()
    if not words or not all(word.isdecimal() and len(word) < 19 for word in words):
        raise argparse.ArgumentTypeError(f"'{text}' is not a list of components such as 1,390")
    return tuple(map(int, words))


def _check_writable(path: Path) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: is not a plain file. Give a file's name, or leave -o out.")
    if not (os.path.isdir(path.parent) and os.access(path.parent, os.W_OK | os.X_OK)):
        raise InputError(f"{path}: cannot be written. Create its folder, or choose another.")


def _read(arguments: argparse.Namespace) -> Source:
    source = read_source(arguments.file, points=arguments.points, dims=arguments.dims)
    for warning in source.warnings:
        warn(warning)
    return source


def _criterion(arguments: argparse.Namespace, dims: int) -> Criterion:
    sizes: Floats = sequence(arguments.decay, dims, "--decay")
    if sizes.min() < 0:
        raise InputError(
            f"--decay: is {sizes.min():g} at j = {sizes.argmin() + 1}, and cannot be negative. "
            "Give the sizes, as in abs(…)."
        )
    if arguments.shifted and arguments.weights != "analytic":
        raise InputError("--shifted: only --weights analytic has a shifted form. Leave it out.")
    if arguments.alpha is not None and arguments.weights == "analytic":
        warn("--alpha has no effect on the analytic criterion.")
    return Criterion(arguments.weights, sizes, arguments.alpha, arguments.shifted)


def _build(arguments: argparse.Namespace) -> None:
    kind = criteria.check_search(arguments.weights, arguments.points, arguments.dims)
    layout = writing.choose_layout(kind, None, arguments.out)
    criterion = _criterion(arguments, arguments.dims)
    with show_progress() as progress:
        found = criteria.search(
            criterion, arguments.points, start=arguments.start, progress=progress
        )
    for warning in found.warnings:
        warn(warning)
    notes = [f"fast CBC, {_describe(arguments, found)}, decay {arguments.decay}"]
    notes += [] if found.merit is None else [f"merit {found.merit:.7g}"]
    if arguments.out:
        writing.write_points(arguments.out, found.point_set, layout, notes=notes)
    if arguments.out or arguments.json:
        _report(arguments, found)
    else:
        sys.stdout.write(writing.rule_text(found.point_set, layout, notes=notes))


def _merit(arguments: argparse.Namespace) -> None:
    base = _read(arguments).point_set
    _report(arguments, criteria.rate(_criterion(arguments, base.dims), base))


def _describe(arguments: argparse.Namespace, rated: ScoredRule) -> str:
    alpha = "" if rated.alpha is None else f", alpha {rated.alpha:g}"
    return f"{arguments.weights}{alpha}{', shifted' * arguments.shifted}"


def _report(arguments: argparse.Namespace, rated: ScoredRule) -> None:
    base = rated.point_set
    if not arguments.json:
        merit = "none" if rated.merit is None else f"{rated.merit:.7g}"
        print(f"merit {merit}  (n = {base.n}, s = {base.dims}, {_describe(arguments, rated)})")
    elif isinstance(base, Lattice):
        print(json.dumps({"n": base.n, "z": base.z.tolist(), "merit": rated.merit}))
    else:
        record = {"n": base.n, "z": base.q.tolist(), "merit": rated.merit}
        print(json.dumps(record | {"modulus": base.modulus, "factor": base.factor}))


def _points(arguments: argparse.Namespace) -> None:
    source, law = _read(arguments), LAWS.get(arguments.model)
    rule = Rule(source.point_set, int(arguments.seed is not None), arguments.seed or 0)
    if law:
        if not law.bounded and not rule.shifts:
            raise InputError(f"--model {law.name}: needs a random shift. Give --seed too.")
        spec = RuleSpec("file", rule.n, None, rule.shifts, rule.seed, balanced=source.fixed_shift)
        rule = rule_on(rule.point_set, spec, law)
    if rule.n * rule.dims > listing.MOST_NUMBERS:
        raise InputError(
            f"{arguments.file}: {rule.n} points in {rule.dims} dimensions are over the limit of "
            f"{listing.MOST_NUMBERS:,} numbers. Ask for fewer with --points or --dims."
        )
    if arguments.out:
        listing.write_listing(arguments.out, rule, law)
    else:
        sys.stdout.writelines(listing.csv_blocks(rule, law))


def _convert(arguments: argparse.Namespace) -> None:
    source = _read(arguments)
    layout = writing.choose_layout(type(source.point_set), arguments.to, arguments.out)
    notes = [IN_MODE_ORDER] if source.in_mode_order else []
    if arguments.out:
        writing.write_points(
            arguments.out, source.point_set, layout, least=source.least, notes=notes
        )
    elif layout == "npy":
        raise InputError("--to npy: an array needs a file. Name one with -o.")
    else:
        sys.stdout.write(
            writing.rule_text(source.point_set, layout, least=source.least, notes=notes)
        )
