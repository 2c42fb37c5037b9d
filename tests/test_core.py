"""A model cannot go stale, a failure cannot be lost, and results are easy to hold."""

import copy
import pickle
import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
import xarray as xr
from jax import lax
from support import logistic, predation, ring_matrix, scipy_run

import jaxmeta as jm

PREDATION = jm.catalogue.rosenzweig_macarthur(jm.ring(3))


def test_a_model_keeps_what_its_functions_said_when_it_was_built():
    notebook = {"jnp": jnp, "table": np.zeros(2)}
    exec("def ricker(x, p): return x.n * jnp.exp(1 - x.n / (capacity() + table[0]))", notebook)
    exec("def leaving(x, p, jump): return m * (jump(x.n) - x.n)", notebook)
    local, movement, models = jm.Map(notebook["ricker"]), jm.Movement(notebook["leaving"]), {}
    for K, extra, m in [(1, 0, 0.1), (5, 0, 0.1), (5, 2, 0.1), (5, 2, 0.3)]:
        exec(f"m = {m}; table[0] = {extra}\ndef capacity(): return {K}", notebook)
        models[K + extra, m] = jm.Model(["n"], local, movement, jm.ring(2), {"unused": 1})
    exec("m = 0.9; table[0] = 100", notebook)
    for (K, m), model in models.items():
        for same in (model, copy.deepcopy(model.astype("float32").with_params(unused=2))):
            assert jm.rates(same, [[K, 0]])[0].tolist() == pytest.approx([K * (1 - m), K * m])
        swept = jm.sweep(lambda m, g: jm.stability(m, g).equilibrium, model, {"g": [0.9 * K]})
        np.testing.assert_allclose(swept["value"], K)


def test_behaviour_keeps_its_functions_too():
    rate = {"back": 1.0}

    def build():
        return jm.Behaviour({"n": ("a", "b")}, lambda x, p: (0.0, 0.0), switching, 0.0)

    def switching(x, p):
        return {("a", "b"): 1.0, ("b", "a"): rate["back"]}

    first = build()
    rate["back"] = 3.0
    for behaviour, back in [(first, 1), (build(), 3)]:
        assert behaviour.fast_state([1.0]).densities[0] == pytest.approx(back / (1 + back))
        assert jm.rates(behaviour.full(1.0), (0, 1))[0, 0] == back


class Scaled(eqx.Module):
    rate: jax.Array

    def __call__(self, x, p):
        return self.rate * x.n


def test_a_recorded_function_can_still_be_differentiated_replaced_and_pickled():
    def last(model):
        return jm.simulate(model, [1.0], [0, 3]).densities[-1, 0, 0]

    assert jax.grad(lambda a: last(jm.Model(["n"], jm.Map(lambda x, p: a * x.n))))(2.0) == 12
    model = jm.Model(["n"], jm.Map(Scaled(jnp.array(2.0))))
    assert eqx.filter_grad(last)(model).local.rule.function.rate == 12
    assert last(eqx.tree_at(lambda m: m.local.rule.function.rate, model, jnp.array(3.0))) == 27
    assert last(eqx.tree_at(lambda m: m.local, model, jm.Map(lambda x, p: 4 * x.n))) == 64
    assert last(pickle.loads(pickle.dumps(model))) == 8


@pytest.mark.parametrize("draw", [np.random.normal, random.random, np.random.default_rng(0).random])
def test_a_random_draw_in_a_rule_is_warned_of(draw):
    with pytest.warns(jm.JaxmetaWarning, match="one draw would serve every patch"):
        jm.Model(["n"], jm.Map(lambda x, p: x.n * jnp.exp(0.2 * draw())))


def total(m, x=0.5):
    return jm.simulate(m, x * jnp.array([[1, 1.2, 1.4]]), [0, 3]).densities[-1].sum()


STARTS = np.array([0.4, 0.5])
TRANSFORMED = {
    "jit": jax.jit(total),
    "grad": lambda m: jax.grad(total, 1)(m, 0.5),
    "grad of jit": lambda m: jax.grad(jax.jit(total), 1)(m, 0.5),
    "vmap": lambda m: jax.vmap(total, (None, 0))(m, STARTS),
    "scan": lambda m: lax.map(lambda x: total(m, x), STARTS),
    "grad of scan": lambda m: jax.grad(lambda v: lax.map(lambda x: total(m, x), v).sum())(STARTS),
    "checkpoint": lambda m: jax.grad(jax.checkpoint(lambda x: total(m, x)))(0.5),
    "vmap of while": lambda m: jax.vmap(
        lambda x: lax.while_loop(lambda v: v < 0.6, lambda v: v + 0.15 + 0 * total(m, v), x)
    )(STARTS),
    "cond": lambda m: lax.cond(m.params["m"] > 0, lambda: total(m), lambda: 0.0),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_status_reaches_the_sweep_through_the_users_own_transformations(name):
    model = logistic(jm.ring(3), jm.Map, r=2.0)
    with pytest.warns(jm.JaxmetaWarning, match="BAD_RATE"):
        found = jm.sweep(TRANSFORMED[name], model, {"m": [0.1, 1.5]})
    assert found.status.values.tolist() == [0, jm.Status.BAD_RATE]
    np.testing.assert_allclose(found["value"][0], TRANSFORMED[name](model))


def test_a_branch_that_is_not_taken_fails_nothing_and_axes_keep_their_names_under_jit():
    @jax.jit
    def analysis(m):
        run = jm.simulate(m.with_params(m=0.1), [0.5], [0, 1, 4])
        return {
            "n": run.densities,
            "sum": lax.cond(m.params["m"] < 1, lambda: total(m), lambda: 0.0),
        }

    found = jm.sweep(analysis, logistic(jm.ring(3), jm.Map), {"m": [0.1, 1.5]})
    assert not found.status.any()
    assert found.n.dims == ("m", "time", "species", "patch")
    assert found.time.values.tolist() == [0, 1, 4]


def test_sweeping_a_parameter_that_nothing_reads_is_warned_of():
    model = jm.Model(["n"], jm.Flow(lambda x, p: p.r * x.n * (1 - x.n)), params={"r": 1, "K": 2})
    with pytest.warns(jm.JaxmetaWarning, match="'K' is swept, but neither"):
        jm.sweep(lambda m: jm.stability(m, [1]), model, {"r": [1, 2], "K": [1, 2]})
    found = jm.sweep(lambda m: jm.stability(m, m.params["K"]), model, {"K": [1, 2]})
    np.testing.assert_allclose(found.equilibrium, 1)


def test_rates_and_jacobian_are_those_of_the_whole_system():
    x, field = np.array([[4, -0.1, 1], [1, 1, 0.5]]), predation(ring_matrix(3))
    np.testing.assert_allclose(jm.rates(PREDATION, x), field(0, x), atol=1e-14)
    wanted = support.jacobian(lambda v: field(0, v), x)
    np.testing.assert_allclose(jm.jacobian(PREDATION, x), wanted, atol=1e-14)
    np.testing.assert_allclose(jm.rates(PREDATION), 0, atol=1e-14)


def community(k, rule=lambda x, p: x * (p.r - p.A @ x), movement=None):
    rng = np.random.default_rng(k)
    A = np.eye(k) + rng.uniform(0, 0.5 / k, (k, k))
    params = {"A": A, "r": A.sum(1), "m": rng.uniform(0, 1, k)}
    movement = movement or jm.Emigration(lambda x, p: p.m * x / x.sum())
    return jm.Model([f"n{i}" for i in range(k)], jm.Flow(rule), movement, jm.ring(3), params)


@pytest.mark.parametrize("k", [1, 3, 7])
def test_a_community_reads_as_mathematics(k):
    model, q = community(k), ring_matrix(3)
    A, r, m = (np.asarray(model.params[name]) for name in "Arm")

    def field(t, x):
        leaving = m[:, None] * x**2 / x.sum(0)
        return x * (r[:, None] - A @ x) + leaving @ q - leaving

    x = np.linspace(0.5, 2, 3 * k).reshape(k, 3)
    np.testing.assert_allclose(
        jm.simulate(model, x, [0, 2]).densities, scipy_run(field, x, [0, 2]), 1e-7
    )
    wanted = np.linalg.eigvals(support.jacobian(lambda v: field(0, v), np.ones((k, 3))))
    assert support.spectra_differ(jm.stability(model, np.ones(k)).eigenvalues, wanted) < 1e-10

    def spelled_otherwise(x, p):
        return (
            p.r * x - jnp.exp(jnp.log(x)) * (A @ x) + 0 * (1 / x + 2**x - x**2 + (x > 1) + abs(-x))
        )

    def moving(x, p, jump):
        leaving = x * p.m * x / jnp.sum(x)
        return jump(leaving) - leaving

    other = community(k, spelled_otherwise, jm.Movement(moving))
    np.testing.assert_allclose(jm.rates(other, x), field(0, x), atol=1e-13)


def test_the_program_of_a_community_does_not_grow_with_it():
    def length(k):
        model = community(k)
        return str(jax.make_jaxpr(lambda x: jm.simulate(model, x, [0, 1]))(np.ones(k))).count(" = ")

    assert length(50) <= 1.1 * length(5)


def test_densities_are_still_a_named_tuple():
    def rule(x, p):
        total, b = x
        return x._replace(sum=x.sum + b)[:1] + (x + (total,))[2:]  # noqa: RUF005

    assert jm.rates(jm.Model(["sum", "b"], jm.Map(rule)), (1, 2)).ravel().tolist() == [3, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Model(["n"], jm.Flow(lambda t, x, p: -x[0])), "takes the time first"),
        (lambda: jm.Model(["n"], jm.Flow(lambda t, y: -y[0])), "takes the time first"),
        (lambda: jm.Model(["n"], jm.Flow(lambda s, y, p: -y.n)), "takes the time first"),
        (lambda: jm.Model(["a", "b"], jm.Flow(lambda x, p: np.exp(x))), "Use jax.numpy"),
        (
            lambda: jm.sweep(lambda m: np.log(m.params["r"]), logistic(), {"r": [1]}),
            "Use jax.numpy",
        ),
        (lambda: jm.sweep(lambda m: float(m.params["r"]), logistic(), {"r": [1]}), "Use jax.numpy"),
        (lambda: jm.sweep(lambda m: jm.stability(m).verdict_name, PREDATION), "has no name under"),
        (lambda: jm.stability(PREDATION, (1, 1), x0=(1, 1)), "two names for the same"),
        (lambda: jm.simulate(PREDATION, (1, 2)), "times is missing"),
        (lambda: jm.lyapunov(logistic(), duration=5), "x0 is missing"),
        (
            lambda: jm.Model(["a", "b"], jm.Flow(lambda x, p: x), jm.Emigration((1, 2, 3))),
            "^Emigration returned",
        ),
    ],
)
def test_common_mistakes_get_our_own_messages(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_call_needs_no_start_that_the_model_knows():
    model, times = jm.catalogue.hierarchical_ricker(jm.ring(2), r2=5.4, beta=1.0), [0, 1, 2]
    for run in (
        jm.simulate(model, times),
        jm.simulate(model, times=times),
        jm.simulate(model, times, guess=(1, 0.4)),
    ):
        np.testing.assert_allclose(run.densities[0, :, 0], (1, 0.4))
    # The guess is an unstable equilibrium, which the orbit must leave.
    assert jm.attractor(model, 500).kind_name == "periodic"
    assert jm.floquet(model).period == 2
    assert jm.stability(model, x0=(1, 0.4)).verdict_name == "unstable_alone"


def test_a_result_converts_to_what_a_sweep_gives():
    def analysis(m):
        return jm.simulate(m, (1, 2), [0, 1, 3])

    run = analysis(PREDATION)
    assert run.status_name == "success"
    swept = jm.sweep(analysis, PREDATION, {"k": [4.0]}).squeeze("k", drop=True)
    xr.testing.assert_allclose(run.to_xarray(), swept)
    assert run.to_xarray().status.attrs == swept.status.attrs
    many = jax.vmap(lambda k: jm.stability(PREDATION.with_params(k=k)))(np.array([3.0, 8.0]))
    assert many.verdict_name.tolist() == ["stable", "unstable_alone"]
    assert many.to_xarray().growth.dims == ("member_0", "mode")
