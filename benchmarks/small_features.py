"""Random problems with a wall, well, peak, boundary patch or corner probe, and their answers.

Each kind returns its name, its case, and the mean of its one quantity.
"""

import math

import numpy as np
from feature_shapes import Draw, band, box, distance, on_side, peak, short
from green import ALL, DIRICHLET, NEUMANN, conductance, green, inward_slope, point
from known_answers import layered
from known_cases import ONE, Known

SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]
FIXED, INSULATED = (DIRICHLET, DIRICHLET), (NEUMANN, NEUMANN)
DROP, ENERGY = {"left": "1", "right": "0"}, {"energy": True}


def in_layers(case, centre, radius):
    """Return the answer where all depends on x1, by a rule that is graded towards the feature."""
    steps = radius * np.array([*2.0 ** np.arange(-10, 2), 3, 4, 6])
    return layered(case, np.clip([*(centre - steps), *(centre + steps)], 0, 1))[0]


def wall_across(draw):
    """Resistances in series."""
    centre, radius, sharp = draw.between(0.15, 0.85), draw.radius(), draw.pick(True, False)
    wall, width = band(draw, "x1", centre, radius, sharp)
    kind = draw.pick("blocking", "blocking", "conducting", "in a mode")
    if kind == "in a mode":
        mean, most = "1", 2 if draw.model == "affine" else 6**0.5
        modes = [f"{short(most * draw.between(0.5, 0.9))}*{wall}"]
    else:
        contrast = draw.contrast(width, kind == "blocking")
        mean = f"1 + {contrast - 1:.10g}*{wall}"
        modes = [f"({mean})*{wave}" for wave in draw.waves([0])]
    probe = {"point": [draw.between(0.05, 0.95), *draw.place()[1:]]}
    quantity, source = draw.pick({"flux": "left"}, ENERGY, ONE, probe), draw.pick("0", "0", "1")
    case = draw.case(mean, modes, source, quantity, dirichlet=DROP)
    name = f"wall, across, {'sharp' if sharp else 'smooth'}, {kind}"
    return name, case, in_layers(case, centre, radius)


def wall_along(draw):
    """Conductances in parallel: u is linear, so the flux and the energy are linear in a."""
    slope, sharp = draw.pick(0, draw.between(-0.3, 0.3)), draw.pick(True, False)
    across = f"x2 - {slope}*(x1 - 0.5)" if slope else "x2"
    wall, area = band(draw, across, draw.between(0.3, 0.7), draw.radius(), sharp)
    contrast = draw.contrast(area, blocking=draw.pick(True, False, False, False))
    mean = f"1 + {contrast - 1:.10g}*{wall}"
    modes = [f"{share}*({mean})" for share in draw.shares()]
    quantity = ENERGY if slope else draw.pick(ENERGY, {"flux": "right"})
    case = draw.case(mean, modes, "0", quantity, dirichlet=f"x1 + {slope}*x2" if slope else DROP)
    name = f"wall, along, {'sharp' if sharp else 'smooth'}, {'oblique' if slope else 'straight'}"
    return name, case, (1 + slope**2) * (1 + (contrast - 1) * area)


def wall_around(draw):
    """A ring or a shell, with the boundary values that make E[u] radial: ā ∂u/∂r = −r E[ā/a]/d."""
    centre = [draw.between(0.4, 0.6) for _ in range(draw.d)]
    middle, radius = draw.between(0.1, 0.3), draw.radius()
    contrast = draw.contrast(2 * radius, blocking=True)
    shares, inverse = draw.uniform()
    mean = f"where(abs({distance(centre)} - {middle}) < {radius}, {contrast}, 1)"
    level = inverse / (2 * draw.d)
    outside = f"{level:.15g}*(1 - {distance(centre)}**2)"
    modes = [f"{share}*{mean}" for share in shares]
    case = draw.case(mean, modes, "1", {"point": centre}, dirichlet=outside)
    return "wall, around", case, level * (1 + 4 * middle * radius * (1 / contrast - 1))


def spot_in_layers(draw):
    """An interval or a Gaussian in x1, in the source or a weight, with modes that vary."""
    centre, radius, sharp = draw.between(0.15, 0.85), draw.radius(), draw.pick(True, False)
    spot, mass = band(draw, "x1", centre, radius, sharp)
    density = f"{draw.pick(0, 1, 1)} + {short(draw.scale(3e-2, 10) / mass)}*{spot}"
    near = short(centre + radius * draw.between(-4, 4))
    probe = {"point": [draw.pick(near, draw.between(0.05, 0.95)), *draw.place()[1:]]}
    role = draw.pick("source", "source", "weight")
    source, quantity = density, draw.pick({"flux": "left"}, ENERGY, ONE, probe, probe)
    if role == "weight":
        source, quantity = "1", {"integral": density}
    ends = {"left": "0", "right": "0"}
    case = draw.case(draw.pick("1", "1 + x1"), draw.waves([0]), source, quantity, dirichlet=ends)
    return f"{'well' if sharp else 'peak'}, layer, {role}", case, in_layers(case, centre, radius)


def spot(draw):
    """A disc, box or Gaussian in the source or a weight: by conservation, or Green's function."""
    d, centre, radius = draw.d, draw.place(), draw.radius()
    shape, ends = draw.pick("disc", "disc", "box", "Gaussian", "Gaussian"), [FIXED] * d
    if shape == "Gaussian":
        (text, profiles), mass = peak(centre, radius, range(d)), (radius * math.pi**0.5) ** d
    elif shape == "box":
        (test, profiles), mass = box(centre, radius, range(d)), (2 * radius) ** d
        text = f"where({test}, 1, 0)"
    else:  # which acts as a point, by the mean value property
        text, profiles = f"where({distance(centre)} < {radius}, 1, 0)", [*map(point, centre)]
        mass = math.pi * radius**d * (1 if d == 2 else 4 / 3)
    role = draw.pick("flux", "integral", "far", "near", "weight")
    (modes, inverse), quantity, measure = draw.uniform(), ONE, [ALL] * d
    if role in ("far", "near"):
        probe = draw.place()
        if role == "near" or math.dist(probe, centre) < radius:
            way = draw.random.normal(size=d)
            way *= radius * draw.between(1.1 if shape == "disc" else 0, 4) / np.linalg.norm(way)
            probe = (centre + way).round(8).tolist()
        quantity, measure = {"point": probe}, [*map(point, probe)]
    effect, background = green(measure, profiles, ends), green(measure, [ALL] * d, ends)
    if shape == "disc":
        effect = mass * (effect - (quantity == ONE) * radius**2 / (2 * d + 4))
    if role == "flux":
        modes, quantity, inverse, effect, background = (
            draw.waves(range(d)),
            {"flux": True},
            1,
            mass,
            1,
        )
    height, level = draw.strength(effect, background), draw.pick(0, 1, 1)
    source = f"{level} + {height}*{text}"
    if role == "weight":
        source, quantity = "1", {"integral": source}
        if shape != "Gaussian" and not level:
            test = text.removeprefix("where(").removesuffix(", 1, 0)")
            quantity = {"integral": str(height), "where": test}
    name = f"{'peak' if shape == 'Gaussian' else 'well'}, {shape}, {role}"
    answer = inverse * (level * background + height * effect)
    return name, draw.case("1", modes, source, quantity), answer


def inside(draw):
    """Return ∫u or a point value, as a quantity and as profiles."""
    probe = draw.place()
    return draw.pick((ONE, [ALL] * draw.d), ({"point": probe}, [*map(point, probe)]))


def inflow(draw):
    """A patch or a peak of inflow, which leaves through the opposite side."""
    sharp = draw.pick(True, True, False)
    axis, end, text, profiles, effect = on_side(draw, sharp)
    drain, ends = SIDES[axis][1 - end], [INSULATED] * draw.d
    ends[axis], profiles[axis] = (NEUMANN, DIRICHLET)[:: -1 if end else 1], point(end)
    modes, quantity, inverse, background = draw.waves(range(draw.d)), {"flux": drain}, 1, 1
    if draw.pick(True, False):
        (modes, inverse), (quantity, measure) = draw.uniform(), inside(draw)
        effect, background = green(measure, profiles, ends), green(measure, [ALL] * draw.d, ends)
    height, level = draw.strength(effect, background), draw.pick(0, 1)
    given = (
        [{"where": text, "value": str(height)}] if sharp else {SIDES[axis][end]: f"{height}*{text}"}
    )
    case = draw.case("1", modes, str(level), quantity, dirichlet={drain: "0"}, neumann=given)
    name = f"{'patch' if sharp else 'peak'}, Neumann"
    return name, case, inverse * (level * background + height * effect)


def outflow(draw):
    """The flux through a patch of the boundary, which a uniform coefficient does not change."""
    axis, end, test, profiles, _ = on_side(draw, sharp=True)
    profiles[axis] = inward_slope(end)
    case = draw.case("1", draw.uniform()[0], "1", {"flux": True, "where": test})
    return "patch, flux", case, green(profiles, [ALL] * draw.d, [FIXED] * draw.d)


def boundary_peak(draw):
    """A peak in the Dirichlet values, by Poisson's kernel."""
    axis, end, text, profiles, _ = on_side(draw, sharp=False)
    profiles[axis], ends = inward_slope(end), [FIXED] * draw.d
    (modes, inverse), (quantity, measure) = draw.uniform(), inside(draw)
    effect, background = green(measure, profiles, ends), green(measure, [ALL] * draw.d, ends)
    height, level = draw.strength(effect, background), draw.pick(0, 1, 1)
    values = {SIDES[axis][end]: f"{height}*{text}", "rest": "0"}
    case = draw.case("1", modes, str(level), quantity, dirichlet=values)
    return "peak, Dirichlet", case, level * inverse * background + height * effect


def electrode(draw):
    """A Dirichlet patch in an insulated side of the square, by conformal mapping."""
    axis, end, test, profiles, _ = on_side(draw, sharp=True)
    drain = SIDES[axis][1 - end]
    values = [{"where": test, "value": "1"}, {"tags": [drain], "value": "0"}]
    case = draw.case(
        "1", draw.uniform()[0], "0", draw.pick({"flux": drain}, ENERGY), dirichlet=values
    )
    return "patch, Dirichlet", case, conductance(*profiles[1 - axis].weights)


def corner_probe(draw):
    """A point value next to a corner, an edge or a side, where u = 0."""
    probe, close = draw.place(), draw.pick(draw.d, draw.d, draw.pick(*range(draw.d)) + 1)
    size = 2 * draw.radius()
    for axis in draw.random.permutation(draw.d)[:close]:
        gap = max(short(size * draw.between(0.3, 1)), 1e-4)
        probe[axis] = draw.pick(gap, round(1 - gap, 10))
    modes, inverse = draw.uniform()
    answer = inverse * green([*map(point, probe)], [ALL] * draw.d, [FIXED] * draw.d)
    name = f"probe, {'corner' if close == draw.d > 1 else 'side'}"
    return name, draw.case("1", modes, "1", {"point": probe}), answer


WEIGHTS = {  # how often each kind is drawn in 1D, 2D and 3D
    wall_across: (16, 10, 1),
    wall_along: (0, 6, 0.5),
    wall_around: (0, 2, 0.2),
    spot_in_layers: (12, 3, 0),
    spot: (0, 18, 2),
    inflow: (0, 9, 1),
    outflow: (0, 4, 0.4),
    boundary_peak: (0, 4, 0.4),
    electrode: (0, 3, 0),
    corner_probe: (2, 9, 1),
}


def small_feature(random):
    """Return a random problem, with a tolerance from 1e-1 to 1e-4; tight ones are rare in 2D."""
    weights = np.array(list(WEIGHTS.values()))
    row, column = divmod(int(random.choice(weights.size, p=weights.ravel() / weights.sum())), 3)
    kind, d = list(WEIGHTS)[row], column + 1
    cells = int(random.integers(2, 5) if d == 3 else random.integers(3, 17))
    degree = 2 if d < 3 and random.random() < 0.2 else 1
    cell = ("simplex", "quadrilateral", "hexahedron")[column * (random.random() < 0.4)]
    domain = (("interval", "square", "cube")[column], cells, degree, cell)
    name, case, answer = kind(Draw(random, d, domain, str(random.choice(["periodic", "affine"]))))
    tolerance = short(10 ** -(1 + (3 if d < 3 else 1.5) * random.random() ** min(d, 2)))
    return Known(f"{name}, {d}D", case, lambda: [answer], (tolerance,), small=True)
