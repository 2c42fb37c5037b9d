"""Linear theory against closed forms and long runs; invaders; synchrony; analyses that drop the noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from test_noise import LOGISTIC, RICKER, replicates

import jaxmeta as jm
from jaxmeta._cli.main import main


def test_a_ricker_ring_has_the_closed_form_variance_spectrum_and_gradient():
    noise = jm.Environmental("s", correlation=0.3)
    model = jm.Model(
        "n", RICKER, jm.Emigration(0.2), jm.ring(4), {"r": 1.6, "s": 0.1}, noise=noise, guess=1
    )
    moved = 1 + 0.2 * (np.cos(np.pi / 2 * np.arange(4)) - 1)
    slope, added = -0.6 * moved, 0.01 * moved**2 * np.array([1.9, 0.7, 0.7, 0.7])
    found = jm.fluctuations(model)
    np.testing.assert_allclose(found.mode_variance[0], added / (1 - slope**2))
    np.testing.assert_allclose(found.variance, np.mean(added / (1 - slope**2)))
    gain = abs(np.exp(1j * np.asarray(found.frequencies))[None] - slope[:, None]) ** -2
    np.testing.assert_allclose(found.power[0], added[:, None] * gain / np.pi)
    by_sd = jax.jit(jax.grad(lambda s: jm.fluctuations(model.with_params(s=s)).variance[0, 0]))(0.1)
    assert by_sd == pytest.approx(2 * found.variance[0, 0] / 0.1)
    with pytest.warns(jm.JaxmetaWarning, match="not stable"):
        swept = jm.sweep(
            jm.fluctuations, model, {"r": [1.6, 2, 2.1], "patches": [4, 6]}, progress=False
        )
    np.testing.assert_allclose(swept.correlation[0, 0, :, :4, :4], found.correlation)
    assert (swept.status[1:] == jm.Status.NOT_STATIONARY).all()


def host_and_parasitoid():
    def local(x, p):
        escaped = (1 + x.b) ** -0.6
        return x.a * jnp.exp(p.r * (1 - x.a / 4)) * escaped, x.a * (1 - escaped) + 0.2

    noise = [jm.Demographic(4e3), jm.Environmental((0.01, 0.02), correlation=0.5, memory=2)]
    movement = jm.DoubleJump(lambda x, p: (p.m * x.a**2 / (4 + x.a**2), 0.3), 0.4)
    params = {"r": 1, "m": jm.fluctuating(0.8, 0.02, memory=1)}
    return jm.Model(
        ["a", "b"], jm.Map(local), movement, jm.chain(3), params, noise=noise, guess=[2, 1]
    )


def predator_and_prey():
    def local(x, p):
        return x.a * (1 - x.a / 2 - x.b), x.b * (x.a - 1)

    noise = jm.Environmental((0.02, 0.01), correlation=lambda d: 0.5**d, memory=0.5)
    params = {"D": jm.fluctuating(0.3, 0.02, memory=1)}
    return jm.Model(
        ["a", "b"],
        jm.Flow(local),
        jm.Emigration("D"),
        jm.ring(4),
        params,
        noise=noise,
        guess=[1, 0.5],
    )


@pytest.mark.parametrize(
    ("build", "options"), [(host_and_parasitoid, {}), (predator_and_prey, {"step": 0.05})]
)
def test_modes_and_the_full_system_agree_with_each_other_and_with_runs(build, options):
    model = build()
    by_modes = jm.fluctuations(model)
    full = jm.fluctuations(model, by_modes.equilibrium)
    assert (by_modes.method, full.method) == ("modes", "full")
    for name in ("variance", "correlation", "mode_variance"):
        np.testing.assert_allclose(getattr(full, name), getattr(by_modes, name), rtol=1e-8)
    x = replicates(model, by_modes.equilibrium, [0, 25], 8000, **options)[:, 1]
    np.testing.assert_allclose(x.var(0), by_modes.variance, rtol=4 * (2 / 8000) ** 0.5)
    np.testing.assert_allclose(np.corrcoef(x[:, 0].T), by_modes.correlation[0], atol=4 / 8000**0.5)


def test_the_power_of_a_flow_integrates_to_its_variance():
    noise = jm.Environmental(0.1, memory=0.5)
    space = jm.network([[0, 1], [0.5, 0.5]], sizes=[1, 3])
    model = jm.Model(
        "n",
        LOGISTIC,
        jm.Emigration(0.3),
        space,
        {"r": jm.fluctuating(1, 0.2, memory=2)},
        noise=noise,
    )
    frequencies = np.linspace(0, 200, 2001)
    found = jm.fluctuations(model, 1, frequencies=frequencies)
    np.testing.assert_allclose(
        np.trapezoid(np.asarray(found.power), frequencies), found.mode_variance, rtol=1e-5
    )


def test_a_rare_invader_grows_at_the_rate_that_the_residents_mean_allows():
    """The noisy logistic resident has the mean 1 - sd^2 / 2."""
    local = jm.Flow(lambda x, p: (x.a * (1 - x.a - x.b), x.b * (0.5 - 0.8 * x.a - x.b)))
    model = jm.Model(["a", "b"], local, noise=jm.Environmental((0.9, 0.2)))
    found = jm.invasion(model, [1, 1], 4000, invader="b", seed=0)
    assert found.error < 0.02
    assert found.growth == pytest.approx(0.5 - 0.8 * (1 - 0.405) - 0.02, abs=4 * float(found.error))
    assert jm.invasion(model.without_noise(), [1, 1], 50, invader="b").growth == pytest.approx(-0.3)


def test_the_correlogram_is_the_mean_correlation_at_each_distance():
    model = jm.Model(
        "n", RICKER, jm.Emigration(0.3), jm.ring(6), {"r": 0.5}, noise=jm.Environmental(0.2)
    )
    run = jm.simulate(model, 1, np.arange(200), seed=0)
    found, matrix = (
        jm.correlogram(run, after=20, log=True),
        np.corrcoef(np.log(run.densities[20:, 0]).T),
    )
    np.testing.assert_allclose(
        found.correlation[0], [np.roll(matrix, d, 1).diagonal().mean() for d in (1, 2, 3)]
    )
    assert found.distance.tolist() == [1, 2, 3] and found.pairs.tolist() == [6, 6, 3]


def test_deterministic_analyses_say_that_they_leave_the_noise_out_and_a_fit_refuses_it():
    model = jm.Model("n", RICKER, params={"r": jm.fluctuating(0.5, 0.1)}, guess=1)
    found = jm.stability(model)
    assert found.leading_growth == pytest.approx(np.log(0.5)) and "left out" in found.noise
    assert (
        "left out"
        in jm.sweep(lambda m: jm.stability(m).growth, model, {"r": [1]}, progress=False).noise
    )
    assert "noise" not in jm.stability(model.without_noise()).to_xarray().attrs
    with pytest.raises(ValueError, match="without_noise"):
        jm.fit_model(model, [[1, 2, 3]], ["r"], times=[0, 1, 2])


def test_a_study_file_states_noise_and_reports_the_risk(tmp_path, capsys):
    (tmp_path / "few.py").write_text(
        "import jaxmeta as jm\nmodel = jm.Model('n', jm.Map(lambda x, p: p.R), params={'R': 1})"
    )
    (tmp_path / "s.toml").write_text(
        'model.python = "few.py"\nmodel.params = {R = {mean = 1, sd = "s"}, s = 0.2, k = 1}\n'
        'model.noise = {kind = "demographic", size = "k"}\n'
        'analysis = {kind = "extinction", duration = 1, x0 = [1]}\n'
        "axes = {k = [1, 2], seed = {from = 1, to = 9000}}"
    )
    assert main(["run", str(tmp_path / "s.toml")]) == 0
    assert "k = 2, n: risk 0.1" in capsys.readouterr().out
    risk = jm.extinction_risk(xr.load_dataset(tmp_path / "s.nc"), level=0.9999).sel(species="n")
    exact = np.exp(-risk.k + (0.2 * risk.k) ** 2 / 2)
    assert (risk.low < exact).all() and (exact < risk.high).all()
