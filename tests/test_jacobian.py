"""The Jacobian's structure: sparse, dense and matrix-free answers agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmeta as jm
from jaxmeta._numerics import host_solve
from jaxmeta._numerics.coupling import Coupling, SparseLU
from jaxmeta._numerics.ordering import elimination_order
from jaxmeta._system.choice import system_of
from jaxmeta._system.jacobian import Jacobian

N = 60


def directed(seed, n=N):
    rng = np.random.default_rng(seed)
    return jm.network(rng.random((n, n)) * (rng.random((n, n)) < 3 / n), normalise=True)


def star(n):
    spokes = scipy.sparse.coo_array((np.ones(n - 1), (np.zeros(n - 1), np.arange(1, n))), (n, n))
    return scipy.sparse.csr_array(spokes + spokes.T)


def grazing(x, p):
    return x.a * (1 - x.a / p.k) - x.a * x.b, x.a * x.b - 0.5 * x.b


def model(movement, space, kind=jm.Flow, **options):
    k = jm.per_patch(np.linspace(2, 3, N))
    return jm.Model(["a", "b"], kind(grazing), movement, space, {"k": k}, **options)


def community():
    names = [f"s{i}" for i in range(14)]
    local = jm.Flow(lambda x, p: jnp.asarray(x) * (1 - p.A @ jnp.asarray(x)))
    params = {"A": np.random.default_rng(0).random((14, 14))}
    return jm.Model(names, local, jm.Emigration(0.3), jm.ring(9, stay=0.2), params)


def crowded(x, p):
    return 0.2 * x.b, 0.3 / (1 + x.a)


MODELS = {
    "own spaces": lambda: model(jm.Emigration(crowded), {"a": directed(1), "b": jm.chain(N)}),
    "hub": lambda: model(jm.DoubleJump(crowded, crowded), jm.network(star(N), normalise=True)),
    "pulsed map": lambda: model(
        jm.Emigration(0.2),
        directed(2),
        jm.Map,
        pulses=jm.Pulse(lambda x, p: (x.a * x.b, x.b), every=1),
    ),
    "community": community,
}


def jacobian_of(model):
    x = np.random.default_rng(0).uniform(0.5, 1.5, (len(model.species), model.patches))
    return Jacobian.at(system_of(model), 0.0, x)


@pytest.mark.parametrize("name", MODELS)
def test_sparse_agrees_with_dense(name):
    jacobian = jacobian_of(MODELS[name]())
    assert jacobian.method == "sparse"
    b, shift = np.random.default_rng(1).normal(size=jacobian.size), 0.3 + 1j

    @jax.jit
    def found(j):
        factors = j.factorised(shift)
        return (
            j.dense(),
            j.apply(b),
            j.apply_transposed(b),
            factors.solve(b),
            factors.solve(b, True),
        )

    dense, applied, transposed, solved, solved_back = map(np.asarray, found(jacobian))
    shifted = shift * np.eye(len(b)) - dense
    np.testing.assert_allclose(jacobian.sparse().toarray(), dense, atol=1e-13)
    np.testing.assert_allclose([applied, transposed], [dense @ b, b @ dense], atol=1e-12)
    np.testing.assert_allclose([shifted @ solved, solved_back @ shifted], [b, b], atol=1e-10)


@pytest.mark.parametrize(
    ("space", "method"),
    [(jm.ring(9), "dense"), (jm.ring(N), "sparse"), (jm.complete(300), "krylov")],
)
def test_solves_batch_and_differentiate(space, method):
    system = system_of(jm.catalogue.rosenzweig_macarthur(space))
    x, b = np.random.default_rng(0).uniform(0.5, 1.5, (2, 2, space.patches))
    assert Jacobian.at(system, 0.0, x).method == method

    def total(d, dense):
        jacobian = Jacobian.at(system.with_params(D=d), 0.0, x * d)
        if dense:
            return jnp.linalg.solve((2 + d) * jnp.eye(x.size) - jacobian.dense(), b.ravel())[
                ::3
            ].sum()
        return jacobian.factorised(2 + d).solve(b).ravel()[::3].sum()

    rates = jnp.array([0.5, 3.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda d: total(d, False))))(rates)
    one = jax.jit(lambda d: jax.jvp(lambda d: total(d, True), (d,), (1.0,)))
    np.testing.assert_allclose(np.transpose(found), [one(d) for d in rates], rtol=1e-9)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 3), st.integers(1, 12))
def test_any_slopes_on_any_directed_graphs(seed, k, jumps, n):
    rng = np.random.default_rng(seed)
    chances = rng.random((2, n, n)) * (rng.random((2, n, n)) < 0.3)
    graphs, carriers = [scipy.sparse.csr_array(q) for q in chances], rng.integers(0, 2, jumps)
    slopes = rng.normal(size=(k + jumps, k + jumps, n)) * (
        rng.random((k + jumps,) * 2 + (1,)) < 0.7
    )
    inputs = list(np.eye(k * n).reshape(k, n, k * n))

    def response(row):
        return sum(slope[:, None] * v for slope, v in zip(slopes[row], inputs, strict=False))

    for amount, carrier in enumerate(carriers, k):
        slopes[amount, amount:] = 0
        inputs.append(chances[carrier].T @ response(amount))
    dense = np.vstack([response(row) for row in range(k)])
    coupling, shares = Coupling(k, n, graphs, carriers.tolist()), [g.data for g in graphs]
    np.testing.assert_allclose(coupling.matrix(slopes, shares).toarray(), dense, atol=1e-12)
    b = rng.normal(size=k * n)
    solved = SparseLU(coupling, slopes, shares, 0.7, pivoting=True).solve(b)
    np.testing.assert_allclose(0.7 * solved - dense @ solved, b, atol=1e-8)


def test_factors_are_reused(monkeypatch):
    made = []
    monkeypatch.setattr(host_solve, "SparseLU", lambda *a: made.append(1) or SparseLU(*a))
    jacobian = jacobian_of(MODELS["own spaces"]())

    @jax.jit
    def repeated(j):
        factors = j.factorised(4.321)
        return jax.lax.fori_loop(0, 5, lambda _, v: factors.solve(v), j.x)

    assert np.isfinite(repeated(jacobian)).all()
    assert len(made) == 1


def test_hubs_add_no_fill_and_random_graphs_are_left_to_iteration():
    n = 20_000
    wheel = star(n) + scipy.sparse.eye_array(n, k=1)
    assert elimination_order(scipy.sparse.csr_array(wheel)).entries < 4 * n
    n, rng = 4000, np.random.default_rng(0)
    tangle = scipy.sparse.csr_array((np.ones(4 * n), rng.integers(0, n, (2, 4 * n))), (n, n))
    assert elimination_order(tangle) is None
