import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import newton
from support import agrees, logistic, reference

import jaxmeta as jm

THIEVES = jm.catalogue.kleptoparasitism(jm.chain(3), m_s=2.0, m_h=0.4, m_k=0.1)
densities = st.one_of(st.just(0.0), st.floats(1e-6, 1e4))


def searching(prey, predator, beta=0.8):
    b = 1 + 0.4 * prey
    return 2 * predator / (b + (b**2 + 8 * beta * 0.4 * 0.5 * prey * predator) ** 0.5)


@given(densities, densities, st.floats(0, 50))
def test_the_reduction_equals_the_closed_form(prey, predator, beta):
    found = THIEVES.fast_state((prey, predator), beta=beta)
    assert found.attracting
    assert found.densities[1] == pytest.approx(
        searching(prey, predator, beta), rel=1e-9, abs=1e-300
    )
    assert found.densities[1:].sum() == pytest.approx(predator)


def test_the_split_and_its_gradient():
    agrees(THIEVES.fast_state((2, 10)).densities[1:], reference("huang-thesis/ch4.klepto_split"))
    slope = jax.grad(lambda prey: THIEVES.fast_state(jnp.stack([prey, 10.0])).densities[1])
    for prey in (0.0, 2.0):
        assert slope(prey) == pytest.approx(searching(prey + 1e-30j, 10).imag / 1e-30)


def test_full_minus_reduced_shrinks_with_epsilon():
    # The reference's matrix is twice that of chain(3), so THIEVES has twice its rates.
    totals, betas, epsilons = (
        np.array([[1, 2, 3], [1, 0.5, 1.5]]),
        [0.0, 0.8],
        [0.1, 0.01, 0.001, 0.0001],
    )

    def reduced(m):
        return jm.simulate(m, totals, [0, 5], rtol=1e-11).densities[-1]

    def full(m):
        start = [THIEVES.fast_state(patch, beta=m.params["beta"]).densities for patch in totals.T]
        last = jm.simulate(m, jnp.stack(start, 1), [0, 5], rtol=1e-11).densities[-1]
        return jnp.stack([last[0], last[1:].sum(0)])

    slow = jm.sweep(reduced, THIEVES.reduced(), {"beta": betas})["value"].values
    fast = jm.sweep(full, THIEVES.full(1), {"beta": betas, "epsilon": epsilons})["value"].values
    for i in range(2):
        agrees(slow[i, 0], reference(f"huang-thesis/ch4.example{i + 1}.reduced"), "V")
        agrees(slow[i, 1], reference(f"huang-thesis/ch4.example{i + 1}.reduced"), "P")
        for epsilon, last in zip(epsilons, fast[i], strict=True):
            agrees(
                abs(last - slow[i]).max(),
                reference(f"huang-thesis/ch4.example{i + 1}.error_vs_eps"),
                str(epsilon),
            )


def test_reduced_models_equal_the_printed_equations():
    reduced = jm.catalogue.searching_handling(
        jm.ring(3), h=0.5, e=1, mu=0.8, m_s=0.3, m_h=0.15
    ).reduced()
    printed = jm.catalogue.rosenzweig_macarthur(jm.ring(3))
    np.testing.assert_allclose(
        jm.stability(reduced).eigenvalues, jm.stability(printed).eigenvalues, atol=1e-12
    )
    consumers = jm.catalogue.two_consumers()
    for resource in (0.0, 3.0):
        found = consumers.fast_state((resource, 1, 2)).densities
        np.testing.assert_allclose(
            found[1::2], [1 / (1 + 0.4 * resource), 2 / (1 + 0.06 * resource)]
        )
    found = jm.stability(consumers.reduced())
    invasion = 0.8 * 0.6 / (1.2 + 0.06) - 0.5
    assert abs(found.eigenvalues[0] - invasion).min() < 1e-12


def test_a_fast_state_that_repels_is_reported():
    def imitating(x, p):
        return {("a", "b"): 0.01 + p.c * x.b**2, ("b", "a"): 0.01 + p.c * x.a**2}

    herd = jm.Behaviour(
        {"n": ("a", "b")}, lambda x, p: (1 - x.a, 1 - x.b), imitating, 1.0, params={"c": 1}
    )
    with pytest.warns(jm.JaxmetaWarning, match="NOT_ATTRACTING"):
        assert herd.fast_state([2.0]).growth == pytest.approx(2 - 0.02)
    with pytest.warns(jm.JaxmetaWarning, match="NOT_ATTRACTING"):
        assert not jm.stability(herd.reduced(), [0.01]).stable


@pytest.mark.parametrize("shape", [3, 0.6])
def test_travel_has_the_roots_of_the_delay_equation(shape):
    model = jm.with_travel(logistic(jm.ring(2), m=0.5, r=0.8), 0.7, shape=shape, death=0.4)
    found = jm.stability(model, [0.9])

    def survival(s):
        return (1 + (0.4 + s) * 0.7 / shape) ** -shape

    density = 1 - 0.5 * (1 - survival(0)) / 0.8
    assert found.equilibrium[0] == pytest.approx(density, abs=1e-10)
    wanted = newton(lambda s: 0.8 * (1 - 2 * density) - 0.5 + 0.5 * survival(s) - s, -0.3)
    assert found.leading_growth == pytest.approx(wanted, abs=1e-9)
