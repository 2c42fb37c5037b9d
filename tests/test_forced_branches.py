"""Forced and pulsed cycles along a parameter, against SciPy's shooting and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve
from support import monodromy, scipy_run

import jaxmeta as jm


def seir(t, s, e, i, seasonality, contact=1575.0, cos=np.cos):
    infections = contact * (1 + seasonality * cos(2 * np.pi * t)) * s * i
    return 0.02 * (1 - s) - infections, infections - 35.862 * e, 35.842 * e - 100.02 * i


MEASLES = jm.Model(
    ["S", "E", "I"],
    jm.Flow(lambda x, p, t: seir(t, x.S, x.E, x.I, p.seasonality, p.contact, jnp.cos)),
    params={"seasonality": 0.05, "contact": 1575.0},
)
NEAR = np.array([0.065, 5e-4, 1.7e-4])


def most_negative_multiplier(seasonality, contact=1575.0):
    def field(t, x):
        return np.array(seir(t, *x, seasonality, contact))

    gap = lambda logs: np.log(scipy_run(field, np.exp(logs), [0, 1])[-1]) - logs  # noqa: E731
    state = np.exp(fsolve(gap, np.log(NEAR), xtol=1e-11))
    return np.linalg.eigvals(monodromy(field, state, 1)).real.min()


def test_measles_turns_biennial_where_shooting_says():
    annual = jm.branch(MEASLES, NEAR, "seasonality", (0, 0.2), period=1, steps=10)
    (flip,) = annual.points
    assert (flip.kind, flip.period, flip.criticality) == ("flip", 1, "supercritical")
    assert most_negative_multiplier(flip.parameter) == pytest.approx(-1, abs=1e-7)
    assert annual.eigenvalues[-1, 0, 0] == pytest.approx(most_negative_multiplier(0.2), rel=1e-7)
    np.testing.assert_array_equal(annual.stable, annual.values <= flip.parameter)

    biennial = annual.switch(flip)
    assert set(biennial.periods) == {2} and biennial.stable.all()
    state = biennial.states[-1, :, 0]
    years = scipy_run(lambda t, x: seir(t, *x, 0.2), state, [0, 1, 2])
    np.testing.assert_allclose(years[2], state, rtol=1e-6)
    assert abs(np.log(years[1, 2] / state[2])) > 0.1

    curve = annual.follow(flip, "contact", (1550, 1600))
    assert most_negative_multiplier(*curve.values[-1]) == pytest.approx(-1, abs=1e-6)


def test_critical_finds_the_same_doubling():
    edge = jm.critical(MEASLES, NEAR, "seasonality", (0, 0.2), period=1, steps=10)
    assert most_negative_multiplier(float(edge.value)) == pytest.approx(-1, abs=1e-7)
    assert (edge.frequency, edge.period) == pytest.approx((np.pi, 1)) and edge.unstable_above


STOCK = jm.Model(
    ["n"],
    jm.Flow(lambda x, p: p.r * x.n * (1 - x.n)),
    params={"r": 1.0, "taken": 0.3, "gap": 1.0},
    pulses=[jm.Pulse(lambda x, p: (1 - p.taken) * x.n, every="gap")],
)


@pytest.mark.parametrize(("name", "limits"), [("taken", (0.1, 0.8)), ("gap", (0.2, 2))])
def test_a_harvested_stock_along_its_closed_form(name, limits):
    found = jm.branch(STOCK, [0.5], name, limits, steps=10)
    taken, gap = (found.values, 1) if name == "taken" else (0.3, found.values)
    after = ((1 - taken) * np.exp(gap) - 1) / (np.exp(gap) - 1)
    np.testing.assert_allclose(found.states[:, 0, 0], after, atol=1e-7)
    np.testing.assert_allclose(found.periods, gap)
    alive = after > 1e-6
    np.testing.assert_allclose(found.maximum[alive, 0, 0], (after / (1 - taken))[alive], rtol=1e-6)
    (point,) = found.points
    collapse = 1 - np.exp(-1) if name == "taken" else -np.log(0.7)
    assert (point.kind, point.parameter) == ("branch", pytest.approx(collapse, abs=1e-7))


def test_the_shortest_time_between_harvests_is_swept_and_differentiated():
    def shortest(model):
        return jm.critical(model, [0.0], "gap", (0.1, 3), steps=5)

    found = jm.sweep(shortest, STOCK, {"r": [0.5, 2]})
    np.testing.assert_allclose(found["value"], -np.log(0.7) / found.r, rtol=1e-8)
    np.testing.assert_allclose(found.period, found["value"])
    slope = jax.grad(lambda taken: shortest(STOCK.with_params(taken=taken)).value)(0.3)
    assert slope == pytest.approx(1 / 0.7, rel=1e-6)


def test_a_seasonal_map_doubles_in_the_mode_that_the_whole_system_says():
    def seasonal(x, p, t):
        return x.n * jnp.exp(p.r * (1 + 0.2 * jnp.cos(2 * jnp.pi * t / p.year)) - x.n)

    params = {"r": 1.0, "year": 3.0}
    model = jm.Model(["n"], jm.Map(seasonal), jm.Emigration(0.1), jm.ring(2), params)

    def multiplier(r, near):
        rates = r * (1 + 0.2 * np.cos(2 * np.pi * np.arange(3) / 3))

        def path(n):
            states = [n]
            for rate in rates:
                states.append(states[-1] * np.exp(rate - states[-1]))
            return np.array(states)

        states = path(fsolve(lambda n: path(n)[-1] - n, [near], xtol=1e-12)[0])
        return np.prod((1 - states[:-1]) * states[1:] / states[:-1])

    found = jm.branch(model, [1.0], "r", (0.5, 2.6), period=3)
    flips = [p for p in found.points if p.kind == "flip"]
    assert [p.mode for p in flips[:2]] == [0, 1]
    for flip, factor in zip(flips, (1, 0.8**3), strict=False):
        flat = multiplier(flip.parameter, flip.state[0, 0].round(2))
        assert flat * factor == pytest.approx(-1, abs=1e-8)
    assert found.switch(flips[0]).periods[-1] == 6
    edge = jm.critical(model, [1.0], "r", (0.5, 2.6), period=3, mode=1)
    assert edge.value == pytest.approx(flips[1].parameter, rel=1e-9)
    with pytest.raises(ValueError, match="does not keep its times"):
        jm.branch(model, [1.0], "year", (2, 4), period=3)
    with pytest.warns(jm.JaxmetaWarning, match="WRONG_PERIOD"):
        jm.critical(model.with_params(year=4.0), [1.0], "r", (0.5, 2.6), period=3, mode=1)
