import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    agrees,
    logistic,
    monodromy,
    predation,
    reference,
    references,
    root,
    spectra_differ,
)

import jaxmeta as jm

VOLTERRA = jm.catalogue.lotka_volterra()
PREDATION = jm.catalogue.rosenzweig_macarthur(k=7.0)


def volterra(peak, m_P):
    return jm.floquet(VOLTERRA.with_params(m_P=m_P), (peak, 1.0))


def flip_peak(m_P):
    return root(lambda peak: volterra(peak, m_P).multipliers[1].real.min() + 1, 7, 30)


def lowest(function, low, high):
    """By a polynomial, since a direct search finds only half the digits of a minimum's place."""
    fitted = np.polynomial.Chebyshev.interpolate(np.vectorize(function), 7, (low, high))
    return root(fitted.deriv(), low, high)


def trough(cycle):
    """Half a loop from the peak, the predator passes 1 again."""

    def at(t):
        return jm.simulate(VOLTERRA, cycle.state, [0, t], rtol=1e-11, atol=1e-16).densities[1, :, 0]

    return at(root(lambda t: at(t)[1] - 1, 0.01, cycle.period - 0.01))[0]


def test_neutral_cycles_and_their_flips():
    entry, found = reference("jansen-lloyd/lv.floquet.H=6"), volterra(6.0, 1.0)
    agrees(found.period, entry, "period")
    agrees(found.multipliers[1], entry, "transverse_multipliers")
    agrees(trough(found), entry, "H_min")
    np.testing.assert_allclose(found.multipliers[0], 1, atol=1e-8)
    assert (found.verdict, volterra(12.0, 1.0).verdict) == (jm.Verdict.NEUTRAL, jm.Verdict.FLIP)
    for entry in references("jansen-lloyd/lv.flip"):
        rate = entry.params.get("m_P") or lowest(flip_peak, 1.7, 1.95)
        found = volterra(flip_peak(rate), rate)
        values = {"H_max": found.state[0], "H_min": trough(found), "period": found.period}
        values |= {"m_P": rate, "other_multiplier": found.multipliers[1, 1]}
        for key in entry.value:
            if key == "m_P":  # The reference gives the place of this flat minimum to 1e-3.
                assert rate == pytest.approx(entry.value[key], abs=1e-3)
            else:
                agrees(values[key], entry, key)


def test_the_synchronous_cycle_and_when_patches_leave_it():
    def analysis(m):
        cycle = jm.floquet(m, (4.0, 1.0))
        one = jm.summarise(jm.simulate(m, cycle.state, cycle.period * np.linspace(0, 1, 500)))
        late = jm.simulate(m, [[4, 0.1], [1, 1]], np.r_[0, np.linspace(3000, 4000, 10001)])
        late = jm.summarise(late, after=3000)
        return {
            "period": cycle.period,
            "multiplier": cycle.multipliers[1, 0],
            "verdict": cycle.verdict,
            "flat": jnp.stack([one.minimum[0], one.maximum[0]]),
            "mean": jnp.stack([late.minimum[0], late.maximum[0]]),
            "ratio": late.amplitude[0] / one.amplitude[0],
        }

    entries = references("huang-thesis/ch2.amplitude")
    points = {name: [entry.params[name] for entry in entries] for name in ("k", "D")}
    with pytest.warns(jm.JaxmetaWarning, match="(?s)2 of 8 members.*NO_CYCLE"):
        found = jm.sweep(
            analysis,
            PREDATION,
            {"theta": [0.0, 1.0]},
            points={k: [*v, 3.0] for k, v in points.items()},
        )
    for i, entry in enumerate(entries):
        for theta in (0.0, 1.0):
            member, wanted = found.sel(theta=theta, point=i), entry.value[f"theta={theta}"]
            assert member.period == pytest.approx(entry.value["synchronous_period"], abs=1e-8)
            assert member.multiplier.real == pytest.approx(
                wanted["sync_transverse_multiplier"], abs=1e-7
            )
            agrees(member["flat"], entry, "synchronous_min_max")
            np.testing.assert_allclose(member["mean"], wanted["mean_prey_min_max"], **entry.tol)
            np.testing.assert_allclose(member.ratio, wanted["amplitude_ratio"], **entry.tol)
    assert found.verdict.values.tolist() == [[0, 0], [0, 0], [jm.Verdict.STATIONARY, 0], [-1, -1]]


def test_a_cycle_that_is_not_flat():
    entry, model = (
        reference("huang-thesis/ch2.antiphase_cycle_theta0"),
        PREDATION.with_params(D=0.03, theta=0),
    )
    found = jm.floquet(model, [[4, 0.1], [1, 1]])
    agrees(found.period, entry, "period")
    agrees(abs(found.multipliers[:, 0]), entry, "multiplier_moduli")
    assert (found.method, found.stable) == ("full", True)
    prey = jm.simulate(model, found.state, np.linspace(0, found.period, 20001)).densities[:, 0]
    agrees([prey.min(), prey.max()], entry, "patch_prey_min_max")
    agrees([prey.mean(1).min(), prey.mean(1).max()], entry, "mean_prey_min_max")
    assert abs(prey[:, :2] - np.array([entry.value["point_v1_v2_p1_p2"][:2]])).sum(1).min() < 1e-3


def test_modes_have_the_multipliers_of_the_full_monodromy_matrix():
    q = 0.7 * np.roll(np.eye(4), 1, 1) + 0.3 * np.eye(4)
    found = jm.floquet(PREDATION.with_space(jm.network(q)), (1.0, 1.0))
    x = np.repeat(found.state[:, None], 4, 1)
    wanted = np.linalg.eigvals(monodromy(predation(q, k=7), x, float(found.period)))
    assert spectra_differ(found.multipliers, wanted) < 1e-8
    assert found.trivial == pytest.approx(1, abs=1e-8)
    assert found.growth[0] < 0


def test_a_map_has_its_least_period_and_a_gradient():
    def two_cycle(r, **more):
        return jm.floquet(logistic(jm.ring(2), jm.Map, r=r), [0.3], **more)

    # At r = 2.99 the approach alternates so slowly that two steps close before one does.
    assert [two_cycle(r).period for r in (2.99, 3.2, 3.5, 3.83)] == [1, 2, 4, 3]
    np.testing.assert_allclose(two_cycle(3.2).multipliers[:, 0], [0.16, 0.16 * 0.8**2])
    unstable = two_cycle(3.9, period=2)
    assert unstable.multipliers[0, 0] == pytest.approx(4 + 2 * 3.9 - 3.9**2)
    assert unstable.verdict == jm.Verdict.UNSTABLE_ALONE
    assert jax.grad(lambda r: two_cycle(r).multipliers[0, 0].real)(3.2) == pytest.approx(2 - 6.4)
    with pytest.warns(jm.JaxmetaWarning, match="NO_CYCLE"):
        assert not two_cycle(3.9).stable


def test_a_forced_cycle():
    def seasonal(x, p, t):
        return x.n * (1 + 0.9 * jnp.sin(2 * jnp.pi * t / 3) - x.n)

    model = jm.Model(["n"], jm.Flow(seasonal), jm.Emigration(0.1), jm.ring(2))
    found = jm.floquet(model, [0.1], period=3)
    assert (found.period, found.trivial, found.stable) == (3, None, True)
    np.testing.assert_allclose(found.growth, [-1, -1.2], rtol=1e-8)
    with pytest.raises(ValueError, match="forcing's period"):
        jm.floquet(model, [0.1])


def circling(x, p):
    square = x.u**2 + x.v**2
    return (p.a - square) * x.u - square * x.v, (p.a - square) * x.v + square * x.u


def test_gradients_pass_through_a_limit_cycle():
    model = jm.Model(("u", "v"), jm.Flow(circling), params={"a": 0.5}, signed=True)

    def of(a):
        found = jm.floquet(model.with_params(a=a), (0.2, 0.1), derivatives="forward")
        return jnp.stack([found.period, found.leading_growth, (found.state**2).sum()])

    values, slopes = jax.jit(lambda a: jax.jvp(of, (a,), (1.0,)))(0.5)
    np.testing.assert_allclose(values, [4 * np.pi, -1, 0.5], rtol=1e-8)
    np.testing.assert_allclose(slopes, [-8 * np.pi, -2, 1], rtol=1e-6)
