import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import chain_matrix, logistic, predation, ring_matrix, scipy_run

import jaxmeta as jm

CYCLING = jm.catalogue.rosenzweig_macarthur(jm.ring(4), k=7.0)
START = np.array([[4, 0.1, 1, 2], [1, 1, 0.5, 0]])


def test_a_flow_equals_scipy():
    times = np.linspace(0, 40, 81)
    wanted = scipy_run(predation(ring_matrix(4), k=7), START, times)
    np.testing.assert_allclose(jm.simulate(CYCLING, START, times).densities, wanted, atol=2e-6)


def test_a_long_cycle_needs_no_step_limit():
    run = jm.simulate(CYCLING, (1.0, 1.0), np.linspace(0, 1e4, 81))
    assert run.status == 0
    assert run.steps > 30_000
    assert 0.087 < run.densities[1:, 0].min() < run.densities[1:, 0].max() < 5.58


def test_gradients_of_a_flow_equal_finite_differences():
    def final(k, derivatives="reverse"):
        return (
            jm.simulate(CYCLING.with_params(k=k), START, [0, 10], derivatives=derivatives)
            .densities[-1]
            .sum()
        )

    ahead, behind = (
        scipy_run(predation(ring_matrix(4), k=k), START, [0, 10])[-1].sum()
        for k in (7.0001, 6.9999)
    )
    wanted = pytest.approx((ahead - behind) / 2e-4, rel=1e-5)
    assert jax.jacfwd(final)(7.0, "forward") == wanted
    swept = jm.sweep(lambda m: jax.grad(final)(m.params["k"]), CYCLING, {"k": [6.0, 7.0]})
    assert swept["value"].sel(k=7.0) == wanted


@pytest.mark.parametrize("times", [[0, 1, 2, 3], [2, 7, 8, 9], [0, 1, 3, 4, 8, 9]])
def test_a_forced_map_grows_then_moves(times):
    model = jm.Model(
        ["n"],
        jm.Map(lambda x, p, t: x.n * jnp.exp(p.r - x.n + 0.1 * t)),
        jm.Emigration(lambda x, p: 1 / (1 + x.n)),
        jm.chain(3),
        {"r": 1.5},
    )

    def by_hand(r):
        x, states = np.array([1, 0, 0.2]), []
        for t in range(times[0], times[-1] + 1):
            states += [x] * (t in times)
            y = x * np.exp(r - x + 0.1 * t)
            x = y + (y / (1 + y)) @ (chain_matrix(3) - np.eye(3))
        return np.array(states)

    def final(r, times=times):
        return jm.simulate(model.with_params(r=r), [1, 0, 0.2], times).densities[:, 0]

    np.testing.assert_allclose(final(1.5), by_hand(1.5), rtol=1e-12)
    np.testing.assert_allclose(jax.jit(final)(1.5, np.array(times)), by_hand(1.5), rtol=1e-12)
    assert jax.grad(lambda r: final(r)[-1, 0])(1.5) == pytest.approx(
        by_hand(1.5 + 1e-30j)[-1, 0].imag / 1e-30
    )


def test_forcing_patch_parameters_and_own_networks_equal_scipy():
    def growth(x, p, t):
        return x.a * (p.r * (1 + jnp.sin(t)) - x.a - x.b), x.b * (x.a - 0.3)

    def rule(x, p, jump):
        return jump(x.a * x.b, "a") - x.a * x.b, jump(jump(x.b, "b"), "a") - x.b

    r, q = np.array([1, 2, 0.5]), np.array([[0, 0.9, 0], [0, 0, 1], [0.5, 0, 0.5]])
    model = jm.Model(
        ("a", "b"),
        jm.Flow(growth),
        jm.Movement(rule),
        {"a": jm.chain(3), "b": jm.network(q)},
        {"r": jm.per_patch(r)},
    )

    def field(t, x):
        a, b = x
        return a * (r * (1 + np.sin(t)) - a - b) + (a * b) @ chain_matrix(3) - a * b, b * (
            a - 0.3
        ) + b @ q @ chain_matrix(3) - b

    times = np.linspace(1, 12, 5)
    np.testing.assert_allclose(
        jm.simulate(model, (1, 1), times).densities,
        scipy_run(field, np.ones((2, 3)), times),
        atol=1e-7,
    )


def unchanged(x, p):
    return x


def crowded(x, p):
    return p.m * jm.hill(x.b, 1.0, 2.0), p.m / (1 + x.a)


@jax.jit
def moved_about(q, sizes, x0, m):
    model = jm.Model(
        ("a", "b"),
        jm.Map(unchanged),
        jm.DoubleJump(crowded, crowded),
        jm.network(q, sizes=sizes, normalise=True),
        {"m": m},
    )
    return jm.simulate(model, x0, np.arange(6)).densities


@given(st.integers(0, 10**6), st.floats(0.1, 1))
def test_movement_without_loss_conserves_numbers(seed, m):
    rng = np.random.default_rng(seed)
    q, sizes, x0 = (
        rng.random((5, 5)) * (rng.random((5, 5)) < 0.5),
        rng.uniform(0.1, 9, 5),
        rng.random((2, 5)),
    )
    densities = np.asarray(moved_about(q, sizes, x0, m))
    np.testing.assert_allclose(densities @ sizes, np.tile(x0 @ sizes, (6, 1)), rtol=1e-13)
    assert densities.min() >= 0
    assert abs(densities[-1] - x0).max() > 1e-4


def test_a_stiff_chain_is_marked_under_jit_and_otherwise_solved():
    model, x0 = logistic(jm.chain(1000), r=0.0, m=1e6), np.linspace(0, 1, 1000) ** 2
    run = jax.jit(lambda x0: jm.simulate(model, x0, [0, 0.1, 10]))(x0)
    assert run.status == jm.Status.STIFF
    assert np.isnan(run.densities[-1]).all()
    values, vectors = scipy.linalg.eigh(chain_matrix(1000) - np.eye(1000))
    wanted = vectors @ (np.exp(1e5 * values) * (x0 @ vectors))
    run = jm.simulate(model, x0, [0, 0.1, 10], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(run.densities[1, 0], wanted, atol=1e-6)
    np.testing.assert_allclose(run.densities[2, 0], x0.mean(), atol=1e-6)


def test_a_heteroclinic_cycle_stays_positive_without_creating_mass():
    def rates(a, b, c):
        return 1 - a - 0.8 * b - 1.3 * c, 1 - b - 0.8 * c - 1.3 * a, 1 - c - 0.8 * a - 1.3 * b

    model = jm.Model(
        ("a", "b", "c"), jm.Flow(lambda x, p: [u * r for u, r in zip(x, rates(*x), strict=True)])
    )
    times, x0 = np.linspace(0, 3000, 301), np.array([0.6, 0.6, 0.1])
    in_logs = scipy_run(lambda t, y: rates(*np.exp(y)), np.log(x0), times, max_step=5)
    # The time of a rare species' return is right only if atol is below its lowest density.
    found = jm.simulate(model, x0, times, atol=1e-200).densities[:, :, 0]
    assert 0 < found.min() < 1e-50
    np.testing.assert_allclose(np.log(found), in_logs, atol=1e-4)
    for rtol, atol in [(1e-3, 1e-6), (1e-6, 1e-9), (None, None)]:
        loose = jm.simulate(model, x0, times, rtol=rtol, atol=atol).densities
        assert 0 <= loose.min() < loose.max() < 1.01


def test_a_dying_population_keeps_its_relative_accuracy():
    times, x0 = np.linspace(0, 400, 5), np.array([1.0, 0.2, 0.0])
    model = jm.Model(["n"], jm.Flow(lambda x, p: -x.n), jm.Emigration(0.01), jm.chain(3))
    matrix = 0.01 * (chain_matrix(3) - np.eye(3))
    wanted = [np.exp(-t) * x0 @ scipy.linalg.expm(matrix * t) for t in times]
    found = jm.simulate(model, x0, times, atol=1e-200).densities[:, 0]
    assert found[-1].max() < 1e-170
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_trickle_colonises_an_empty_patch():
    run = jm.simulate(logistic(jm.ring(2), m=1e-8), [1, 0], [0, np.log(1e8), 40])
    np.testing.assert_allclose(run.densities[1:, 0, 1], [0.5, 1], atol=1e-4)


def test_blow_up_is_marked_and_a_quota_empties_a_stock():
    model = jm.Model(
        ["n"], jm.Flow(lambda x, p: p.a * x.n**2 - p.catch), params={"a": 1, "catch": 0}
    )
    with pytest.warns(jm.JaxmetaWarning, match="DIVERGED"):
        run = jm.simulate(model, [1], [0, 0.5, 2])
    np.testing.assert_allclose(run.densities.ravel(), [1, 2, np.nan], rtol=1e-7)
    run = jm.simulate(model.with_params(a=0, catch=1), [1], [0, 0.5, 2])
    np.testing.assert_allclose(run.densities.ravel(), [1, 0.5, 0])


def test_summaries_of_known_waves():
    times, place = np.arange(0, 40, 0.25), np.arange(4)
    run = jm.simulate(CYCLING, START, times)
    wave = np.sin(2 * np.pi * times / 10)[:, None]
    prey = 3 + wave * np.cos(np.pi * place) + 0.5 * wave * np.cos(np.pi * place / 2)
    run = jax.tree.map(
        lambda v: np.stack([prey, 3 + wave + 0 * place], 1) if v.ndim == 3 else v, run
    )
    summary = jm.summarise(run, after=10)
    np.testing.assert_allclose(summary.mean, 3)
    np.testing.assert_allclose(summary.amplitude, [0, 2], atol=1e-14)
    np.testing.assert_allclose(summary.spatial_variance, [(1 + 0.125) / 2, 0], atol=1e-14)
    np.testing.assert_allclose(summary.synchrony, [0, 1], atol=1e-14)
    np.testing.assert_allclose(
        jm.mode_shares(run).shares, [np.array([0, 1, 16, 1]) / 18, np.zeros(4)], atol=1e-14
    )
    with pytest.raises(ValueError, match="past the run's last time"):
        jm.summarise(run, after=50)
