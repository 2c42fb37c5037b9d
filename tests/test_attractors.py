"""Persistence, periods and divergence are judged over the orbit, not at one instant."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxmeta as jm


def enriched(x, p):
    """Rosenzweig-MacArthur in any units, beside a competitor for the prey that cannot live on it."""
    prey, predator = x.prey / p.prey_unit, x.predator / p.predator_unit
    response = 2.5 * prey / (prey + 1)
    rates = (
        0.8 * (1 - prey / p.K) - 2.5 * predator / (prey + 1),
        0.5 * response - 0.4,
        0.1 * response - 0.4,
    )
    return p.pace * x * jnp.array(rates)


def period_of(K):
    def in_logs(t, y):
        prey, predator = np.exp(y)
        return 0.8 * (1 - prey / K) - 2.5 * predator / (prey + 1), 1.25 * prey / (prey + 1) - 0.4

    def section(t, y):
        return y[0]

    section.direction = 1
    run = solve_ivp(
        in_logs, (0, 2500), [0, 0], "DOP853", events=section, rtol=1e-11, atol=1e-11, max_step=1
    )
    return np.diff(run.t_events[0])[-1]


def test_a_cycle_with_deep_troughs_is_found_from_every_start_in_any_units():
    params = {"K": 30, "pace": 1, "prey_unit": 1, "predator_unit": 1}
    model = jm.Model(["prey", "predator", "loser"], jm.Flow(enriched), params=params)

    def analysis(m, seed):
        units = jnp.array([m.params["prey_unit"], m.params["predator_unit"], 1])
        return jm.attractor(
            m, jm.random_start(m, 0.01, 15, seed=seed) * units[:, None], 1000 / m.params["pace"]
        )

    units = {"pace": [1, 1e6, 1e-6], "prey_unit": [1, 1e-6, 1e6], "predator_unit": [1, 1e6, 1e-6]}
    ends = jm.sweep(analysis, model, {"K": [5, 30, 60], "seed": range(8)}, points=units)
    assert (ends.kind == jm.Motion.PERIODIC).all()
    assert (ends.persists == np.array([True, True, False])).all()
    for K in (5, 30, 60):
        np.testing.assert_allclose((ends.period * ends.pace).sel(K=K), period_of(K), rtol=1e-5)


def test_an_infection_that_is_rare_whenever_it_is_sampled_persists():
    def rate(x, p, t):
        return x.n * (p.mean + 150 * jnp.sin(2 * jnp.pi * t) - x.n)

    model = jm.Model(["n"], jm.Flow(rate), params={"mean": 1})
    ends = jm.sweep(lambda m: jm.attractor(m, [1.0], 60, period=1), model, {"mean": [-1, 1]})
    assert ends.state.max() < 1e-15
    assert ends.kind.values.tolist() == [jm.Motion.EXTINCT, jm.Motion.PERIODIC]


@pytest.mark.parametrize("kind", [jm.Map, jm.Flow])
def test_growth_without_bound_is_told_from_growth_that_has_not_ended(kind):
    def rule(x, p):
        return (kind is jm.Map) * x.n + p.inflow + p.r * x.n * (1 - p.crowding * x.n)

    model = jm.Model(["n"], kind(rule), params={"inflow": 0, "r": 0, "crowding": 0})
    members = {"inflow": [0, 0, 1, 0], "r": [1, 0.03, 0, 0.03], "crowding": [0, 0, 0, 1]}
    ends = jm.sweep(lambda m: jm.attractor(m, [1e-6], 100), model, points=members)
    assert (ends.kind[:3] == jm.Motion.DIVERGED).all()
    assert ends.kind[3] in (jm.Motion.FIXED, jm.Motion.UNSETTLED)
