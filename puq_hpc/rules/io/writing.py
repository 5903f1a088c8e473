"""Write lattices and nets in the layouts of other tools."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from puq_hpc.rules.io.reading import FIXED_SHIFT, FORMAT, IN_MODE_ORDER
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.nets import DigitalNet
from puq_hpc.rules.points.polynomial import PolynomialLattice
from puq_hpc.rules.points.rule import Rule, Structured
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import replacing

LAYOUTS: dict[type, tuple[str, ...]] = {
    Lattice: ("lattice", "kuo", "plain", "npy"),
    PolynomialLattice: ("plattice", "dnet"),
    DigitalNet: ("dnet",),
}
"""What each kind of point set can be written as; the first is its own."""

SAVED_NAME = "lattice.txt"


def write_points(
    path: Path | str,
    base: Structured,
    layout: str | None = None,
    *,
    least: int | None = 0,
    notes: Sequence[str] = (),
) -> None:
    """Write a point set, by default in its LDData layout, or as an array if the name ends in .npy.

    `least` is the fewest points that it was made for: 0 for its own number, None if not known.
    """
    path = Path(path)
    layout = choose_layout(type(base), layout, path)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if isinstance(base, Lattice) and layout == "npy":
            np.save(stream, base.z)
        else:
            stream.write(
                rule_text(base, layout, least=least, notes=notes).encode("ascii", "replace")
            )


def save_rule(folder: Path, rule: Rule) -> Path | None:
    """Write the rule's point set into a result folder, so that `kind = "file"` repeats the run."""
    if isinstance(rule.point_set, MonteCarlo):
        return None
    notes = [IN_MODE_ORDER, FIXED_SHIFT] if rule.fixed_shift else [IN_MODE_ORDER]
    write_points(folder / SAVED_NAME, rule.point_set, notes=notes)
    return folder / SAVED_NAME


def choose_layout(kind: type, layout: str | None, path: Path | None) -> str:
    """Return the layout to write, or refuse one that cannot hold this kind of point set."""
    known = LAYOUTS[kind]
    layout = layout or ("npy" if path and path.suffix.lower() == ".npy" else known[0])
    if layout not in known:
        raise InputError(
            f"A {known[0]} rule cannot be written as {layout}. Choose from: {', '.join(known)}."
        )
    return layout


def rule_text(
    base: Structured, layout: str, *, least: int | None = 0, notes: Sequence[str] = ()
) -> str:
    """Return a file's text. Kuo's and the plain layout have no room for comments, or for n."""
    if isinstance(base, Lattice) and layout in ("kuo", "plain"):
        line = "{0} {1}\n" if layout == "kuo" else "{1}\n"
        return "".join(line.format(*pair) for pair in enumerate(base.z.tolist(), 1))
    comments = [layout, f"puq_hpc format {FORMAT}", *(" ".join(note.split()) for note in notes)]
    if least in (0, base.n):
        comments.append("non-embedded")
    elif least is not None:
        comments.append(f"embedded from {least} to {base.n} points")
    if isinstance(base, Lattice):
        lines = [f"{base.dims} # dimensions", f"{base.n} # points", *map(str, base.z.tolist())]
    elif isinstance(base, PolynomialLattice) and layout == "plattice":
        if base.factor > 1:
            comments.append(f"interlacing factor: {base.factor}")
            comments.append(f"the digits of every {base.factor} components make one coordinate")
        lines = ["2 # base", f"{len(base.q)} # components", f"{base.degree} # degree"]
        lines += [f"{base.modulus} # modulus", *map(str, base.q.tolist())]
    else:
        used = int(np.bitwise_or.reduce(base.columns, axis=None)) | 1 << 63
        digits = max(65 - (used & -used).bit_length(), base.columns.shape[1])
        lines = ["2 # base", f"{base.dims} # dimensions", f"{base.n} # points"]
        lines.append(f"{digits} # digits")
        lines += [" ".join(map(str, row)) for row in (base.columns >> (64 - digits)).tolist()]
    return "".join(f"# {comment}\n" for comment in comments) + "\n".join(lines) + "\n"
