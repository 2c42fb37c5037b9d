import jax
import networkx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import chain_matrix, ring_matrix, spectra_differ

import jaxmeta as jm
from jaxmeta._numerics.balancing import balanced, symmetrising_scales


def grid(a, b):
    return (np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b)) / 2


def stepped(rows, columns, neighbours, edges):
    """A lattice's matrix, one jump at a time."""
    q = np.zeros((rows, columns, rows, columns))
    for row, column, down, across in np.ndindex(rows, columns, 3, 3):
        to = np.array([row + down - 1, column + across - 1])
        within = (
            to % (rows, columns) if edges == "periodic" else to.clip(0, (rows - 1, columns - 1))
        )
        if 0 < abs(down - 1) + abs(across - 1) <= neighbours // 4:
            q[row, column, *within] += edges != "absorbing" or (within == to).all()
    return q.reshape(rows * columns, -1) / neighbours


DIRECTED = 0.8 * np.roll(np.eye(20), 1, 1) + 0.2 * np.roll(np.eye(20), -3, 1)
STAR = networkx.to_numpy_array(networkx.star_graph(29))
SPACES = {
    "chain": (jm.chain(5), chain_matrix(5)),
    "chain of 2": (jm.chain(2), np.full((2, 2), 0.5)),
    "ring of 2": (jm.ring(2), 1 - np.eye(2)),
    "one patch": (jm.complete(1), np.eye(1)),
    "ring": (jm.ring(6, stay=0.3), 0.3 * np.eye(6) + 0.7 * ring_matrix(6)),
    "lattice": (jm.lattice(3, 4), grid(chain_matrix(3), chain_matrix(4))),
    "torus": (jm.lattice(3, 4, edges="periodic"), grid(ring_matrix(3), ring_matrix(4))),
    "complete": (jm.complete(5), (1 - np.eye(5)) / 4),
    "sparse": (jm.network(scipy.sparse.csr_array(DIRECTED), loss=0.1), 0.9 * DIRECTED),
    "columns": (jm.network(DIRECTED, sources="columns"), DIRECTED.T),
    "graph": (jm.network(networkx.star_graph(29)), STAR / STAR.sum(1, keepdims=True)),
    "in pieces": (
        jm.network(np.kron(np.eye(2), ring_matrix(3))),
        np.kron(np.eye(2), ring_matrix(3)),
    ),
    "sizes": (jm.network([[0, 1], [0.5, 0.5]], sizes=[1, 4]), np.array([[0, 0.25], [2, 0.5]])),
    "largest": (jm.network([[0, 4], [1, 0]], normalise="largest"), np.array([[0, 1], [0.25, 0]])),
}
NEW_LATTICES = [(8, "reflecting"), (8, "periodic"), (8, "absorbing"), (4, "absorbing")]
SPACES |= {
    f"{count} {edges}": (
        jm.lattice(3, 4, neighbours=count, edges=edges, stay=0.25),
        0.25 * np.eye(12) + 0.75 * stepped(3, 4, count, edges),
    )
    for count, edges in NEW_LATTICES
}


@pytest.mark.parametrize("name", SPACES)
def test_jump_and_modes_are_those_of_the_matrix(name):
    space, q = SPACES[name]
    matrix, values, shapes = map(
        np.asarray,
        jax.jit(
            lambda s: (s.matrix(), s.connectivity(), jax.vmap(s.mode_shape)(np.arange(len(q))))
        )(space),
    )
    np.testing.assert_allclose(matrix, q, atol=1e-15)
    assert spectra_differ(values + 1, np.linalg.eigvals(q)) < 1e-12
    assert values[0].real == pytest.approx(values.real.max(), abs=1e-14)
    np.testing.assert_allclose(shapes @ q, (values[:, None] + 1) * shapes, atol=1e-12)
    assert np.linalg.matrix_rank(shapes) == len(q)
    if repr(space).startswith("complete"):
        assert space._links() is None
    else:
        np.testing.assert_array_equal(space._links().toarray(), q != 0)
        np.testing.assert_allclose(space._link_values(), q[q != 0], atol=1e-15)


@pytest.mark.parametrize(("neighbours", "edges"), NEW_LATTICES)
def test_a_padded_lattice_is_the_small_one(neighbours, edges):
    small = jm.lattice(3, neighbours=neighbours, edges=edges)
    u = np.random.default_rng(0).normal(size=25)

    @jax.jit
    def parts(space, u):
        power = space._power(u)[:9]
        return space.jump(u)[:9], space.connectivity()[:9], power / power.sum()

    padded = small._padded(25, jax.numpy.asarray(9))
    assert padded._links() is None
    np.testing.assert_allclose(parts(padded, u), parts(small, u[:9]), atol=1e-14)


PATCHES = 240


def river(n, down, up):
    """The matrix, and its eigenvalues in closed form."""
    values = 2 * np.sqrt(down * up) * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    return down * np.eye(n, k=1) + up * np.eye(n, k=-1), values


def branching_river(n, seed):
    """Each patch drains into one of the three before it, with its own chances down and up."""
    rng, q = np.random.default_rng(seed), np.zeros((n, n))
    for patch in range(1, n):
        below = max(patch - rng.integers(1, 4), 0)
        q[patch, below], q[below, patch] = rng.uniform(0.5, 0.85), 10 ** rng.uniform(-4, -1.4)
    return q


def renumbered(matrix, seed=0):
    order = np.random.default_rng(seed).permutation(len(matrix))
    return matrix[np.ix_(order, order)], order


@given(st.integers(0, 10**6))
def test_balancing_makes_any_tree_symmetric(seed):
    q = renumbered(branching_river(PATCHES, seed), seed)[0]
    np.testing.assert_allclose(balanced(q), np.sqrt(q * q.T), rtol=1e-9)


@pytest.mark.parametrize("up", [0.05, 1e-8, 0])
@pytest.mark.parametrize(
    ("local", "moving"),
    [
        ([[0.1, -2], [0.3, -0.2]], [0, 1]),
        ([[0.1, -2e9], [3e-10, -0.2]], [1e-7, 1e-6]),
        ([[0.1, -2], [0, -0.2]], [1, 2]),
        ([[-1, 0, 2], [1, -0.5, 0], [0, 0.7, -0.1]], [0, 1, 0]),
    ],
    ids=["only predators move", "odd units", "reducible", "a life cycle"],
)
def test_balancing_serves_several_species_on_a_river(local, moving, up):
    q, modes = river(PATCHES // len(local), 0.9, up)
    full = renumbered(np.kron(local, np.eye(len(q))) + np.kron(np.diag(moving), q))[0]
    wanted = [np.linalg.eigvals(local + mode * np.diag(moving)) for mode in modes]
    assert spectra_differ(np.linalg.eigvals(balanced(full)), wanted) < 1e-12


def test_balancing_a_one_way_loop_and_its_derivative():
    loop = river(PATCHES, 0.9, 0)[0]
    loop[-1, 0] = 1e-200
    radius = 0.9 * (1e-200 / 0.9) ** (1 / PATCHES)
    np.testing.assert_allclose(abs(np.linalg.eigvals(balanced(loop))), radius, rtol=1e-10)
    scales = jax.vmap(symmetrising_scales)(np.array([river(5, 0.9, up)[0] for up in (0.1, 0.9)]))
    np.testing.assert_allclose(np.diff(scales), [[-np.log(3)] * 4, [0] * 4], atol=1e-12)

    def leading(up):
        matrix = 0.9 * np.eye(PATCHES, k=1) + up * np.eye(PATCHES, k=-1)
        return jax.numpy.linalg.eigvals(balanced(matrix)).real.max()

    assert jax.jit(jax.grad(leading))(0.1) == pytest.approx(river(PATCHES, 0.9, 0.1)[1][0] / 0.2)


def modes_of(space, u):
    shapes = jax.vmap(space.mode_shape)(np.arange(len(u)))
    power = space._power(u)
    return space.connectivity() + 1, shapes, power / power.sum()


_traced_modes = jax.jit(lambda matrix, u: modes_of(jm.network(matrix), u))


def both_ways(q, u):
    """The modes of a renumbered network, known and then traced, in the first numbering."""
    for seed, traced in enumerate([False, True]):
        matrix, order = renumbered(q, seed)
        found = (
            _traced_modes(matrix, u[order]) if traced else modes_of(jm.network(matrix), u[order])
        )
        values, shapes, shares = map(np.asarray, found)
        yield values, shapes[:, np.argsort(order)], shares


@pytest.mark.parametrize("up", [0.05, 1e-5])
def test_the_modes_of_a_long_river_in_closed_form(up):
    (q, wanted), place = river(PATCHES, 0.9, up), np.arange(1, PATCHES + 1)
    sines = np.sin(np.pi * np.outer(place, place) / (PATCHES + 1))
    exact = sines * (up / 0.9) ** ((PATCHES - place) / 2)
    u = np.random.default_rng(0).normal(size=PATCHES)
    power = (sines @ (u * (up / 0.9) ** (place / 2))) ** 2 * (exact**2).sum(1)
    for values, shapes, shares in both_ways(q, u):
        np.testing.assert_allclose(values, wanted, atol=1e-13)
        np.testing.assert_allclose(shapes / shapes[:, -1:], exact / exact[:, -1:], atol=1e-8)
        np.testing.assert_allclose(shares, power / power.sum(), rtol=1e-7)


def dammed():
    q = scipy.linalg.block_diag(river(100, 0.9, 0.05)[0], river(PATCHES - 100, 0.7, 0.01)[0])
    q[99, 100] = 0.9
    return q


STAYING = np.random.default_rng(0).uniform(0.1, 0.13, PATCHES)
RIVERS = {
    "branching": branching_river(PATCHES, 0) + np.diag(STAYING / 4),
    "uneven": river(PATCHES, 0.8, 1e-3)[0] + np.diag(STAYING),
    "one way": river(PATCHES, 0.8, 0)[0] + np.diag(STAYING),
    "one way, branching": np.tril(branching_river(PATCHES, 1)) + np.diag(STAYING),
    "dammed": dammed(),
}


@pytest.mark.parametrize("name", RIVERS)
def test_the_modes_of_any_river_do_not_depend_on_the_numbering(name):
    q, u = RIVERS[name], np.random.default_rng(0).normal(size=PATCHES)
    known, traced = both_ways(q, u)
    for values, shapes, _ in (known, traced):
        np.testing.assert_allclose(values, np.linalg.eigvalsh(np.sqrt(q * q.T))[::-1], atol=1e-13)
        np.testing.assert_allclose(shapes @ q, values[:, None] * shapes, atol=1e-9)
        assert abs(shapes).max(1) == pytest.approx(1)
        assert shapes[0].real.min() >= 0
    np.testing.assert_allclose(known[1], traced[1], atol=1e-7)
    np.testing.assert_allclose(known[2], traced[2], atol=1e-7)


def test_modes_that_coincide():
    # Two equal tributaries have modes that cancel where they meet, and are 0 all the way down.
    q = scipy.linalg.block_diag(*(river(n, 0.9, 0.02)[0] for n in (2, 2, PATCHES - 4)))
    q[[1, 3], 4], q[4, [1, 3]] = 0.9, 0.02
    for values, shapes, _ in both_ways(q, np.ones(PATCHES)):
        own = shapes[abs(values - river(2, 0.9, 0.02)[1][0]).argmin()]
        np.testing.assert_allclose(abs(own[1::2]), np.arange(PATCHES // 2) < 2, atol=1e-12)
    # Of a one-way river, only the mouth has a shape. The other modes share what that leaves.
    q, u = river(PATCHES, 0.9, 0)[0], np.random.default_rng(0).normal(size=PATCHES)
    q[-1, -1] = 0.95
    mouth = u @ (0.9 / 0.95) ** np.arange(PATCHES)[::-1]
    rest = (u[:-1] ** 2).sum() + (u[-1] - mouth) ** 2
    power = np.append(mouth**2, np.full(PATCHES - 1, rest / (PATCHES - 1)))
    for values, shapes, shares in both_ways(q, u):
        np.testing.assert_allclose(values, np.sort(np.diag(q))[::-1], atol=1e-14)
        np.testing.assert_allclose(shapes @ q, values[:, None] * shapes, atol=1e-12)
        np.testing.assert_allclose(shares, power / power.sum(), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:the grid is too coarse")
@pytest.mark.parametrize("edges", ["absorbing", "reflecting"])
def test_the_modes_of_a_line_with_drift(edges):
    space = jm.line(PATCHES, PATCHES, jm.kernels.BiasedJump(1.0, 0.8), edges=edges)
    q, wanted = river(PATCHES, 0.9, 0.1)
    if edges == "reflecting":
        q[0, 0], q[-1, -1], wanted = 0.1, 0.9, np.append(1, river(PATCHES - 1, 0.9, 0.1)[1])
    values, shapes, shares = jax.jit(modes_of)(space, np.eye(PATCHES)[0])
    np.testing.assert_allclose(values, wanted, atol=1e-13)
    np.testing.assert_allclose(shapes @ q, wanted[:, None] * shapes, atol=1e-10)
    np.testing.assert_allclose(shares, modes_of(jm.network(q), np.eye(PATCHES)[0])[2], atol=1e-9)


def test_drift_with_jumps_of_several_lengths_has_its_leading_mode_and_names_the_doubtful():
    kernel = jm.kernels.Mixture([jm.kernels.BiasedJump(4.0, 1.0), jm.kernels.Laplace(1.5)], [1, 1])
    space = jm.line(PATCHES, PATCHES, kernel, edges="absorbing")
    q = np.asarray(jax.jit(type(space).matrix)(space))
    # Sums of positive terms lose nothing to rounding, so repeated squaring finds the leading mode.
    power = q
    for _ in range(24):
        power = power @ power
        power /= np.trace(power)
    for one, survival in ((space, 1), (jm.network(renumbered(q / 2)[0]), 0.5)):
        with pytest.warns(jm.JaxmetaWarning, match="modes in doubt"):
            leading = (one.connectivity()[0] + 1) / survival
        assert leading == pytest.approx(np.trace(power @ q), rel=1e-11)


def test_a_large_sparse_network_stays_sparse():
    n = 200_000
    space = jm.network(scipy.sparse.eye_array(n, k=1))
    u = np.arange(n, dtype=float)
    np.testing.assert_array_equal(space.jump(u)[1:], u[:-1])
    with pytest.raises(ValueError, match="200000 patches"):
        space.connectivity()


def test_a_network_can_be_differentiated():
    def landed(w):
        return jm.network(jax.numpy.array([[1.0, w], [1.0, 1.0]]), normalise=True).jump(
            np.array([1.0, 0.0])
        )[1]

    assert jax.jit(jax.grad(landed))(3.0) == pytest.approx(1 / 16)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.network(np.ones((2, 3))), r"square.*\(2, 3\)"),
        (lambda: jm.network([[0, np.nan], [1, 0]]), r"nan at \[0, 1\]"),
        (lambda: jm.network(scipy.sparse.csr_array([[0, np.nan], [1, 0]])), r"nan at \[0, 1\]"),
        (lambda: jm.network([[-1, 1], [1, -1]]), "-1 at.*add the identity"),
        (lambda: jm.network([[0, 2], [1, 0]]), "patch 0 sum to 2.*normalise"),
        (lambda: jm.network(np.eye(2), sizes=[1, 0]), r"sizes must be above 0, got 0 at \[1\]"),
        (lambda: jm.network(np.eye(2), loss=[0, 0, 0]), "loss.*2 patches"),
        (lambda: jm.lattice(3, neighbours=6), "neighbours must be 4, or 8.*got 6"),
        (lambda: jm.ring(0), "patches must be a whole number"),
        (lambda: jm.ring(3, stay=1.5), "stay.*at most 1, got 1.5"),
        (lambda: jm.lattice(3, edges="period"), "Did you mean 'periodic'"),
    ],
)
def test_bad_spaces_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
