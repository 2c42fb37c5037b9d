"""Diffusion on graphs, against NetworkX's Laplacians and SciPy."""

import jax
import networkx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from support import spectra_differ

import jaxmeta as jm

GRAPH = networkx.barabasi_albert_graph(12, 2, seed=0)
L = networkx.laplacian_matrix(GRAPH).toarray()


def diffusing(space, local=None, rate=0.3):
    local = local or jm.Flow(lambda x, p: [0 * x.n])
    return jm.Model(["n"], local, jm.Emigration("D"), space, {"D": rate})


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-6, 1.0, 1e6]))
def test_any_weights_give_their_laplacian_and_its_modes(seed, directed, unit):
    rng = np.random.default_rng(seed)
    weights = unit * rng.uniform(size=(7, 7)) * (rng.uniform(size=(7, 7)) < 0.5)
    weights = weights if directed else weights + weights.T
    wanted = np.diag(weights.sum(1)) - weights.T
    space, u = jm.laplacian(scipy.sparse.csr_array(weights.T), sources="columns"), rng.random(7)
    np.testing.assert_allclose(space.jump(u) - u, -wanted @ u, atol=1e-9 * unit)
    assert spectra_differ(space.connectivity() / unit, np.linalg.eigvals(-wanted / unit)) < 1e-7
    assert (space._arriving is None) == directed


def test_emigration_is_diffusion_where_a_network_is_a_random_walk():
    x0 = np.arange(12.0)[None]
    run = jm.simulate(diffusing(jm.laplacian(GRAPH)), x0, [0, 2.0])
    np.testing.assert_allclose(run.densities[-1, 0], scipy.linalg.expm(-0.6 * L) @ x0[0], rtol=1e-6)
    assert np.ptp(jm.rates(diffusing(jm.network(GRAPH)), np.ones((1, 12)))) > 0.1


def test_turing_modes_are_the_eigenvalues_of_the_whole_system():
    def brusselator(x, p):
        return 2 - 4 * x.u + x.u**2 * x.v, 3 * x.u - x.u**2 * x.v

    model = jm.Model(["u", "v"], jm.Flow(brusselator), jm.Emigration((0.2, 4)), jm.laplacian(GRAPH))
    whole = np.kron([[2, 4], [-3, -4]], np.eye(12)) - np.kron(np.diag([0.2, 4]), L)
    found = jm.stability(model, [2.0, 1.5])
    assert spectra_differ(found.eigenvalues, np.linalg.eigvals(whole)) < 1e-11
    np.testing.assert_allclose(found.connectivity, -np.linalg.eigvalsh(L), atol=1e-13)
    assert found.verdict_name == "stationary"


def test_in_a_map_no_more_than_all_may_leave_a_patch():
    still, most = jm.Map(lambda x, p: [x.n]), 100 / L.max()
    model = diffusing(jm.laplacian(networkx.to_numpy_array(GRAPH) / 100), still, 0.9 * most)
    x0 = np.arange(12.0)
    np.testing.assert_allclose(jm.rates(model, x0[None])[0], x0 - 0.009 * most * L @ x0)
    with pytest.raises(ValueError, match=r"fraction of 'n' is 1.1 .* in patch.*laplacian"):
        jm.simulate(model.with_params(D=1.1 * most), [1.0], [0, 1])
    with pytest.warns(UserWarning, match="BAD_RATE"):
        swept = jm.sweep(lambda m: jm.simulate(m, [1.0], [0, 1]), model, {"D": [most, 1.1 * most]})
    assert swept.status.values.tolist() == [0, jm.Status.BAD_RATE]


def test_weights_can_be_differentiated():
    def landed(w):
        return jm.laplacian(jax.numpy.array([[5.0, w], [1.0, 0.0]])).jump(np.array([2.0, 1.0]))

    np.testing.assert_allclose(jax.jacfwd(landed)(3.0), [-2, 2])


def test_networks_keep_their_coordinates():
    graph = networkx.random_geometric_graph(9, 0.5, seed=0)
    own, layout = [graph.nodes[i]["pos"] for i in graph], networkx.circular_layout(graph)
    for build in (jm.network, jm.laplacian):
        np.testing.assert_allclose(build(graph)._coordinates(), own)
        np.testing.assert_allclose(build(graph, coordinates=layout)._coordinates()[4], layout[4])
        assert build(GRAPH)._coordinates() is None
        assert build(networkx.random_geometric_graph(5, 0.5, dim=3))._coordinates() is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.laplacian(L), "graph holds -1.*adjacency matrix"),
        (lambda: jm.with_travel(diffusing(jm.laplacian(GRAPH)), 1.0), "travel needs.*random walk"),
        (lambda: jm.network(L), "jm.laplacian"),
        (lambda: jm.network(abs(L)), "random walk.*jm.laplacian"),
        (lambda: jm.laplacian(networkx.Graph()), "graph must be square"),
        (lambda: jm.laplacian(GRAPH, coordinates=np.zeros((3, 2))), "3 rows.*12 patches"),
        (lambda: jm.laplacian(GRAPH, coordinates={0: (0, 0)}), "no entry for 1"),
    ],
)
def test_bad_graphs_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
