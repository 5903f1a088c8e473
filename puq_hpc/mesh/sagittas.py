"""How far a smooth curve or surface through a mesh's vertices passes from the facets' midpoints.

That vector is the sagitta. It is exact for circles, and nearly so for spheres and cylinders.
"""

import numpy as np

from puq_hpc.mesh.geometry import facet_normals, unit
from puq_hpc.mesh.topology import components, distinct_rows, pairs
from puq_hpc.support.types import Bools, Floats, Ints

CORNER = np.radians(55)  # a sharper turn is meant: a hexagon is one, a heptagon is a circle
STRAIGHT = 1e-4  # a smaller turn, in radians, may be the rounding of coordinates in a file

_LARGEST = 1.25 * np.tan(CORNER / 4)  # sagitta over half the chord
_RIDGE = 1e-3  # a curvature that the vertices leave open is taken as zero


def curve_sagittas(nodes: Floats, edges: Ints) -> tuple[Floats, Ints]:
    """Return the sagitta of each of `edges` (n, 2), in the plane or in space, and the corners.

    Each end that is no corner gives the circle through the edge and the next vertex. A corner is
    a sharp turn, a branching, or the end of a straight run of two edges or more.
    """
    here, there = edges.ravel(), edges[:, ::-1].ravel()
    chords = nodes[there] - nodes[here]
    one, other = pairs(here)
    turns = _angle(chords[one], -chords[other])
    straight = np.zeros(len(edges), dtype=bool)
    straight[one[turns < STRAIGHT] // 2] = straight[other[turns < STRAIGHT] // 2] = True
    smooth = (turns < CORNER) & ~straight[one // 2] & ~straight[other // 2]
    corners = np.setdiff1d(here, here[one[smooth | (turns < STRAIGHT)]])
    ends, beyond = np.append(one[smooth], other[smooth]), np.append(other[smooth], one[smooth])
    chord, back = chords[ends], chords[beyond]
    inscribed = _angle(-back, chord - back)
    heights = np.linalg.norm(chord, axis=1) / 2 * np.minimum(np.tan(inscribed / 2), _LARGEST)
    sagittas = np.zeros((len(edges), nodes.shape[1]))
    np.add.at(sagittas, ends // 2, -heights[:, None] * unit(_across(back, chord)))
    return sagittas / np.maximum(np.bincount(ends // 2, minlength=len(edges)), 1)[:, None], corners


def surface_sagittas(nodes: Floats, facets: Ints) -> Floats:
    """Return the sagittas of each facet's edges, and then of its centre if it is a quadrilateral.

    A row of `facets` lists vertices in turn, and edge k starts at vertex k. Creases are curves of
    their own; between them, each vertex gives a quadric fitted to its surroundings.
    """
    width = facets.shape[1]
    ends = np.stack([facets, np.roll(facets, -1, axis=1)], axis=2).reshape(-1, 2)
    first, edge = distinct_rows(np.sort(ends))
    one, other, plane = _smooth_joints(nodes, facets, ends, edge)
    crease = np.ones(len(first), dtype=bool)
    crease[edge[one]] = False
    on_edges, centres = np.zeros((len(first), 3)), np.zeros((len(facets), 3))
    on_edges[crease] = curve_sagittas(nodes, ends[first[crease]])[0]
    if not plane.all():
        # A fan is a vertex with those of its facets that no crease parts.
        following = np.roll(np.arange(facets.size).reshape(-1, width), -1, axis=1).ravel()
        alike = ends[one, 0] == ends[other, 0]
        starts = np.where(alike, other, following[other])
        stops = np.where(alike, following[other], other)
        fan = components(facets.size, np.append(one, following[one]), np.append(starts, stops))
        fans = np.full(facets.shape, -1)
        kept = np.repeat(~plane, width)
        fans.reshape(-1)[kept] = np.unique(fan[kept], return_inverse=True)[1]
        quadrics = _quadrics(nodes[facets[~plane]], fans[~plane])
        bent = one[~plane[one // width]]
        spans = np.column_stack([fans.ravel()[bent], fans.ravel()[following[bent]]])
        on_edges[edge[bent]] = _rise(nodes[ends[bent]], *(part[spans] for part in quadrics))
        centres[~plane] = _rise(nodes[facets[~plane]], *(part[fans[~plane]] for part in quadrics))
    sagittas = on_edges[edge].reshape(-1, width, 3)
    return sagittas if width == 3 else np.hstack([sagittas, centres[:, None]])


def _smooth_joints(nodes: Floats, facets: Ints, ends: Ints, edge: Ints) -> tuple[Ints, Ints, Bools]:
    """Return the two rows of `ends` for each edge that is no crease, and which facets are plane.

    A crease is a sharp turn, a branching, the rim of a plane face with a vertex inside, or a
    turn between two corners of other creases.
    """
    width = facets.shape[1]
    one, other = pairs(edge)
    origin = nodes[ends[one, 0]]
    along, centres = nodes[ends[one, 1]] - origin, nodes[facets].mean(axis=1)
    left, right = (_across(centres[side // width] - origin, along) for side in (one, other))
    turns = _angle(left, -right)
    level = turns < STRAIGHT
    face = components(len(facets), one[level] // width, other[level] // width)
    on_rim = np.zeros(len(nodes), dtype=bool)
    on_rim[np.delete(ends, np.append(one[level], other[level]), axis=0)] = True
    wide = np.isin(face, face[~on_rim[facets].all(axis=1)])
    smooth = level | ((turns < CORNER) & ~wide[one // width] & ~wide[other // width])
    creases = np.sort(np.delete(ends, np.append(one[smooth], other[smooth]), axis=0))
    corners = curve_sagittas(nodes, np.unique(creases, axis=0))[1]
    smooth &= level | ~np.isin(ends[one], corners).all(axis=1)
    patch = components(len(facets), one[smooth] // width, other[smooth] // width)
    return one[smooth], other[smooth], ~np.isin(patch, patch[one[smooth & ~level] // width])


def _quadrics(points: Floats, fans: Ints) -> tuple[Floats, Floats]:
    """Return n and S of each fan, for the surface n·x + x·Sx = 0 about its vertex.

    It is fitted to two rings of neighbours by least squares. Along n, S is given its largest
    eigenvalue, as it has on a sphere and on a cylinder.
    """
    from scipy.sparse import csr_array

    count, rows = fans.max() + 1, np.arange(len(fans)).repeat(fans.shape[1])
    place = np.empty((count, 3))
    place[fans] = points
    incidence = csr_array((np.ones(fans.size), (rows, fans.ravel())))
    ring = incidence.T @ incidence
    centre, around = (ring @ ring).nonzero()
    x = place[around] - place[centre]
    centre, x = centre[x.any(axis=1)], x[x.any(axis=1)]
    total = csr_array(((x**2).sum(axis=1) ** -2, (centre, np.arange(len(centre)))))
    facing = facet_normals(points)
    spread = incidence.T @ (facing[:, :, None] * facing[:, None]).reshape(-1, 9)
    # Facets have no orientation. Their normals spread most where the surface bends most.
    _, steepest, normal = np.linalg.eigh(spread.reshape(-1, 3, 3))[1].transpose(2, 0, 1)
    for _ in range(4):
        tangent = unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)]))
        frame = np.stack([tangent, np.cross(normal, tangent), normal], axis=1)
        # Along the principal axes of the neighbours, stretched cells do not spoil the ridge.
        flat = np.einsum("nij,nj->ni", frame[centre, :2], x)
        moments = total @ (flat[:, :, None] * flat[:, None]).reshape(-1, 4)
        frame[:, :2] = np.linalg.eigh(moments.reshape(-1, 2, 2))[1].mT @ frame[:, :2]
        u, v, w = np.einsum("nij,nj->in", frame[centre], x)
        t = unit(np.einsum("nij,nj->ni", frame[:, :2], steepest))
        p, q = t[centre].T * w
        terms = np.column_stack([u, v, u * u + p * p, 2 * (u * v + p * q), v * v + q * q, w])
        sums = np.stack([total @ (terms * term[:, None]) for term in terms.T[:5]], axis=1)
        scale = np.sqrt(np.einsum("nii->ni", sums[..., :5])) + np.finfo(float).tiny
        gram = sums[..., :5] / scale[:, None] / scale[..., None]
        gram += np.diag([1e-12, 1e-12, _RIDGE, _RIDGE, _RIDGE])
        fit = -np.linalg.solve(gram, sums[..., 5:] / scale[..., None])[..., 0] / scale
        shape = np.zeros((count, 3, 3))
        shape[:, :2, :2] = fit[:, [[2, 3], [3, 4]]]
        shape[:, 2, 2] = np.einsum("ni,nij,nj->n", t, shape[:, :2, :2], t)
        values, vectors = np.linalg.eigh(shape[:, :2, :2])
        t = vectors[np.arange(count), :, np.abs(values).argmax(axis=1)]
        steepest = np.einsum("ni,nij->nj", t, frame[:, :2])
        gradient = normal + np.einsum("ni,nij->nj", fit[:, :2], frame[:, :2])
        normal = unit(gradient)
    return gradient, frame.mT @ shape @ frame


def _rise(points: Floats, normals: Floats, shapes: Floats) -> Floats:
    """Return the mean step from the centre of `points` (n, k, 3) to the quadrics at those."""
    x = points.mean(axis=1, keepdims=True) - points
    depth = np.einsum("npi,nqij,npj->nq", x, shapes, x) / x.shape[1]
    gradient = normals + 2 * np.einsum("nqij,nqj->nqi", shapes, x)
    slope, direction = np.linalg.norm(gradient, axis=2), unit(gradient)
    bend = np.einsum("nqi,nqij,nqj->nq", direction, shapes, direction)
    steps = 2 * depth / (slope + np.sqrt(np.maximum(slope**2 + 4 * bend * depth, 0)))
    limit = _LARGEST * np.linalg.norm(x, axis=2).max(axis=1, keepdims=True)
    return (np.clip(steps, -limit, limit)[..., None] * direction).mean(axis=1)


def _across(vectors: Floats, along: Floats) -> Floats:
    """Return the part of each vector that is perpendicular to `along`."""
    along = unit(along)
    return vectors - (vectors * along).sum(axis=1, keepdims=True) * along


def _angle(first: Floats, second: Floats) -> Floats:
    a, b = unit(first), unit(second)
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=1), np.linalg.norm(a + b, axis=1))
