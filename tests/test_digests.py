"""Compiled code is found by a program's digest, so two programs may share one only if they are the same."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from support import logistic

import jaxmeta as jm
from jaxmeta._tracing.programs import digest


def of(function):
    return digest(jax.make_jaxpr(lambda x: function(x))(1.0).jaxpr)


def looking_up(middle):
    """Tables that differ only where a `repr` leaves them out."""
    table = np.r_[np.zeros(10), np.full(1981, middle), np.zeros(10)]
    return functools.partial(np.interp, xp=np.linspace(0, 10, 2001), fp=table)


def calling(callback):
    shape = jax.ShapeDtypeStruct((), float)
    return lambda x: jax.pure_callback(callback, shape, x, vmap_method="expand_dims")


def test_a_callback_is_known_by_identity_and_kept_alive():
    callback = looking_up(0)
    key, alive = of(jax.jit(calling(callback))), weakref.ref(callback)
    assert {key: 1}[of(jax.jit(calling(callback)))]
    other = of(jax.jit(calling(looking_up(7))))
    assert other != key
    assert other.arithmetic == key.arithmetic
    del callback
    jax.clear_caches()
    gc.collect()
    assert alive() is not None


def test_a_sweep_runs_its_own_callback():
    for middle in (0, 7):
        call = calling(looking_up(middle))
        found = jm.sweep(lambda m: call(m.params["r"]), logistic(), {"r": [1.0, 2.0]})
        np.testing.assert_array_equal(found.value, middle)


class Holder:
    def __init__(self, table):
        self.table = table

    def __repr__(self):
        return f"Holder({self.table!r})"


@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray, lambda v: ({"a": v},), Holder])
def test_every_digit_of_an_array_in_a_setting_counts(wrap):
    primitive = Primitive("with_table")
    primitive.def_abstract_eval(lambda x, table: x)

    def with_entry(entry):
        table = np.ones(5000)
        table[2500] = entry
        setting = Setting(wrap(table))
        return of(lambda x: primitive.bind(x, table=setting))

    assert with_entry(1.0) == with_entry(1.0) != with_entry(1 + 1e-15)


class Setting(tuple):
    """JAX wants settings that it can hash."""

    def __new__(cls, value):
        return super().__new__(cls, [value])

    __hash__, __eq__ = object.__hash__, object.__eq__


def test_a_users_own_derivative_rule_counts():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return function

    assert of(with_slope(1.0)) != of(with_slope(2.0))


@pytest.mark.parametrize("solver", ["explicit", "stiff"])
def test_our_own_analyses_hide_nothing(solver):
    def analysis(r):
        model = logistic(jm.ring(3)).with_params(r=r)
        run = jm.simulate(model, jm.random_start(model, 0, 1), [0, 1], solver=solver)
        return jax.nn.relu(run.densities), jm.stability(model, [1.0]).growth

    assert of(analysis) == of(analysis)
    assert not of(analysis).opaque
