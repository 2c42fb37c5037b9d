"""Environmental noise and fluctuating parameters. Tolerances are 4 standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxmeta as jm

STILL = jm.Map(lambda x, p: 1.0)
RICKER = jm.Map(lambda x, p: x.n * jnp.exp(p.r * (1 - x.n)))
LOGISTIC = jm.Flow(lambda x, p: p.r * x.n * (1 - x.n))


def replicates(model, x0, times, count, **options):
    """Densities as (seed, time, species, patch)."""
    found = jm.sweep(
        lambda m, seed: jm.simulate(m, x0, times, seed=seed, **options),
        model,
        {"seed": range(count)},
        progress=False,
    )
    assert not found.status.any()
    return found.densities.values


def is_normal(values, mean=0.0, sd=1.0):
    return scipy.stats.kstest(np.ravel(values), "norm", (mean, sd)).pvalue > 1e-4


def test_species_patches_and_generations_have_their_own_normal_draws():
    noise = jm.Environmental({"a": 0.5, "b": "s"})
    model = jm.Model(
        ["a", "b", "c"], jm.Map(lambda x, p: (1, 1, 1)), None, jm.ring(3), {"s": 2}, noise=noise
    )
    logs = np.log(replicates(model, [1, 1, 1], [0, 1, 2], 20_000)[:, 1:])
    assert is_normal(logs[:, :, 0], 0, 0.5) and is_normal(logs[:, :, 1], 0, 2)
    assert not logs[:, :, 2].any()
    for values in (logs, logs**2):
        assert (
            abs(np.corrcoef(values[:, :, :2].reshape(20_000, -1).T) - np.eye(12)).max()
            < 4 / 20_000**0.5
        )


def test_moran_theorem_and_memory():
    """Log-linear patches are as correlated as their weather; the variance is that of an AR(2)."""
    noise = jm.Environmental(0.3, correlation=0.6, memory=2)
    model = jm.Model("n", jm.Map(lambda x, p: x.n**0.5), None, jm.ring(2), noise=noise)
    logs = np.log(replicates(model, 1, [0, 40], 20_000)[:, 1, 0])
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(0.6, abs=4 * 0.64 / 20_000**0.5)
    a = 0.5 * np.exp(-1 / 2)
    assert is_normal(logs[:, 0], 0, 0.3 * np.sqrt((1 + a) / (1 - a) / 0.75))


PLACES = np.array([[0, 0], [1, 0], [0, 2.0]])
MATRIX = np.array([[1, -0.4, 0.2], [-0.4, 1, 0.5], [0.2, 0.5, 1]])


@pytest.mark.parametrize(
    ("space", "correlation", "with_first"),
    [
        (jm.chain(3), -0.5, [1, -0.5, -0.5]),
        (jm.chain(3), MATRIX, MATRIX[0]),
        (jm.ring(5), jm.kernels.Exponential(2.0), np.exp(-np.array([0, 1, 2, 2, 1]) / 2)),
        (jm.landscape(PLACES, 1, jm.kernels.Gaussian(1.0)), lambda d: 0.5**d, [1, 0.5, 0.25]),
        (
            jm.lattice(16, 17),
            lambda d, p: jnp.exp(-d / p.range),
            np.exp(-np.hypot(*np.divmod(np.arange(272), 17)) / 3),
        ),
    ],
    ids=["negative", "matrix", "kernel", "landscape", "embedded"],
)
def test_correlation_between_patches(space, correlation, with_first):
    model = jm.Model(
        "n", STILL, None, space, {"range": 3}, noise=jm.Environmental(1, correlation=correlation)
    )
    logs = np.log(jm.simulate(model, 1, np.arange(6001), seed=1).densities[1:, 0])
    np.testing.assert_allclose(logs[:, 0] @ logs / 6000, with_first, atol=4 * (2 / 6000) ** 0.5)


def test_geometric_brownian_motion_on_and_between_steps():
    model = jm.Model("n", jm.Flow(lambda x, p: 0.3 * x.n), noise=jm.Environmental(1.5))
    times = np.array([0, 0.03, 1, 2.05])
    logs = np.log(replicates(model, 1, times, 20_000, step=0.1)[:, :, 0, 0])
    for t, values in zip(times[1:], logs.T[1:], strict=True):
        assert is_normal(values, (0.3 - 1.5**2 / 2) * t, 1.5 * t**0.5)


def test_memory_in_a_flow_smooths_the_noise_and_moves_parameters():
    params = {"r": jm.fluctuating(0.1, 0.2, memory=2)}
    noise = jm.Environmental({"a": 0.5}, memory=2)
    model = jm.Model(["a", "b"], jm.Flow(lambda x, p: (0, p.r * x.b)), params=params, noise=noise)
    logs = np.log(replicates(model, [1, 1], [0, 3], 20_000, step=0.1)[:, 1, :, 0])
    smoothed = 3 - 2 * (1 - np.exp(-3 / 2))
    assert is_normal(logs[:, 0], -3 * 0.5**2 / 2, 0.5 * smoothed**0.5)
    assert is_normal(logs[:, 1], 0.3, 0.2 * (4 * smoothed) ** 0.5)


def test_the_strong_order_is_one():
    model = jm.Model("n", LOGISTIC, params={"r": 1}, noise=jm.Environmental(0.5))
    coarse, fine, exact = (
        replicates(model, 0.5, [0, 2], 2000, step=1 / 32, halvings=h)[:, 1] for h in (0, 2, 6)
    )
    assert np.log2(np.std(coarse - exact) / np.std(fine - exact)) / 2 == pytest.approx(1, abs=0.1)


def test_a_seed_gives_one_path_whatever_the_times_padding_or_back_end():
    noise = jm.Environmental(0.2, correlation=0.3, memory=1)
    params = {"r": 1, "m": jm.fluctuating(0.3, 0.02, memory=3)}
    for local, times in ((RICKER, [0, 1, 3, 6, 10]), (LOGISTIC, [0, 0.001, 0.002, 0.7, 3.333, 10])):
        model = jm.Model("n", local, jm.Emigration("m"), jm.ring(3), params, noise=noise)
        alone = jm.simulate(model, 0.5, times, seed=2**40 + 7).densities[-1]
        padded = jm.sweep(
            lambda m, seed: jm.simulate(m, 0.5, [0, 10], seed=seed),
            model,
            {"seed": [7, 2**40 + 7], "patches": [3, 6]},
            progress=False,
            backend="native",
        ).densities.values[:, 0, -1, :, :3]
        np.testing.assert_allclose(padded[1], alone, rtol=1e-10)
        assert abs(padded[0] - alone).max() > 1e-3


def test_a_run_can_be_carried_on_in_either_precision_and_a_parameter_can_be_its_seed():
    model = jm.Model("n", RICKER, None, jm.ring(3), {"r": 0.5, "k": 4}, noise=jm.Environmental(0.2))
    whole = jm.simulate(model, 1, [0, 5, 10], seed=4).densities
    later = jm.simulate(model.astype("float32"), whole[1], [5, 10], seed="k").densities
    assert later.dtype == np.float32
    np.testing.assert_allclose(later[1], whole[2], rtol=1e-5)


def test_pulses_fall_between_the_steps_of_a_noisy_flow():
    model = jm.Model("n", jm.Flow(lambda x, p: 1.0), noise=jm.Environmental("s"), params={"s": 0})
    model = model.with_pulses(jm.Pulse(lambda x, p: x.n / 2, [0.333, 1]))
    run = jm.simulate(model, 1, [0, 0.333, 0.335, 1, 2], seed=0)
    after = (1.333 / 2 + 0.667) / 2
    np.testing.assert_allclose(
        run.densities.ravel(), [1, 0.6665, 0.6685, after, after + 1], rtol=1e-12
    )


@pytest.mark.parametrize("local", [RICKER, LOGISTIC], ids=["map", "flow"])
def test_gradients_pass_through_the_noise(local):
    noise = jm.Environmental("s", correlation=lambda d, p: jnp.exp(-d / p.range))
    model = jm.Model(
        "n", local, jm.Emigration(0.1), jm.ring(4), {"r": 1, "s": 0.3, "range": 1}, noise=noise
    )

    @jax.jit
    @jax.value_and_grad
    def last(v):
        return jm.simulate(
            model.with_params(r=v[0], s=v[1], range=v[2]), 0.5, [0, 3], seed=1
        ).densities[-1, 0, 0]

    at = np.array([1, 0.3, 1])
    differences = [(last(at + h)[0] - last(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(last(at)[1], differences, rtol=1e-6)


def test_the_lyapunov_exponent_of_the_noisy_logistic_flow():
    model = jm.Model("n", LOGISTIC, params={"r": 1}, noise=jm.Environmental(0.8))
    found = jm.lyapunov(model, 1, 2000, seed=0)
    assert found.exponents[0] == pytest.approx(-(1 - 0.8**2 / 2), abs=4 * 0.8 / 2000**0.5)


def test_what_goes_wrong_in_a_sweep_has_a_status():
    params = {"r": 1, "s": 0.1, "m": jm.fluctuating(1, 0.1, memory=1)}
    model = jm.Model(
        "n", LOGISTIC, jm.Emigration("m"), jm.ring(2), params, noise=jm.Environmental("s")
    )
    points = {
        "r": [1, 400, 1, 1, 1],
        "s": [0.1, 0.1, -1, 0.1, 0.1],
        "m": [1, 1, 1, 0.01, 1],
        "seed": [0, 0, 0, 0, 0.5],
    }
    with pytest.warns(jm.JaxmetaWarning, match="shorter step"):
        found = jm.sweep(
            lambda m, seed: jm.simulate(m, 0.5, [0, 9], seed=seed),
            model,
            points=points,
            progress=False,
        )
    expected = ["SUCCESS", "ROUGH_STEP", "BAD_NOISE", "BAD_RATE", "BAD_NOISE"]
    assert [jm.Status(code).name for code in found.status.values] == expected


def noisy(noise=None, local=RICKER, space=None, **params):
    return jm.Model("n", local, None, space or jm.ring(3), {"r": 1} | params, noise=noise)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Environmental(-0.1), "sd must be at least 0"),
        (lambda: noisy(jm.Environmental("s"), s=-1), "sd .the parameter 's'. must be at least 0"),
        (lambda: noisy(jm.Environmental(1, memory="tau")), "unknown parameter 'tau'"),
        (lambda: jm.Environmental(1, correlation=1.2), "at most 1"),
        (lambda: jm.Environmental(1, correlation=2 * np.eye(2)), "diagonal"),
        (lambda: jm.Environmental(1, correlation=[[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: jm.Environmental(1, correlation=[[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: noisy(jm.Environmental(1, correlation=np.eye(2))), "has 3 patches"),
        (lambda: noisy(local=LOGISTIC, r=jm.fluctuating(1, 0.1)), "Give it memory="),
        (lambda: noisy(jm.fluctuating(1, 0.1)), "belongs in params"),
        (lambda: jm.simulate(noisy(jm.Environmental(1)), 1, [0, 1]), "seed is missing"),
        (lambda: jm.simulate(noisy(jm.Environmental(1)), 1, [0, 1], seed=-1), "whole number"),
        (
            lambda: jm.simulate(noisy(jm.Environmental(1), LOGISTIC), 1, [0, 1], seed=1, rtol=0.1),
            "step=",
        ),
        (
            lambda: jm.simulate(noisy(jm.Environmental(1, correlation=-0.9)), 1, [0, 1], seed=1),
            "least is -0.5",
        ),
        (
            lambda: jm.simulate(
                noisy(jm.Environmental(1, correlation=lambda d: d)), 1, [0, 1], seed=1
            ),
            "no noise on",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_correlation_falls_with_distance_on_a_large_map():
    places = np.random.default_rng(0).uniform(0, 300, (4200, 2))
    space = jm.landscape(places, 1, jm.kernels.Gaussian(1.0))
    model = jm.Model(
        "n", STILL, None, space, noise=jm.Environmental(1, correlation=jm.kernels.Exponential(10.0))
    )
    logs = np.log(jm.simulate(model, 1, np.arange(1001), seed=1).densities[1:, 0])
    distances = np.hypot(*(places - places[:1]).T)
    near = np.argsort(distances)[:40]
    np.testing.assert_allclose(
        logs[:, 0] @ logs[:, near] / 1000, np.exp(-distances[near] / 10), atol=4 * (2 / 1000) ** 0.5
    )


def test_a_parameter_that_comes_with_a_pulse_may_fluctuate():
    model = jm.Model("n", jm.Map(lambda x, p: x.n), None, jm.complete(1))
    harvest = jm.Pulse(lambda x, p: x.n * jnp.exp(p.effort), every=1)
    model = model.with_pulses(harvest, effort=jm.fluctuating(0.0, 0.1))
    path = jm.simulate(model, [1.0], np.arange(2001), seed=0).densities[:, 0, 0]
    assert np.diff(np.log(path)).std() == pytest.approx(0.1, rel=4 / np.sqrt(4000))
