"""Each kernel against dense linear algebra, on random graphs."""

import functools
import platform

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.pde.solvers.batched.cg import Batch, BatchKSP
from puq_hpc.pde.solvers.batched.cholesky import MeanCholesky, analyse, mean_factor
from puq_hpc.pde.solvers.batched.graph import diagonal, graph_of
from puq_hpc.pde.solvers.batched.kernels import BLOCK, LANES, TILE, kernel, lanes
from puq_hpc.pde.solvers.batched.multigrid import Grid, Hierarchy, Multigrid
from puq_hpc.pde.sparse import Sparse
from puq_hpc.support import native

problems = given(st.integers(1, 60), st.floats(0.02, 0.6), st.integers(0, 1000))


@pytest.fixture(scope="module", autouse=True, params=[None, "-march=x86-64-v3", "-march=x86-64"])
def registers(request):
    """Make every test with this processor's registers, and with narrower ones."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param:
            if platform.machine() != "x86_64" or "avx2" not in native.processor():
                pytest.skip("needs an x86-64 processor with AVX2")
            patch.setenv("PUQ_CFLAGS", request.param)
            patch.setattr(native, "load", functools.cache(native.load.__wrapped__))
        yield


def random_batch(n, density, seed):
    """Return a batch with one Dirichlet node that every unknown touches, and its matrices."""
    rng = np.random.default_rng(seed)
    linked = np.triu(rng.random((n + 1, n + 1)) < density, 1)
    linked[:n, n] = True
    ends = np.argwhere(linked)
    batch = Batch(graph_of(n, ends), len(ends), n + 1)
    batch.weight[:] = rng.uniform(0.5, 2, batch.weight.shape)
    batch.unit[:] = rng.uniform(1, 2, LANES)
    batch.b[:n] = batch.unit * rng.normal(size=(n, LANES))
    A = np.zeros((LANES, n + 1, n + 1))
    A[:, ends[:, 0], ends[:, 1]] = A[:, ends[:, 1], ends[:, 0]] = -batch.weight.T
    A[:, range(n + 1), range(n + 1)] = -A.sum(axis=2)
    return batch, A, rng


def check(batch, preconditioner, inverses, accuracy):
    rng, r = np.random.default_rng(0), batch.b[:-1] / batch.unit
    batch.alpha[:], batch.beta[:] = rng.random(LANES), np.arange(LANES) / 100
    batch.x[:] = 0
    preconditioner.update()
    for advance, x in ((preconditioner.begin, 0), (preconditioner.step, batch.alpha * batch.unit)):
        batch.p[:-1], batch.q[:] = 1, rng.uniform(-1, 1, r.shape)
        r = r - batch.alpha * batch.q if np.any(x) else r
        advance()
        preconditioner.finish()
        z = np.einsum("lij,jl->il", inverses, r)
        assert batch.r == pytest.approx(r, abs=1e-14)
        assert (batch.x[:-1] == x).all()
        assert batch.rz == pytest.approx((z * r).sum(axis=0), rel=accuracy, abs=0)
        assert batch.p[:-1] == pytest.approx(z + batch.beta, abs=3e-6)


@given(st.integers(1, 5), st.integers(1, 9), st.integers(1, 9))
def test_assembly(blocks, used, spare):
    rng = np.random.default_rng(used)
    table, theta = rng.normal(size=(blocks, used + spare, BLOCK)), lanes(used + spare)
    theta[:], weight = rng.normal(size=theta.shape), lanes(blocks * BLOCK)
    kernel("operator.assemble", blocks, used + spare, np.array([used]), table, theta, weight)()
    expected = np.einsum("bje,jl->bel", table[:, :used], theta[:used])
    assert weight == pytest.approx(expected.reshape(-1, LANES), abs=1e-14)


@given(st.integers(1, 9), st.integers(0, 5))
def test_the_start_of_a_solve(n, terms):
    rng, theta, x = np.random.default_rng(n), lanes(terms), lanes(n)
    u, slopes, theta[:] = rng.random(n), rng.random((n, terms)), rng.random(theta.shape)
    kernel("operator.predict", n, u, terms, slopes, theta, x)()
    assert x == pytest.approx(u[:, None] + slopes @ theta, abs=1e-14)


@given(st.integers(0, 1000))
def test_each_samples_test_and_step_length(seed):
    rng = np.random.default_rng(seed)
    rz, pq = rng.choice([-1, 0.01, 0.5, 2, 3, np.nan], (2, LANES))
    wanted, broken = rng.random(LANES) < 0.8, np.zeros(LANES, dtype=bool)
    (alpha, beta), (goal, aim), inverse = lanes(2), np.full((2, LANES), 0.1), rng.random(LANES)
    state, going = (unsolved := wanted.copy(), rz, aim, inverse), wanted & (rz != 0.01)
    assert kernel("operator.test", *state, beta)() == going.any()
    assert np.array_equal(beta, np.where(going, rz * inverse, 0), equal_nan=True)
    assert kernel("operator.lengths", *state, pq, goal, broken, alpha)() == np.isfinite(pq).all()
    assert (unsolved == going & (rz > 0) & (pq > 0)).all()
    assert (broken == going & ~unsolved).all()
    assert (alpha == np.where(unsolved, rz / pq, 0)).all()
    assert (inverse == np.where(unsolved, 1 / rz, 0)).all()
    assert (aim == goal / np.maximum(alpha, 1)).all()


@given(st.integers(0, 600))
def test_the_pairing_of_a_flux(edges):
    rng = np.random.default_rng(edges)
    ends, z = rng.integers(0, 9, (edges, 2), dtype=np.int32), rng.normal(size=9)
    weight, x, out = lanes(edges), lanes(9), lanes(1)
    weight[:], x[:] = rng.normal(size=weight.shape), rng.normal(size=x.shape)
    kernel("flux.pairing", edges, ends, weight, z, x, out)()
    i, j = ends.T
    assert out[0] == pytest.approx((z[i] - z[j]) @ (weight * (x[i] - x[j])), abs=1e-11)


@problems
def test_the_mean_fields_factor(n, density, seed):
    batch, A, _ = random_batch(n, density, seed)
    A, mean, structure = A[:, :n, :n], batch.weight[:, 0].copy(), analyse(batch.graph)
    factor, inverse = mean_factor(batch.graph, structure, mean), np.linalg.inv(A[0])
    scale = diagonal(batch.graph, mean) ** -0.5
    check(batch, MeanCholesky(batch, structure, factor, scale), [inverse] * LANES, 1e-5)
    s = np.sqrt(np.diag(A[0]) / np.einsum("lii->li", A))
    scaled = s[:, :, None] * inverse * s[:, None, :]
    check(batch, MeanCholesky(batch, structure, factor, None), scaled, 1e-5)


@problems
def test_a_factor_for_each_sample(n, density, seed):
    batch, A, _ = random_batch(n, density, seed)
    direct = Multigrid(batch, Hierarchy((), analyse(batch.graph)))
    check(batch, direct, np.linalg.inv(A[:, :n, :n]), 1e-12)


@problems
def test_a_two_level_cycle(n, density, seed):
    batch, A, rng = random_batch(n, density, seed)
    A, m = A[:, :n, :n], (n + 2) // 3
    P = rng.random((n, m)) * (rng.random((n, m)) < 0.2) + 2 * np.eye(n, m)
    coarse = graph_of(m, np.argwhere(np.triu(P.T @ np.abs(A[0]) @ P, 1)))
    R, interpolation = (Sparse.from_entries(len(M), *M.nonzero(), M[M != 0]) for M in (P.T, P))
    hierarchy = Hierarchy((Grid(coarse, R, interpolation),), analyse(coarse))
    error = np.eye(n)
    for step in (
        np.linalg.inv(np.tril(A)),
        P @ np.linalg.inv(P.T @ A @ P) @ P.T,
        np.linalg.inv(np.triu(A)),
    ):
        error = error - step @ A @ error
    check(batch, Multigrid(batch, hierarchy), (np.eye(n) - error) @ np.linalg.inv(A), 1e-10)


@problems
def test_conjugate_gradients(n, density, seed):
    batch, A, rng = random_batch(n, density, seed)
    batch.b[:], batch.x[n], batch.unit[:] = rng.normal(size=batch.b.shape), 3, 0.1
    structure, solver = analyse(batch.graph), BatchKSP(batch)
    factor = mean_factor(batch.graph, structure, batch.weight[:, 0].copy())
    solver.method.preconditioner = MeanCholesky(batch, structure, factor, None)
    assert solver.run(1e-13, 100)
    solver.destroy()
    assert np.einsum("lij,jl->il", A, batch.x)[:n] == pytest.approx(batch.b[:n], abs=1e-11)


@pytest.mark.parametrize(("width", "medians"), [(0, 1), (1, 7), (3, 1), (4, 7)])
def test_pointwise_projection(width, medians):
    rng, cells, points, terms = np.random.default_rng(width), 90, 7, 11
    sites = 50 if width else cells * points
    table, theta, g = rng.normal(size=(terms + 2, sites)), lanes(terms), lanes(sites)
    theta[:] = rng.normal(size=theta.shape) * np.geomspace(0.01, 20, LANES)
    kernel("pointwise.combine", g, theta, terms, sites, table)()
    assert g == pytest.approx(table[:terms].T @ theta, abs=1e-12)

    site, matrix = (
        rng.integers(50, size=(cells, width), dtype=np.int32),
        rng.random((points, width)) / 4,
    )
    median, projection = rng.random((cells, medians)), rng.random((points, 2))
    work, out = lanes(points + 2 * TILE), lanes(2 * cells)
    arrays = (projection, g, work, out, cells, site, median)
    kernel("pointwise.project", width, points, matrix, medians, 2, *arrays)()
    a = median[..., None] * np.exp(matrix @ g[site] if width else g.reshape(cells, points, LANES))
    accuracy = 1e-13 if width else 2e-15  # the exponential magnifies the interpolation's rounding
    assert np.allclose(out.reshape(cells, 2, LANES), projection.T @ a, rtol=accuracy, atol=0)
