"""`stability` and `floquet` at their default settings: hard cases, and what must not matter."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxmeta as jm

seeds = given(seed=st.integers(0, 10**6))


def river(n):
    return 0.9 * np.eye(n, k=1) + 0.05 * np.eye(n, k=-1)


def test_a_river_has_its_closed_form_however_it_is_numbered():
    n, order = 90, np.random.default_rng(0).permutation(90)
    shape = 18 ** (np.arange(n) / 2) * np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    for patches in (np.arange(n), np.arange(n)[::-1], order):
        space = jm.network(river(n)[np.ix_(patches, patches)])
        model = jm.Model(["n"], jm.Flow(lambda x, p: x.n * (1 - x.n)), jm.Emigration(2.0), space)
        found = jm.stability(model, [0.0])
        assert found.leading_growth == pytest.approx(2 * 0.18**0.5 * np.cos(np.pi / (n + 1)) - 1)
        np.testing.assert_allclose(found.shape[0], shape[patches] / shape.max(), atol=1e-6)


def test_a_seasonal_river_has_the_growth_of_its_mean():
    n, order = 40, np.random.default_rng(0).permutation(40)
    local = jm.Flow(lambda x, p, t: x.n * (1 + jnp.sin(2 * jnp.pi * t) - x.n))
    model = jm.Model(["n"], local, jm.Emigration(2.0), jm.network(river(n)[np.ix_(order, order)]))
    found = jm.floquet(model, [0.0], period=1)
    assert found.leading_growth == pytest.approx(2 * 0.18**0.5 * np.cos(np.pi / (n + 1)) - 1)


def test_an_eigenvalue_that_rounding_decides_is_in_doubt():
    """Six equal decay rates in a row, hidden by a rotation that no scaling undoes."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    a = turn @ (np.eye(6, k=1) - 1e-3 * np.eye(6)) @ turn.T
    model = jm.Model(list("abcdef"), jm.Flow(lambda x, p: p.a @ x), params={"a": a}, signed=True)
    with pytest.warns(jm.JaxmetaWarning, match="IN_DOUBT"):
        assert not jm.stability(model, np.zeros((6, 1))).stable
    assert jm.stability(model.with_params(a=a - 0.5 * np.eye(6)), np.zeros((6, 1))).stable


def test_the_end_of_a_run_names_the_loser_and_does_not_lead_to_the_saddle():
    def rivals(x, p):
        return x.a * (1 - x.a - 2 * x.b), x.b * (1 - x.b - 2 * x.a)

    model = jm.Model(["a", "b"], jm.Flow(rivals))
    for loser in (1e-7, 1e-200):
        with pytest.warns(jm.JaxmetaWarning, match="Extinct here: b. Pass allow_extinct"):
            assert jm.stability(model, (1, loser)).status == jm.Status.EXTINCT
        found = jm.stability(model, (1, loser), allow_extinct=True)
        assert (found.equilibrium.tolist(), found.extinct.tolist()) == ([1, 0], [False, True])
        assert found.leading_growth == pytest.approx(-1)


def test_an_unstable_forced_cycle_is_found_from_near_it_and_a_stable_one_from_afar():
    def seir(x, p, t):
        new = 1575 * (1 + 0.15 * jnp.cos(2 * jnp.pi * t)) * x.S * x.I
        return 0.02 * (1 - x.S) - new, new - 35.862 * x.E, 35.842 * x.E - 100.02 * x.I

    model, annual = jm.Model(["S", "E", "I"], jm.Flow(seir)), np.array([658e-4, 470e-6, 161e-6])
    near, far = (jm.floquet(model, off * annual, period=1) for off in (1.005, 1.1))
    assert near.multipliers[0, 0] == pytest.approx(-1.2107, abs=1e-4)
    assert (near.period, near.stable, far.period, far.stable) == (1, False, 2, True)


def test_a_cycle_through_a_deep_trough():
    """In 1 / n the logistic is linear; its multiplier is exp(-mean growth) whatever the seasons."""
    local = jm.Flow(lambda x, p, t: x.n * (2 + 400 * jnp.sin(2 * jnp.pi * t) - x.n))
    found = jm.floquet(jm.Model(["n"], local), [1.0], period=1)
    t = np.linspace(0, 1, 2001)
    gain = np.exp(2 * t + 200 / np.pi * (1 - np.cos(2 * np.pi * t)))
    assert found.state[0] == pytest.approx(np.expm1(2) / gain[:-1].mean(), rel=1e-6, abs=0)
    assert found.growth[0] == pytest.approx(-2)


def test_a_rule_that_jumps_gives_a_status_and_no_multipliers():
    def circling(x, p):
        pull, speed = 1 - x.u**2 - x.v**2, jnp.where(x.v > 0, 1.0, 2.0) + jnp.where(x.u > 0, 0, 3.0)
        return pull * x.u - speed * x.v + jnp.where(x.v > 0, 0.3, 0), pull * x.v + speed * x.u

    with pytest.warns(jm.JaxmetaWarning, match="NOT_SMOOTH"):
        jm.floquet(jm.Model(["u", "v"], jm.Flow(circling), signed=True), (0.5, 0.5))


def test_a_strong_allee_effect_points_to_front_speed():
    local = jm.Flow(lambda x, p: x.n * (x.n - 0.2) * (1 - x.n))
    model = jm.Model(["n"], local, jm.Emigration(1), jm.line(10, 16, jm.kernels.Gaussian(1.0)))
    with pytest.warns(jm.JaxmetaWarning, match="only a pushed front can spread.*front_speed"):
        jm.spread_speed(model)


def web(x, p):
    """A community with its equilibrium at 1, in any units. Patches differ in their pace."""
    return p.clock * p.pace * x * (p.a @ (x / p.unit - 1))


def leaving(x, p):
    return p.clock * p.m


WEB = jm.Model(
    ["a", "b", "c"],
    jm.Flow(web),
    jm.Emigration(leaving),
    jm.complete(3),
    {"a": -np.eye(3), "m": np.ones(3), "unit": np.ones(3), "clock": 1.0, "pace": 1.0},
)


def random_web(rng):
    return rng.normal(size=(3, 3)) - np.eye(3), 10 ** rng.uniform(-2, 0.5, 3)


@seeds
def test_the_verdict_is_what_a_simulation_does(seed):
    rng = np.random.default_rng(seed)
    a, m = random_web(rng)
    model = WEB.with_params(a=a, m=m)
    found = jm.stability(model, rng.uniform(0.7, 1.4, 3))
    assume(abs(found.leading_growth) > 0.02)
    times = np.linspace(0, 8 / abs(float(found.leading_growth)), 21)
    run = jm.simulate(model, 1 + 1e-5 * rng.normal(size=(3, 3)), times)
    assert bool(found.stable) == (abs(run.densities[-2:] - 1).max() < 2e-5)


@pytest.mark.parametrize("uneven", [False, True])
@seeds
def test_stability_is_the_same_in_any_order_and_units(uneven, seed):
    rng = np.random.default_rng(seed)
    (a, m), guess, pace = random_web(rng), rng.uniform(0.8, 1.25, 3), rng.uniform(0.5, 2, 3)

    def analysed(order, patches, unit, clock):
        own = jm.per_patch(pace[patches]) if uneven else 1.0
        model = WEB.with_params(
            a=a[np.ix_(order, order)], m=m[order], unit=unit, clock=clock, pace=own
        )
        return jm.stability(model, guess[order] * unit)

    plain, clock = analysed(np.arange(3), np.arange(3), np.ones(3), 1.0), 10 ** rng.uniform(-6, 6)
    other = analysed(rng.permutation(3), rng.permutation(3), 10 ** rng.uniform(-6, 6, 3), clock)
    assert (other.verdict, other.conserved) == (plain.verdict, 0)
    np.testing.assert_allclose(other.growth / clock, plain.growth, rtol=1e-7, atol=1e-10)


def predation(x, p):
    """`p.swap` exchanges the two species."""
    n, c = p.swap @ (x / p.unit)
    eaten = n * c / (1 + n)
    return p.clock * p.unit * (p.swap @ jnp.array([n * (1 - n / p.k) - eaten, eaten - 0.5 * c]))


CYCLING = jm.Model(
    ["a", "b"],
    jm.Flow(predation),
    jm.Emigration(leaving),
    jm.complete(3),
    {"swap": np.eye(2), "m": np.ones(2), "unit": np.ones(2), "clock": 1.0, "k": 4.0},
)


@settings(max_examples=10)
@seeds
def test_floquet_is_the_same_in_any_order_and_units(seed):
    rng = np.random.default_rng(seed)
    m, unit, clock = rng.random(2), 10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(-6, 6)
    model = CYCLING.with_params(k=rng.uniform(3.5, 8), m=m)
    plain = jm.floquet(model, (2.0, 1.0))
    changed = model.with_params(swap=np.eye(2)[::-1], m=m[::-1], unit=unit, clock=clock)
    other = jm.floquet(changed, unit * (1, 2))
    assert other.verdict == plain.verdict
    assert other.period * clock == pytest.approx(float(plain.period), rel=1e-8)
    np.testing.assert_allclose(other.growth / clock, plain.growth, rtol=1e-5)
