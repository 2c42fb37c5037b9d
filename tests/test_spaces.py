import jax
import networkx
import numpy as np
import pytest
import scipy.sparse
from support import chain_matrix, ring_matrix, spectra_differ

import jaxmeta as jm


def grid(a, b):
    return (np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b)) / 2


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
        (lambda: jm.ring(0), "patches must be a whole number"),
        (lambda: jm.ring(3, stay=1.5), "stay.*at most 1, got 1.5"),
        (lambda: jm.lattice(3, edges="period"), "Did you mean 'periodic'"),
    ],
)
def test_bad_spaces_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
