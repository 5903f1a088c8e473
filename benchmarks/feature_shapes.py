"""Random sizes, places and modes, and the shapes of small features as expressions."""

import math
from dataclasses import dataclass

import numpy as np
from green import ALL, gaussian, interval
from known_answers import mean_inverse
from known_cases import make


def short(number):
    """Round, so that a case and its answer have the same readable number."""
    return float(f"{number:.4g}")


@dataclass(frozen=True)
class Draw:
    """One problem's generator, and what is chosen before its kind."""

    random: np.random.Generator
    d: int
    domain: tuple
    model: str

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def between(self, low, high):
        return short(self.random.uniform(low, high))

    def scale(self, low, high):
        return short(math.exp(self.random.uniform(math.log(low), math.log(high))))

    def radius(self):
        return self.scale(1e-4, 5e-2) / 2

    def place(self):
        """Return a point so far inside that a Gaussian there vanishes on the boundary."""
        return [self.between(0.15, 0.85) for _ in range(self.d)]

    def shares(self):
        """Return the sizes of one or two modes, relative to the mean."""
        return [self.between(0.1, 0.7) for _ in range(self.pick(1, 2))]

    def waves(self, axes):
        """Return smooth modes, for a mean of 1 or more."""
        along = [f"{self.between(1, 6)}*x{self.pick(*axes) + 1}" for _ in range(2)]
        return [f"{s}*sin({along[j]} + {self.between(0, 3)})" for j, s in enumerate(self.shares())]

    def uniform(self):
        """Return modes that are constant in space, for a mean of 1, and E[1/a]."""
        modes = [str(share) for share in self.shares()]
        return modes, mean_inverse({"model": self.model, "mean": "1", "modes": modes})

    def strength(self, effect, background):
        """Return an amplitude at which a feature adds from 3% to ten times the background."""
        share = self.scale(3e-2, 10)
        return short((self.pick(share, -share) if share < 0.5 else share) * background / effect)

    def contrast(self, width, blocking):
        """Return a in a wall whose resistance, or conductance, is comparable to the domain's."""
        ratio = max(short(self.scale(3e-2, 10) / width), 3)
        return short(1 / ratio) if blocking else ratio

    def case(self, mean, modes, source, quantity, **pde):
        return make(self.domain, self.model, mean, modes, source, [quantity], **pde)


def band(draw, coordinate, centre, radius, sharp):
    """Return a layer or a ridge of height 1, and its integral across."""
    if not sharp:
        return f"exp(-(({coordinate} - {centre})/{radius})**2)", radius * math.sqrt(math.pi)
    low, high = f"{centre - radius:.10g}", f"{centre + radius:.10g}"
    tests = (
        f"abs({coordinate} - {centre}) < {radius}",
        f"({coordinate} > {low})*({coordinate} < {high})",
    )
    return f"where({draw.pick(*tests)}, 1, 0)", 2 * radius


def distance(centre):
    return f"hypot({', '.join(f'x{i + 1} - {c}' for i, c in enumerate(centre))})"


def box(centre, radius, axes):
    """Return the test for a box, and its profile on each axis; on the others it is unbounded."""
    tests = [f"{centre[i] - radius:.10g} < x{i + 1} < {centre[i] + radius:.10g}" for i in axes]
    profiles = [
        interval(c - radius, c + radius) if i in axes else ALL for i, c in enumerate(centre)
    ]
    return " and ".join(tests), profiles


def peak(centre, radius, axes):
    """Return a Gaussian of height 1, and its profile on each axis."""
    squares = " + ".join(f"(x{i + 1} - {centre[i]})**2" for i in axes)
    profiles = [gaussian(c, radius) if i in axes else ALL for i, c in enumerate(centre)]
    return f"exp(-({squares})/{radius}**2)", profiles


def on_side(draw, sharp):
    """Return a side's axis and end, and a patch's test or a peak on it, with profiles and mass."""
    axis, end, centre = draw.pick(*range(draw.d)), draw.pick(0, 1), draw.place()
    others, radius = [i for i in range(draw.d) if i != axis], draw.radius()
    if not sharp:
        return axis, end, *peak(centre, radius, others), (radius * math.pi**0.5) ** len(others)
    radius = draw.pick(radius, draw.between(0.025, 0.14))  # a wide patch has its ends in cells too
    test, profiles = box(centre, radius, others)
    side = f"x{axis + 1} > 1 - 1e-9" if end else f"x{axis + 1} < 1e-9"
    return axis, end, f"{side} and {test}", profiles, (2 * radius) ** len(others)
