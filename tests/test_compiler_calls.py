"""Single calls that run natively behave as jitted ones do."""

import signal
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import natively
from jax import lax
from support import logistic, spectra_differ
from test_numerics import awkward_matrices

import jaxmeta as jm
from jaxmeta._compiler import kernel
from jaxmeta._compiler.batches import over_rows
from jaxmeta._compiler.calls import compiled
from jaxmeta._numerics.eigen import eigenvalues


@pytest.fixture
def native_runs(monkeypatch):
    """A list that grows by one for each call of native code."""
    seen, run = [], kernel.Kernel.run
    monkeypatch.setattr(kernel.Kernel, "run", lambda *given: seen.append(1) or run(*given))
    return seen


def mixed(x, power, *, name):
    return {"x": x**power, "name": name, "weak": jnp.asarray(2.0), "none": None, "empty": x[:0]}


def test_a_call_returns_what_jit_returns(native_runs):
    ours, theirs = compiled(mixed), eqx.filter_jit(mixed)
    for x, power in [
        (np.arange(3.0), 2),
        (jnp.arange(6), 2),
        (jnp.arange(6), 2.0),
        (np.ones(1, "c8"), 3),
    ]:
        found, wanted = ours(x, power, name="a"), theirs(x, power, name="a")
        assert eqx.tree_equal(found, wanted, typematch=True)
        assert jax.typeof(found["weak"]) == jax.typeof(wanted["weak"])
    assert len(native_runs) == 4


def test_transformations_see_a_jitted_function(native_runs):
    cube = compiled(lambda x: x**3)
    two = jnp.asarray(2.0)
    assert jax.jit(lambda: cube(two))() == 8 and jax.vmap(cube)(two[None]) == 8
    assert jax.grad(cube)(two) == jax.linearize(cube, two)[1](1.0) == 12
    with jax.disable_jit():
        assert cube(two) == 8
    assert not native_runs


def test_what_is_not_covered_goes_to_xla(native_runs):
    assert compiled(lambda x: jnp.fft.fft(x)[0])(np.ones(256)) == 256
    assert not native_runs


def test_a_gradient_by_a_rule_of_its_own_runs_natively(native_runs):
    steep = jax.custom_vjp(lambda x: x)
    steep.defvjp(lambda x: (x, x), lambda x, change: (10 * x * change,))
    core = compiled(lambda x, y: (steep(x) * y, y + 1, "text"))

    def loss(x):
        value, fixed, text = core(x, np.array(3.0))
        return value * float(np.asarray(fixed)) * len(text)

    two = jnp.asarray(2.0)
    assert jax.value_and_grad(loss)(two) == (96, 960)
    assert len(native_runs) == 2
    assert jax.jacrev(loss)(two) == 960
    assert jax.jit(lambda: jax.grad(lambda x: core(x, np.array(3.0))[0])(2.0))() == 60


def checked(x):
    return eqx.error_if(x, x < 0, "a negative rate") * 2


def test_a_librarys_check_still_raises_its_error():
    assert compiled(checked)(np.array(1.0)) == 2
    with pytest.raises(Exception, match="a negative rate"):
        compiled(checked)(np.array(-1.0))

    def analysis(m):
        return checked(m.params["r"])

    assert jm.sweep(analysis, logistic(), {"r": [1.0, 2.0]}).attrs["backend"] == "native"
    with pytest.raises(Exception, match="a negative rate"):
        jm.sweep(analysis, logistic(), {"r": [1.0, -2.0]})


def test_ctrl_c_ends_an_endless_call():
    endless = compiled(lambda r: lax.while_loop(lambda x: x > 0, lambda x: x * r, 1.0))
    assert endless(np.array(0.5)) == 0
    before = set(threading.enumerate())
    threading.Timer(
        0.3, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]
    ).start()
    with pytest.raises(KeyboardInterrupt):
        endless(np.array(1.0))
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize("length", [8, 128])
def test_rows_are_joined_in_order_on_either_back_end(length, native_runs):
    rows = np.random.default_rng(0).normal(size=(25, length))

    def function(shared, row):
        return [jnp.fft.fft(row)[0].real * shared["factor"]]

    shared = {"factor": np.array(2.0)}
    (found,) = over_rows(function, shared, lambda i: [rows[i : i + 10]], range(0, 25, 10), 10)
    np.testing.assert_allclose(found, 2 * rows.sum(1))
    assert len(native_runs) == (3 if length == 8 else 0)


@pytest.mark.parametrize(("k", "factor"), [(5, 1), (8, 1), (4, 0.6 + 0.8j)])
def test_eigenvalues_side_by_side_equal_lapack(k, factor):
    kinds = awkward_matrices(k, np.random.default_rng(k))
    # Neighbouring lanes hold matrices of different kinds, which need different steps.
    matrices = np.stack([batch for batch, _ in kinds.values()], 1) * factor
    real, imaginary = natively(eigenvalues, matrices.reshape(-1, k, k))
    found, wanted = (real + 1j * imaginary).reshape(-1, len(kinds), k), np.linalg.eigvals(matrices)
    for n, (name, (_, allowed)) in enumerate(kinds.items()):
        assert max(map(spectra_differ, found[:, n], wanted[:, n])) <= allowed, name


def test_an_accelerators_eigenvalues_equal_lapack(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    matrices = np.random.default_rng(0).normal(size=(13, 5, 5))
    real, imaginary = eigenvalues(np.moveaxis(matrices, 0, -1))
    found = np.asarray(real + 1j * imaginary).T
    assert max(map(spectra_differ, found, np.linalg.eigvals(matrices))) < 1e-12
