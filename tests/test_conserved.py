"""Conserved totals: found whatever their weights and units, held, and left out of the verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxmeta as jm
from jaxmeta._analysis.equilibria import classifier
from jaxmeta._compiler.calls import compiled
from jaxmeta._system.choice import system_of
from jaxmeta._system.conserved import conserved_totals

totals_of = compiled(conserved_totals)


def sirs(x, p):
    """Births balance deaths, apart from those that the disease causes. Each class has its own unit."""
    s, i, r = x.S / p.unit[0], x.I / p.unit[1], x.R / p.unit[2]
    new, births = p.b * s * i, p.mu * (s + i + r)
    return p.unit * jnp.array(
        [
            births - new + p.waning * r - p.mu * s,
            new - (0.1 + p.mu + p.deaths) * i,
            0.1 * i - (p.waning + p.mu) * r,
        ]
    )


PARAMS = {"b": 0.5, "mu": 0.0, "waning": 0.03, "deaths": 0.0, "unit": np.ones(3)}
SIRS = jm.Model(["S", "I", "R"], jm.Flow(sirs), jm.Emigration(0.1), jm.ring(4), PARAMS)
ENDEMIC = np.array([0.2, 0.8 * 3 / 13, 0.8 * 10 / 13])


@pytest.mark.parametrize("unit", [(1, 1, 1), (1e6, 1e-6, 1), (1e-6, 1e6, 1e-6), (1, 1e-6, 1e6)])
@pytest.mark.parametrize("state", [(0.3, 0.1, 0.6), (1, 0, 0), (1, 1e-12, 1e-12), (1, 1e-6, 0)])
@pytest.mark.parametrize("patches", [(), (4,)])
def test_a_total_is_found_in_any_units_and_a_slow_loss_is_not_one(unit, state, patches):
    unit = np.array(unit, float)
    x = np.multiply.outer(unit * state, np.ones(patches))
    for mu in (0.0, 1e-5, 0.02):
        found = totals_of(system_of(SIRS.with_params(unit=unit, mu=mu)), x)
        assert (found.number, found.within_patches) == (1, 0)
        weights = np.asarray(found.weights)[found.redundant].reshape(3, -1) * unit[:, None]
        np.testing.assert_allclose(weights, weights[0, 0], rtol=1e-9)
        leaky = SIRS.with_params(unit=unit, mu=mu, deaths=1e-7)
        assert totals_of(system_of(leaky), x).number == 0


def test_a_closed_epidemic_keeps_the_total_of_its_guess():
    found = jm.stability(SIRS, (0.3, 0.1, 0.6))
    np.testing.assert_allclose(found.equilibrium, ENDEMIC, rtol=1e-12)
    # With R = 1 - S - I there are two equations; each other mode also has the total's own decay.
    s, i, _ = ENDEMIC
    flat = np.linalg.eigvals([[-0.5 * i - 0.03, -0.5 * s - 0.03], [0.5 * i, 0]]).real.max()
    np.testing.assert_allclose(found.growth, [flat, *(0.1 * found.connectivity[1:])], rtol=1e-10)
    assert (found.verdict_name, found.conserved) == ("stable", 1)
    assert abs(found.eigenvalues[0, 0]) < 1e-15


def test_the_classifier_gives_numpy_the_verdict_without_compiling():
    values = np.array([[1e-17, -0.1], [-0.2 + 1j, 0.3 + 2j], [-0.2 - 1j, 0.3 - 2j]])
    apart = classifier.of_conserved_totals(values, np.array([1, 0]), False)
    assert apart.tolist() == [[True, False], [False, False], [False, False]]
    top = values[1]
    modes = classifier.Leading(top.real, top.imag, top.real, classifier.neutral_margin(1e-16))
    found = classifier.classify(modes, False)
    assert not any(isinstance(field, jax.Array) for field in found)
    assert (found.verdict, found.leading_mode, found.frequency) == (jm.Verdict.OSCILLATORY, 1, 2)


def test_totals_under_a_sweep_hang_on_the_parameters_and_have_gradients():
    def analysis(m):
        found = jm.stability(m, (0.3, 0.1, 0.6))
        return {"conserved": found.conserved, "state": found.equilibrium, "stable": found.stable}

    with pytest.warns(jm.JaxmetaWarning, match="1 of 2 members"):
        found = jm.sweep(analysis, SIRS, {"deaths": [0.0, 1e-5]})
    assert found.conserved.values.tolist() == [1, 0]
    np.testing.assert_allclose(found.state[0], ENDEMIC)

    def infected(unit, total):
        model = SIRS.with_params(unit=jnp.array([1, 1, unit]))
        return jm.stability(model, (0.3, 0.1, total)).equilibrium[1]

    # I = (0.2 + R0 / unit) 3 / 13, where R0 is the guess's R.
    np.testing.assert_allclose(jax.grad(infected, (0, 1))(1.0, 0.6), [-0.6 * 3 / 13, 3 / 13])


def test_separate_pieces_of_an_uneven_network_each_keep_their_total():
    q = np.zeros((4, 4))
    q[:2, :2], q[2:, 2:] = [[0.5, 0.5], [0.1, 0.9]], [[0, 1], [1, 0]]
    guess = np.outer([0.3, 0.1, 0.6], [1, 2, 3, 4])
    found = jm.stability(SIRS.with_space(jm.network(q)), guess)
    np.testing.assert_allclose(found.equilibrium.sum(0), [0.5, 2.5, 3.5, 3.5])
    assert (found.conserved, found.stable) == (2, True)
    assert abs(found.eigenvalues[-2:]).max() < 1e-14


def test_a_total_that_does_not_move_is_set_apart_at_every_wavenumber():
    def seeds(x, p):
        settling = x.seeds * x.empty - 0.5 * x.held
        return -settling, settling, 1 - x.seeds

    space = jm.line(10, 16, jm.kernels.Gaussian(1.0))
    model = jm.Model(["empty", "held", "seeds"], jm.Flow(seeds), jm.Emigration((0, 0, 1)), space)
    found = jm.dispersion(model, (1, 2, 0.5), [0, 0.5, 3])
    np.testing.assert_allclose(found.equilibrium, [1, 2, 1])
    np.testing.assert_allclose(found.growth, [-1, np.exp(-0.125) - 2, -1.5])
    assert found.stable


def test_a_forced_closed_epidemic_is_that_of_its_two_free_classes():
    def rates(s, i, r, t, sin=jnp.sin):
        new = 0.5 * (1 + 0.3 * sin(2 * np.pi * t / 40)) * s * i
        return 0.03 * r - new, new - 0.1 * i, 0.1 * i - 0.03 * r

    closed = jm.Model(["S", "I", "R"], jm.Flow(lambda x, p, t: rates(*x, t)))
    found = jm.floquet(closed, (0.3, 0.1, 0.6), period=40)

    def period(x):
        run = solve_ivp(
            lambda t, v: np.array(rates(*v, 1 - v.sum(), t, np.sin)[:2]),
            (0, 40),
            x,
            rtol=1e-10,
            atol=1e-13,
        )
        return run.y[:, -1]

    x = np.asarray(found.state[:2])
    slopes = [(period(x + d) - period(x - d)) / 2e-5 for d in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(period(x), x, rtol=1e-8)
    assert found.growth[0] == pytest.approx(np.log(abs(np.linalg.eigvals(slopes)).max()) / 40, 1e-4)
    assert (found.conserved, found.stable) == (1, True)
