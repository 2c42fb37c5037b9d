"""Harvests, stocking and breeding at stated times."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import logistic_growth

import jaxmeta as jm


def harvested(space=None, kind=jm.Flow, **calendar):
    pulse = jm.Pulse(lambda x, p: (1 - p.h) * x.n, **(calendar or {"every": "T"}))
    params = {"r": 1.0, "m": 0.2, "h": 0.3, "T": 1.0}
    return jm.Model(["n"], kind(logistic_growth), jm.Emigration("m"), space, params, pulses=[pulse])


def grown(n, time, r=1.0):
    return 1 / (1 + (1 / n - 1) * np.exp(-r * time))


def settled(h, T=1.0):
    """The stock just after a harvest, in the long run."""
    return ((1 - h) * np.exp(T) - 1) / np.expm1(T)


@pytest.mark.parametrize("solver", ["explicit", "stiff"])
def test_a_pulsed_logistic_stock_follows_its_closed_form(solver):
    # 3 * 0.1 is not 0.3, yet the output there is the state after the third pulse.
    times, wanted = np.arange(21) / 20, [0.9]
    for i in range(1, 21):
        wanted.append(grown(wanted[-1], 0.05) * (1 if i % 2 else 0.7))
    run = jm.simulate(harvested(every=0.1), [0.9], times, solver=solver)
    np.testing.assert_allclose(run.densities.ravel(), wanted, rtol=1e-7)


def test_a_run_can_be_cut_at_a_pulse_and_resumed():
    model = harvested()
    middle = jm.simulate(model, [0.9], [0, 3]).densities[-1]
    found, wanted = (
        jm.simulate(model, *given).densities[-1] for given in [(middle, [3, 7]), ([0.9], [0, 7])]
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-8)


def test_pulses_act_in_their_order_and_take_no_more_than_there_is():
    pulses = [
        jm.Pulse(lambda x, p: x.n + p.stock, [1, "day"]),
        jm.Pulse(lambda x, p, t: x.n * t, [2]),
        jm.Pulse(lambda x, p: x.n - 10, every=100, first=3),
    ]
    params = {"stock": jm.per_patch([1, 4]), "day": 2}
    for local in (jm.Flow(lambda x, p: 0.0), jm.Map(lambda x, p: x.n)):
        run = jm.simulate(
            jm.Model(["n"], local, None, jm.ring(2), params, pulses=pulses), [0], np.arange(5)
        )
        np.testing.assert_allclose(run.densities[:, 0].T, [[0, 1, 4, 0, 0], [0, 4, 16, 6, 6]])


def test_a_pulse_is_differentiable_in_its_size_and_its_time():
    def after(h, day, simulated=True):
        if not simulated:
            n = (1 - h) / (1 + jnp.exp(-day))
            return 1 / (1 + (1 / n - 1) * jnp.exp(day - 2))
        model = harvested(times=["T"]).with_params(h=h, T=day)
        return jm.simulate(model, [0.5], [0, 0.3, 2]).densities[-1, 0, 0]

    slopes = jax.grad(after, (0, 1))
    np.testing.assert_allclose(slopes(0.3, 0.8), slopes(0.3, 0.8, False), rtol=1e-6)


def test_the_cycle_and_its_modes_follow_their_closed_forms():
    model, h, T = harvested(jm.ring(3)), np.array([0.1, 0.3, 0.6]), np.array([1.0, 2.5])
    found = jm.sweep(lambda m: jm.floquet(m, [0.5]), model, {"h": h, "T": T})
    np.testing.assert_allclose(found.state[..., 0], settled(h[:, None], T), rtol=1e-7)
    flat = -1 - np.log(1 - h[:, None]) / T
    np.testing.assert_allclose(found.growth, flat[..., None] - [0, 0.3, 0.3], atol=1e-7)


def test_exponents_and_attractors_pass_through_pulses():
    model, flat = harvested(jm.ring(2)), -1 - np.log(0.7)
    found = jm.lyapunov(model, [[0.5, 0.6]], 32, transient=48, count=2)
    np.testing.assert_allclose(found.exponents, [flat, flat - 0.4], atol=1e-6)
    found = jm.synchrony(model, [0.5], 32, transient=48)
    np.testing.assert_allclose(found.exponents, [flat, flat - 0.4], atol=1e-6)
    ends = jm.sweep(lambda m: jm.attractor(m, [0.5], 100), model, {"h": [0.3, 0.8]})
    assert ends.kind.values.tolist() == [jm.Motion.PERIODIC, jm.Motion.EXTINCT]
    assert ends.period[0] == 1


def test_a_map_with_a_pulse_has_the_cycle_of_their_composition():
    # Two generations of Beverton-Holt growth multiply a rare stock by 4.
    local, pulse = jm.Map(lambda x, p: 2 * x.n / (1 + x.n)), jm.Pulse(lambda x, p: x.n / 2, every=2)
    found = jm.floquet(jm.Model(["n"], local, jm.Emigration(0.25), jm.ring(2), pulses=pulse), [0.5])
    assert (found.period, found.state[0]) == (2, pytest.approx(1 / 3))
    np.testing.assert_allclose(found.multipliers[:, 0], [0.5, 0.125])


def test_a_fit_recovers_the_size_of_a_harvest():
    times, model = np.arange(0, 8, 0.5), harvested()
    census = (
        jm.simulate(model, [0.9], times).densities[:, 0].T * (1 + 1e-4 * np.sin(7 * times))[None]
    )
    fit = jm.fit_model(
        model.with_params(h=0.2),
        census,
        {"h": (0, 1)},
        times=times,
        observation="normal",
        one_step=True,
        starts=1,
    )
    assert fit.params["h"] == pytest.approx(0.3, abs=2e-4)


def test_a_study_file_adds_pulses(tmp_path):
    from jaxmeta._cli.main import main

    (tmp_path / "stock.py").write_text(
        "import jaxmeta as jm\n"
        "model = jm.Model(['n'], jm.Flow(lambda x, p: x.n * (1 - x.n)), params={'h': 0.1})\n"
    )
    (tmp_path / "s.toml").write_text(
        'model.python = "stock.py"\nmodel.pulses = [{every = 1, remove = {n = "h"}}]\n'
        'analysis = {kind = "simulate", duration = 60, x0 = [0.5], interval = 1, after = 59}\n'
        'axes.h = [0.1, 0.3]\noutput.results = "s.csv"\n'
    )
    assert main(["run", str(tmp_path / "s.toml")]) == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "s.csv").mean_n, settled(np.array([0.1, 0.3])), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Pulse(logistic_growth), "either a list of times, or every="),
        (lambda: jm.Pulse(logistic_growth, [1], every=1), "either a list of times, or every="),
        (lambda: jm.Pulse(logistic_growth, every=0), "every must be above 0"),
        (lambda: jm.Pulse(logistic_growth, [1, 1]), "each once"),
        (lambda: harvested().with_params(T=-1), "every must be above 0, got -1"),
        (lambda: harvested(every="gap"), "unknown parameter 'gap'"),
        (lambda: harvested(kind=jm.Map, every=1.5), "whole generations"),
        (lambda: harvested(jm.ring(2)).with_params(T=jm.per_patch([1, 2])), "differs by patch"),
        (
            lambda: jm.Model(["n"], jm.Flow(logistic_growth), params={"r": 1}, pulses=[abs]),
            "list of jm.Pulse",
        ),
        (lambda: jm.stability(harvested(), [1]), "or it has pulses"),
        (lambda: jm.floquet(harvested(), [1], period=1.5), "give a multiple"),
        (lambda: jm.floquet(harvested(times=[1]), [1], period=1), "pulses that repeat"),
        (lambda: jm.floquet(harvested(every=1, first=2.5), [1]), "first=0.5"),
    ],
)
def test_bad_pulses_are_refused(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()


def test_impossible_swept_times_and_a_pulse_at_the_start_are_reported():
    with pytest.warns(jm.JaxmetaWarning, match="BAD_PULSE"):
        found = jm.sweep(
            lambda m: jm.simulate(m, [0.5], [0, 3]), harvested(kind=jm.Map), {"T": [0, 1, 1.5]}
        )
    assert found.status.values.tolist() == [jm.Status.BAD_PULSE, 0, jm.Status.BAD_PULSE]
    with pytest.warns(jm.JaxmetaWarning, match="x0 is the state after any pulse"):
        jm.simulate(harvested(kind=jm.Map, times=[0, 2]), [0.5], [0, 3])
