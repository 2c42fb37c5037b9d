"""At default settings a flow gets the right answer, or a status that names the cause."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erf, ive
from support import logistic, scipy_run

import jaxmeta as jm


def one_species(rate, **params):
    return jm.Model(["n"], jm.Flow(rate), params=params)


def last(model, x0, end, **options):
    return jm.simulate(model, x0, [0, end], **options).densities[-1, :, 0]


def dipping(x, p):
    """The log of n is depth (clock - 1)^2 - depth."""
    return 1.0, 2 * p.depth * (x.clock - 1) * x.n


@pytest.mark.parametrize("solver", ["explicit", "stiff"])
def test_a_rare_density_keeps_its_accuracy_through_a_trough(solver):
    model = jm.Model(["clock", "n"], jm.Flow(dipping), params={"depth": 1.0})
    depths, times = np.log([1e20, 1e100, 1e200, 1e300]), np.linspace(0, 2, 9)
    depths[-1] += 50
    with pytest.warns(jm.JaxmetaWarning, match="UNDERFLOW"):
        found = jm.sweep(
            lambda m: jm.simulate(m, (0, 1), times, solver=solver), model, {"depth": depths}
        )
    assert found.status.values.tolist() == [0, 0, 0, jm.Status.UNDERFLOW]
    wanted = np.exp(depths[:3, None] * ((times - 1) ** 2 - 1))
    np.testing.assert_allclose(found.densities[:3, :, 1, 0], wanted, rtol=2e-5)


def test_a_gradient_passes_through_a_trough_and_an_atol_keeps_its_meaning():
    model = jm.Model(["clock", "n"], jm.Flow(dipping), params={"depth": 200.0})
    slope = jax.grad(lambda d: jnp.log(last(model.with_params(depth=d), (0, 1), 1.5)[1]))(200.0)
    assert slope == pytest.approx(-0.75, rel=1e-6)
    steps = [jm.simulate(model, (0, 1), [0, 1], atol=atol).steps for atol in (None, 1e-9)]
    assert steps[1] < steps[0] / 3


def test_an_invasion_of_empty_patches_runs_and_its_tail_is_right():
    model = jm.Model(["n"], jm.Flow(lambda x, p: 0.5 * x.n), jm.Emigration(1.0), jm.ring(201))
    run, distances = jm.simulate(model, np.eye(201)[100], [0, 20]), abs(np.arange(201) - 100)
    wanted = np.exp(10) * ive(distances, 20)
    np.testing.assert_allclose(run.densities[-1, 0, 60:141], wanted[60:141], rtol=1e-5)
    assert run.steps < 600


def test_rounding_in_a_rare_densitys_rate_does_not_stall_the_run():
    # Below 1e-8, 1 - exp(-n) has lost half of its digits.
    run = jm.simulate(
        one_species(lambda x, p: x.n - 2 * (1 - jnp.exp(-x.n))), [1e-3], [0, 15, 1000]
    )
    wanted = scipy_run(lambda t, n: n + 2 * np.expm1(-n), [1e-3], [0, 15], atol=1e-30)[-1]
    np.testing.assert_allclose(run.densities[1, 0], wanted, rtol=1e-4)
    assert run.steps < 50_000


SEASONS = {
    "a day a year": (lambda t: (t % 365 > 200) & (t % 365 < 201), 200.0),
    "the crest of a sine": (
        lambda t: jnp.sin(2 * jnp.pi * t / 365) > 0.9999,
        200 * 365 * np.arccos(0.9999) / np.pi,
    ),
    "one bump": (lambda t: jnp.exp(-((t - 31234) ** 2) / 4), 2 * np.sqrt(np.pi)),
    "a bump a year": (lambda t: jnp.exp(-((t % 365 - 100) ** 2)), 200 * np.sqrt(np.pi) * erf(100)),
    "a smooth step": (lambda t: jnp.tanh(9 * (t - 5000)) - jnp.tanh(9 * (t - 5002)), 4.0),
    "a table": (
        lambda t: jnp.interp(t, np.array([0, 9000, 9001, 9002.0]), np.array([0, 0, 3, 0.0])),
        3.0,
    ),
    "a day of a list": (lambda t: jnp.eye(365)[77][(t % 365).astype(int)], 200.0),
}


@pytest.mark.parametrize("name", SEASONS)
def test_no_season_is_stepped_over(name):
    season, total = SEASONS[name]
    found = last(one_species(lambda x, p, t: -0.01 * season(t) * x.n), [1.0], 200 * 365)
    assert np.log(found[0]) == pytest.approx(-0.01 * total, rel=2e-6)


def test_seasons_may_differ_by_patch_and_have_derivatives():
    def rate(x, p, t):
        return jnp.where((t % 10 >= p.opens) & (t % 10 < 9), -0.1, 0.0) * x.n

    opens = np.array([8.9, 3.0])
    model = jm.Model(["n"], jm.Flow(rate), None, jm.ring(2), {"opens": jm.per_patch(opens)})

    def logs(opens):
        run = jm.simulate(model.with_params(opens=jm.per_patch(opens)), [1.0], [0, 25, 30])
        return jnp.log(run.densities[-1, 0]) @ np.array([1, 2])

    value, slopes = jax.value_and_grad(logs)(opens)
    assert value == pytest.approx(-0.3 * (0.1 + 2 * 6), rel=1e-7)
    np.testing.assert_allclose(slopes, [0.3, 0.6], rtol=1e-6)


@pytest.mark.parametrize("solver", ["explicit", "stiff"])
@pytest.mark.parametrize("guarded", [False, True])
def test_a_stock_under_a_fixed_quota_stays_at_zero(solver, guarded):
    def rate(x, p):
        return x.n * (1 - x.n) - jnp.where(x.n > 0, 0.5, 0.5 * (not guarded)), x.n

    end = quad(lambda n: 1 / (0.5 - n * (1 - n)), 0, 1)[0]
    total = quad(lambda n: n / (0.5 - n * (1 - n)), 0, 1)[0]
    times = [0, end - 1e-3, end + 1e-3, 50]
    run = jm.simulate(jm.Model(["n", "total"], jm.Flow(rate)), (1, 0), times, solver=solver)
    np.testing.assert_allclose(run.densities[1:, 0, 0], [5e-4, 0, 0], rtol=1e-3)
    assert run.densities[-1, 1, 0] == pytest.approx(total, rel=1e-7)
    assert run.steps < 1000


def test_a_stock_that_ran_out_can_refill_and_a_root_reaches_zero():
    def rate(x, p, t):
        return t - 2.0, -jnp.sqrt(x.b)

    run = jm.simulate(jm.Model(["a", "b"], jm.Flow(rate)), (1, 1), [0, 1, 3, 4])
    np.testing.assert_allclose(run.densities[1:, :, 0], [[0, 0.25], [0.5, 0], [2, 0]], atol=1e-7)


def test_states_that_are_no_densities_are_not_held_at_zero_in_silence():
    model = jm.Model(["u", "v"], jm.Flow(lambda x, p: (x.v, -x.u)))
    with pytest.warns(jm.JaxmetaWarning, match="signed=True"):
        assert jm.simulate(model, (1, 1), [0, 2 * np.pi]).status_name == "negative_density"


def test_exponents_are_not_given_for_a_density_that_ran_out():
    model = jm.Model(["n", "m"], jm.Flow(lambda x, p: (x.n * (1 - x.n) - 0.5, x.m * (1 - x.m))))
    with pytest.warns(jm.JaxmetaWarning, match="RAN_OUT"):
        assert np.isnan(jm.lyapunov(model, (1, 0.5), 50).exponents).all()
    found = jm.attractor(model, (1, 0.5), 50)
    assert (found.kind_name, found.persists.tolist()) == ("fixed", [False, True])


def test_a_threshold_that_traps_the_state_ends_soon():
    def rate(x, p):
        return x.n * (1 - x.n) - jnp.where(x.n > 0.5, p.harvest, 0), x.n - x.other

    model = jm.Model(["n", "other"], jm.Flow(rate), params={"harvest": 1.0})
    with pytest.warns(jm.JaxmetaWarning, match="jm.hill"):
        found = jm.sweep(
            lambda m: jm.simulate(m, (0.9, 3), [0, 100]),
            model,
            {"harvest": [0.1, *np.geomspace(0.26, 30, 15)]},
        )
    assert found.status.values.tolist() == [0] + [jm.Status.TRAPPED] * 15
    assert found.steps.max() < 10_000


def test_a_run_that_cannot_end_is_stopped():
    model = jm.Model(["u", "v"], jm.Flow(lambda x, p: (x.v, -x.u)), signed=True)
    with pytest.warns(jm.JaxmetaWarning, match="TOO_MANY_STEPS"):
        assert jm.simulate(model, (1, 0), [0, 1e10]).steps < 5000


@pytest.mark.parametrize(
    "solver", [diffrax.KenCarp4(), diffrax.Dopri8(), diffrax.HalfSolver(diffrax.ImplicitEuler())]
)
def test_any_adaptive_diffrax_solver_works(solver):
    rtol = 1e-8 if not isinstance(solver, diffrax.HalfSolver) else 1e-6
    run = jm.simulate(logistic(jm.ring(2)), [0.1], [0, 1, 3], solver=solver, rtol=rtol)
    np.testing.assert_allclose(
        run.densities[:, 0, 0], 1 / (1 + 9 * np.exp(-run.times)), rtol=2e3 * rtol
    )


def food_web(x, p):
    return x * (p.r + p.A @ (x / (1 + p.h * x)) - p.crowding * x)


def random_web(seed):
    """A resource and two consumers on an uneven network, often with deep troughs."""
    rng = np.random.default_rng(seed)
    attack = np.triu(rng.uniform(0.2, 3, (3, 3)), 1)
    q = rng.uniform(0, 1, (3, 3))
    params = {
        "r": rng.uniform(0.2, 1, 3) * [1, -1, -1],
        "A": 0.5 * attack.T - attack,
        "h": rng.uniform(0, 0.3, 3),
        "crowding": np.array([0.05, 0, 0]),
        "m": 10 ** rng.uniform(-3, 0, 3),
    }
    return (
        params,
        q / q.sum(1, keepdims=True),
        10 ** rng.uniform(-30, 1, (3, 1)) * rng.uniform(0.5, 2, (3, 3)),
    )


TIMES = np.linspace(0, 100, 11)


@jax.jit
def run_web(params, q, x0, times):
    model = jm.Model(
        list("abc"), jm.Flow(food_web), jm.Emigration(lambda x, p: p.m), jm.network(q), params
    )
    run = jm.simulate(model, x0, times)
    return run.densities, run.status


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_random_food_webs_equal_scipy_in_log_coordinates(seed):
    params, q, x0 = random_web(seed)
    r, h, crowding, m = (params[name][:, None] for name in ("r", "h", "crowding", "m"))

    def field(t, logs):
        x = np.exp(logs)
        arriving = (np.exp(logs[:, :, None] - logs[:, None]) * q[None]).sum(1)
        return r + params["A"] @ (x / (1 + h * x)) - crowding * x + m * (arriving - 1)

    densities, status = run_web(params, q, x0, TIMES)
    assert status == 0
    np.testing.assert_allclose(
        np.log(densities), scipy_run(field, np.log(x0), TIMES, atol=1e-11), atol=1e-4
    )


@given(st.integers(0, 10**6))
def test_a_run_does_not_depend_on_order_or_units(seed):
    (params, q, x0), rng = random_web(seed), np.random.default_rng(seed + 1)
    x0[1, 1:] = 0
    patches, species = rng.permutation(3), rng.permutation(3)
    unit, pace = 10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-6, 6)
    other = {
        "r": (pace * params["r"])[species],
        "A": (pace * params["A"] / unit)[np.ix_(species, species)],
        "h": (params["h"] / unit)[species],
        "crowding": (pace * params["crowding"] / unit)[species],
        "m": (pace * params["m"])[species],
    }
    order = np.ix_(species, patches)
    found, status = run_web(
        other, q[np.ix_(patches, patches)], (unit[:, None] * x0)[order], TIMES / pace
    )
    wanted = unit[:, None] * np.asarray(run_web(params, q, x0, TIMES)[0])
    assert status == 0
    np.testing.assert_allclose(found, wanted[:, species][:, :, patches], rtol=1e-6)
