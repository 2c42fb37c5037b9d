import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxmeta as jm


def linear(kind, k):
    rule = kind(lambda x, p: p.a @ x)
    params = {"a": -np.eye(k), "m": np.zeros(k)}
    moving = jm.Emigration(lambda x, p: p.m)
    return jm.Model([f"s{i}" for i in range(k)], rule, moving, None, params, signed=True)


PAIR, TRIO = linear(jm.Flow, 2), linear(jm.Flow, 3)


def chained(c, decay=1.0):
    return jm.reactivity(PAIR.with_params(a=jnp.array([[-decay, c], [0.0, -decay]])), (0, 0))


def closed_form(c):
    """The norm is exp(asinh(c t / 2) - t)."""
    time = jnp.sqrt(1 - 4 / c**2)
    return jnp.array([c / 2 - 1, jnp.exp(jnp.arcsinh(c * time / 2) - time), time])


def leading(found):
    return jnp.array([found.leading_reactivity, found.leading_amplification, found.leading_time])


def test_closed_forms_and_their_gradients():
    for c in (2.001, 10.0, 1e6):
        np.testing.assert_allclose(leading(chained(c)), closed_form(c), rtol=1e-9)
    np.testing.assert_allclose(leading(chained(1.0)), [-0.5, 1, 0])
    assert (chained(1.0).reactive, chained(3.0).reactive) == (False, True)
    slopes = jax.jacrev(lambda c: leading(chained(c)))(10.0)
    np.testing.assert_allclose(slopes, jax.jacfwd(closed_form)(10.0), rtol=1e-7)


def test_modes_that_do_not_decay():
    for decay in (-0.1, 0.0):
        np.testing.assert_array_equal(leading(chained(1.0, decay))[1:], np.inf)
    centre = jm.reactivity(PAIR.with_params(a=np.array([[0, -4.0], [1, 0]])), (0, 0))
    np.testing.assert_allclose(leading(centre), [1.5, 2, np.pi / 4])
    closed = jm.reactivity(PAIR.with_params(a=np.array([[-1.0, 0], [1, 0]])), (0, 0))
    np.testing.assert_allclose(leading(closed)[1:], [2**0.5, np.inf], rtol=1e-7)


@given(seed=st.integers(0, 10**6))
def test_complex_modes_against_scipy(seed):
    rng = np.random.default_rng(seed)
    a, m = rng.normal(size=(3, 3)) * 3 ** rng.normal(size=(3, 3)), rng.random(3)
    values = np.array([0, -0.5 + 0.4j])
    a -= (max(np.linalg.eigvals(a + v * np.diag(m)).real.max() for v in values) + 0.2) * np.eye(3)
    found = jm.reactivity(TRIO.with_params(a=a, m=m), np.zeros(3), connectivity=values)
    for mode, value in enumerate(values):
        j, time = a + value * np.diag(m), float(found.peak_time[mode])
        norms = np.linalg.norm(
            expm(np.r_[time, np.geomspace(0.01, 30, 200)][:, None, None] * j), 2, (1, 2)
        )
        assert found.reactivity[mode] == pytest.approx(np.linalg.eigvalsh(j + j.conj().T)[-1] / 2)
        assert found.amplification[mode] == pytest.approx(norms[0], rel=1e-9)
        assert norms.max() <= norms[0] * (1 + 1e-9)


def test_a_map_in_full_under_a_sweep():
    model = linear(jm.Map, 2).with_space(jm.ring(3)).with_params(m=np.array([0.1, 0.3]))
    matrices = np.array([[[0.5, 2], [0, 0.8]], [[0.99, 1], [0, 0.98]]])
    found = jm.sweep(lambda m: jm.reactivity(m, np.zeros((2, 3))), model, {"a": matrices})
    for i, a in enumerate(matrices):
        j = np.asarray(jm.jacobian(model.with_params(a=a), np.zeros(2)))
        norms = [np.linalg.norm(np.linalg.matrix_power(j, t), 2) for t in range(200)]
        assert found.leading_reactivity[i] == pytest.approx(np.log(norms[1]))
        assert found.leading_amplification[i] == pytest.approx(max(norms))
        assert found.leading_time[i] == np.argmax(norms)


def test_it_lowers_for_cuda():
    exported = jax.export.export(jax.jit(lambda c: leading(chained(c))), platforms=["cuda"])(3.0)
    assert "callback" not in exported.mlir_module()
